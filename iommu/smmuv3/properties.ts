/** What an SMMU implements: its properties, and presets after shipped parts. */
import * as z from 'zod';
import { MILLISECOND, SECOND } from '../../devices/core/clock.js';
import { InputError } from '../../devices/core/errors.js';
import { choice, flag, identifier, integer, list } from '../../devices/core/properties.js';
import { GRANULES } from './layouts/descriptors.js';
import { ADDRESS_SIZES } from './layouts/registers.js';

const FEATURES = z.strictObject({
  minorVersion: choice(0, 1, 2).describe('the x of SMMUv3.x'),
  iidr: integer(0, 0xffffffff).describe('SMMU_IIDR, by which drivers know a part and its errata'),
  stage1: flag().describe('stage 1 translation'),
  stage2: flag().describe('stage 2 translation'),
  hyp: flag().describe('the EL2 regimes; needs both stages'),
  granules: list(choice(...GRANULES)).describe('translation granules'),
  oas: choice(...ADDRESS_SIZES).describe('output address bits'),
  vas: choice(48, 52).describe('virtual address bits'),
  sidBits: integer(0, 32).describe('StreamID bits'),
  ssidBits: integer(0, 20).describe('SubstreamID bits'),
  asidBits: choice(8, 16).describe('ASID bits'),
  vmidBits: choice(8, 16).describe('VMID bits'),
  vmidWildcards: flag().describe('CR0.VMW; needs stage 2'),
  twoLevelStreams: flag().describe('two-level stream tables'),
  twoLevelContexts: flag().describe('two-level tables of context descriptors'),
  rangeInvalidation: flag().describe('range invalidation and level hints'),
  bbml: choice(0, 1, 2).describe('break-before-make level; below 2, overlapping TLB entries conflict'),
  httu: choice('none', 'access', 'dirty').describe('the flags that hardware updates in descriptors'),
  stall: choice('optional', 'never', 'forced').describe('the stall model'),
  razwi: flag().describe('faults may end as read-as-zero, write-ignored'),
  ats: flag().describe('PCIe address translation services'),
  splitAts: flag().describe('split-stage ATS; needs ats and both stages'),
  pri: flag().describe('the PRI queue; needs ats'),
  atcTimeout: integer(0, 90 * SECOND).describe('nanoseconds until an unanswered ATS invalidation fails'),
  msi: flag().describe("MSIs for the SMMU's own interrupts"),
  sev: flag().describe('wake-up events from CMD_SYNC'),
  coherent: flag().describe('coherent access to tables and queues'),
  cmdqBits: integer(0, 19).describe('log2 of the largest command queue'),
  eventqBits: integer(0, 19).describe('log2 of the largest event queue'),
  priqBits: integer(0, 19).describe('log2 of the largest PRI queue'),
  tlbEntries: integer(1, 2 ** 20).describe("entries in each stage's TLB"),
  abortAtReset: flag().describe('the reset value of GBPA.ABORT'),
  brokenPrefetch: flag().describe('CMD_PREFETCH_CONFIG is illegal, as on HiSilicon Hip06 and Hip07'),
});

export type Features = Readonly<z.output<typeof FEATURES>>;

const DEFAULTS: Features = {
  minorVersion: 2,
  iidr: 0,
  stage1: true,
  stage2: true,
  hyp: true,
  granules: GRANULES,
  oas: 48,
  vas: 48,
  sidBits: 20,
  ssidBits: 20,
  asidBits: 16,
  vmidBits: 16,
  vmidWildcards: true,
  twoLevelStreams: true,
  twoLevelContexts: true,
  rangeInvalidation: true,
  bbml: 2,
  httu: 'dirty',
  stall: 'optional',
  razwi: true,
  ats: true,
  splitAts: true,
  pri: true,
  atcTimeout: 10 * MILLISECOND,
  msi: true,
  sev: true,
  coherent: true,
  cmdqBits: 19,
  eventqBits: 19,
  priqBits: 19,
  tlbEntries: 2048,
  abortAtReset: false,
  brokenPrefetch: false,
};

const PRESETS = {
  full: {},
  'mmu-600': { minorVersion: 1, iidr: 0x4832_243b, sidBits: 24 },
  'mmu-700': { iidr: 0x4871_043b, sidBits: 24, oas: 52, vas: 52 },
  hisilicon: { minorVersion: 0, brokenPrefetch: true, oas: 44, httu: 'none', ats: false, ssidBits: 0 },
} satisfies Record<string, Partial<Features>>;

export const smmuProperties = FEATURES.partial().extend({
  preset: choice(...(Object.keys(PRESETS) as (keyof typeof PRESETS)[]))
    .default('full')
    .describe('the part that gives the other properties their defaults'),
  msiParent: identifier().optional().describe('the MSI controller that the device tree offers to the driver'),
});

export type SmmuProperties = z.output<typeof smmuProperties>;

/** Applies the preset, and turns off each feature that lacks what it needs. */
export function resolveFeatures(properties: SmmuProperties): Features {
  const given = Object.entries(properties).filter(([name, value]) => name in DEFAULTS && value !== undefined);
  const chosen: Partial<Features> = { ...PRESETS[properties.preset], ...Object.fromEntries(given) };
  const older = (chosen.minorVersion ?? DEFAULTS.minorVersion) < 2;
  const features: Features = { ...DEFAULTS, ...(older && { rangeInvalidation: false, bbml: 0 }), ...chosen };
  const { stage1, stage2, ats, granules } = features;
  if (!stage1 && !stage2) throw new InputError('stage1 and stage2 are both off; an SMMU needs one of them');
  if (granules.length === 0) throw new InputError('granules is empty; an SMMU needs at least one');
  for (const size of ['oas', 'vas'] as const) {
    if (features[size] === 52 && (!granules.includes('64K') || features.minorVersion === 0))
      throw new InputError(`${size}=52 needs the 64K granule and a minorVersion of at least 1`);
  }
  return {
    ...features,
    hyp: features.hyp && stage1 && stage2,
    ssidBits: stage1 ? features.ssidBits : 0,
    vmidWildcards: features.vmidWildcards && stage2,
    splitAts: features.splitAts && ats && stage1 && stage2,
    pri: features.pri && ats,
  };
}
