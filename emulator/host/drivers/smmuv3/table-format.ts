/** VMSAv8-64 tables for the shared builder, and the choices that a domain has about them. */
import * as z from 'zod';
import { formatSize, PAGE_COUNT, PAGE_SHIFT, pow2 } from '../../../../devices/core/bits.js';
import { choice, flag, integer } from '../../../../devices/core/properties.js';
import {
  ADDRESS_51_48,
  CONCATENATION_BITS,
  contiguousEntries,
  entryBits,
  firstBlockLevel,
  GRANULE_BITS,
  GRANULES,
  LAST_LEVEL,
  levelBits,
  STAGE1_DESCRIPTOR as S1,
  STAGE2_DESCRIPTOR as S2,
  startLevel,
  type Granule,
} from '../../../../iommu/smmuv3/layouts/descriptors.js';
import { HostError } from '../../errno.js';
import { parseChoices } from '../choices.js';
import type { DomainRequest } from '../driver.js';
import type { LeafShape, Protection, TableFormat } from '../table-format.js';
import type { Capabilities } from './capabilities.js';

/** Index 0 is Normal write-back memory, and index 1 is Device-nGnRE. */
export const MAIR = 0x04ff;

const STAGE2_CHOICES = z.strictObject({
  granule: integer(4096, 65536).optional(),
  inputBits: integer(25, 52).optional(),
  contiguous: flag().default(false),
  /** `hardware` leaves the flag for the SMMU to set, and `clear` leaves it to fault. */
  accessFlag: choice('set', 'hardware', 'clear').default('set'),
  record: flag().default(true),
});

const STAGE1_CHOICES = STAGE2_CHOICES.extend({
  /** The top of the address space, through TTB1. */
  upper: flag().default(false),
  topByteIgnore: flag().default(false),
  el2: flag().default(false),
  razwi: flag().default(false),
  pan: flag().default(false),
  wxn: flag().default(false),
});

export interface TableShape extends Omit<z.output<typeof STAGE1_CHOICES>, 'granule'> {
  readonly stage: 1 | 2;
  readonly granule: Granule;
  readonly inputBits: number;
  readonly outputBits: number;
  readonly startLevel: number;
  readonly tracksDirty: boolean;
}

export function requireSupport(supported: boolean, what: string): void {
  if (!supported) throw new HostError('EOPNOTSUPP', `this SMMU cannot ${what}`);
}

export function chooseShape(capabilities: Capabilities, stage: 1 | 2, request: DomainRequest): TableShape {
  const { format = {}, dirtyTracking = false } = request;
  if (stage === 2) parseChoices(STAGE2_CHOICES, format, 'format');
  const choices = parseChoices(STAGE1_CHOICES, format, 'format');
  const bytes = choices.granule ?? pow2(GRANULE_BITS[capabilities.granules[0]]);
  const granule = GRANULES.find((name) => pow2(GRANULE_BITS[name]) === bytes);
  if (!granule) throw new HostError('EINVAL', 'format.granule must be 4096, 16384 or 65536');
  const widest = granule === '64K' ? 52 : 48;
  const maxInput = Math.min(widest, stage === 1 ? capabilities.vas : capabilities.oas);
  const inputBits = choices.inputBits ?? Math.min(maxInput, 48);
  requireSupport(capabilities.granules.includes(granule), `use a granule of ${formatSize(bytes)}`);
  requireSupport(inputBits <= maxInput, `translate ${inputBits} bits with this granule`);
  requireSupport(!dirtyTracking || capabilities.dirtyState, 'track dirty pages');
  requireSupport(choices.accessFlag !== 'hardware' || capabilities.accessFlag, 'set access flags');
  requireSupport(!choices.razwi || capabilities.razwi, 'end a fault as read-as-zero');
  requireSupport(!choices.el2 || (capabilities.hyp && !request.parent), 'put this domain in the EL2 regime');
  requireSupport(!choices.el2 || !choices.upper || capabilities.options.e2h, 'use TTB1 at EL2 without E2H');
  // Stage 2 saves a level with concatenated tables where it can, but a 4K walk starts at level 3 only with IDR3.STT.
  const concatenated = Math.min(startLevel(granule, inputBits - CONCATENATION_BITS), granule === '4K' ? 2 : LAST_LEVEL);
  return {
    ...choices,
    stage,
    granule,
    inputBits,
    outputBits: Math.min(widest, capabilities.oas),
    startLevel: stage === 1 ? startLevel(granule, inputBits) : concatenated,
    tracksDirty: dirtyTracking,
  };
}

function withAddress(words: Uint32Array, address: number): Uint32Array {
  S1.Address.set(words, address);
  if (address >= pow2(48)) ADDRESS_51_48.set(words, address);
  return words;
}

/** With dirty tracking, a writable page starts writable-clean. */
function leafAttributes(shape: TableShape, { read, write, execute, privileged, mmio }: Protection): Uint32Array {
  const DBM = write && shape.tracksDirty;
  const shared = { V: 1, SH: mmio ? 'outer' : 'inner', AF: shape.accessFlag === 'set', DBM } as const;
  if (shape.stage === 2) {
    const XN = execute ? 'executable' : 'never';
    return S2.encode({ ...shared, MemAttr: mmio ? 0b0001 : 0b1111, S2AP0: read, S2AP1: write && !DBM, XN });
  }
  const access = { AP1: !privileged, AP2: !write || DBM, PXN: !execute, UXN: !execute };
  return S1.encode({ ...shared, ...access, AttrIndx: mmio ? 1 : 0, nG: 1 });
}

export function tableFormat(shape: TableShape): TableFormat {
  const { granule, inputBits, outputBits, startLevel: top } = shape;
  const numbers = Array.from({ length: LAST_LEVEL + 1 - top }, (_, depth) => top + depth);
  const levels = numbers.map((level) => ({
    shift: entryBits(granule, level) - PAGE_SHIFT,
    bits: level === top ? inputBits - entryBits(granule, level) : levelBits(granule),
  }));
  const leaves = numbers.flatMap((level, depth): LeafShape[] => {
    if (level < firstBlockLevel(granule, outputBits)) return [];
    const size = pow2(entryBits(granule, level));
    const entries = contiguousEntries(granule, level);
    const joined = shape.contiguous && entries <= pow2(levels[depth].bits);
    return [{ size, depth }, ...(joined ? [{ size: size * entries, depth }] : [])];
  });
  // A run of leaves shares its protection, and encoding that is most of a leaf's cost.
  let last: { protection: Protection; words: Uint32Array } | undefined;
  const writeBit = shape.stage === 1 ? S1.AP2 : S2.S2AP1;
  const cleanValue = shape.stage === 1 ? 1 : 0;
  return {
    entryBytes: 8,
    levels,
    leaves,
    outputBits,
    aperture: shape.upper ? { first: PAGE_COUNT - pow2(inputBits - PAGE_SHIFT), last: PAGE_COUNT - 1 } : undefined,
    table: (address) => withAddress(S1.encode({ V: 1, Table: 1 }), address),
    leaf(physical, { size, depth }, protection, index) {
      if (last?.protection !== protection) last = { protection, words: leafAttributes(shape, protection) };
      const entrySize = pow2(entryBits(granule, top + depth));
      S1.Table.set(last.words, top + depth === LAST_LEVEL);
      S1.Contiguous.set(last.words, size > entrySize);
      return withAddress(last.words, physical + index * entrySize);
    },
    dirty: {
      isSet: (entry) => S1.DBM.isSet(entry) && writeBit.get(entry) !== cleanValue,
      clear: (entry) => writeBit.set(entry, cleanValue),
    },
  };
}
