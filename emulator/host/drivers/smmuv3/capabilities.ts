/** What the ID registers offer, narrowed by the user's choices. */
import * as z from 'zod';
import type { JsonObject } from '../../../../devices/core/component.js';
import { choice, flag, integer } from '../../../../devices/core/properties.js';
import { GRANULES, type Granule } from '../../../../iommu/smmuv3/layouts/descriptors.js';
import { ADDRESS_SIZES, IDR0, IDR1, IDR3, IDR5 } from '../../../../iommu/smmuv3/layouts/registers.js';
import type { RegisterWindow } from '../../bus.js';
import { parseChoices } from '../choices.js';

/** Other keys are for the drivers of other IOMMUs. */
const OPTIONS = z.object({
  streamTable: choice('linear', 'twoLevel').default('twoLevel'),
  split: choice(6, 8, 10).default(6),
  contextLeaves: choice('4K', '64K').default('4K'),
  interrupts: choice('wired', 'msi').default('msi'),
  syncSignal: choice('none', 'msi', 'sev').default('none'),
  ats: choice('off', 'full', 'split').default('full'),
  e2h: flag().default(true),
  queueBits: integer(1, 19).default(8),
});

export type Options = z.output<typeof OPTIONS>;

export interface Capabilities {
  readonly options: Options;
  readonly stage1: boolean;
  readonly stage2: boolean;
  readonly hyp: boolean;
  readonly granules: readonly Granule[];
  readonly oas: number;
  readonly vas: number;
  readonly sidBits: number;
  readonly ssidBits: number;
  readonly asidBits: number;
  readonly vmidBits: number;
  readonly twoLevelStreams: boolean;
  readonly twoLevelContexts: boolean;
  readonly rangeInvalidation: boolean;
  readonly accessFlag: boolean;
  readonly dirtyState: boolean;
  readonly stall: keyof typeof IDR0.STALL_MODEL.values;
  readonly razwi: boolean;
  readonly ats: boolean;
  readonly splitAts: boolean;
  readonly pri: boolean;
  readonly msi: boolean;
  readonly coherent: boolean;
}

export function readCapabilities(registers: RegisterWindow, choices: JsonObject): Capabilities {
  const options = parseChoices(OPTIONS, choices, 'driver');
  const [idr0, idr1, idr3, idr5] = [IDR0, IDR1, IDR3, IDR5].map((register) => [registers.read(register)]);
  const ats = IDR0.ATS.isSet(idr0) && options.ats !== 'off';
  return {
    options,
    stage1: IDR0.S1P.isSet(idr0),
    stage2: IDR0.S2P.isSet(idr0),
    hyp: IDR0.Hyp.isSet(idr0),
    granules: GRANULES.filter((granule) => IDR5[`GRAN${granule}`].isSet(idr5)),
    oas: ADDRESS_SIZES[IDR5.OAS.get(idr5)] ?? 52,
    vas: IDR5.VAX.isSet(idr5) ? 52 : 48,
    sidBits: IDR1.SIDSIZE.get(idr1),
    ssidBits: IDR1.SSIDSIZE.get(idr1),
    asidBits: IDR0.ASID16.isSet(idr0) ? 16 : 8,
    vmidBits: IDR0.VMID16.isSet(idr0) ? 16 : 8,
    twoLevelStreams: IDR0.ST_LEVEL.isSet(idr0) && options.streamTable === 'twoLevel',
    twoLevelContexts: IDR0.CD2L.isSet(idr0),
    rangeInvalidation: IDR3.RIL.isSet(idr3),
    accessFlag: IDR0.HTTU.get(idr0) >= IDR0.HTTU.values.access,
    dirtyState: IDR0.HTTU.get(idr0) >= IDR0.HTTU.values.dirty,
    stall: IDR0.STALL_MODEL.nameOf(IDR0.STALL_MODEL.get(idr0)) ?? 'never',
    razwi: !IDR0.TERM_MODEL.isSet(idr0),
    ats,
    splitAts: ats && options.ats === 'split' && !IDR0.NS1ATS.isSet(idr0),
    pri: ats && IDR0.PRI.isSet(idr0),
    msi: IDR0.MSI.isSet(idr0),
    coherent: IDR0.COHACC.isSet(idr0),
  };
}

/** The cacheability and shareability with which the SMMU is to reach tables and queues. */
export function memoryAttributes({ coherent }: Capabilities): {
  cache: 'writeBack' | 'nonCacheable';
  share: 'inner' | 'outer';
} {
  return coherent ? { cache: 'writeBack', share: 'inner' } : { cache: 'nonCacheable', share: 'outer' };
}
