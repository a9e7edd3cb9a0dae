/** VMSAv8-64 translation table descriptors and the shape of their tables (Arm ARM, chapter D8). */
import { address, bit, bits, layout } from '../../../devices/core/layout.js';
import { SHAREABILITY } from './registers.js';

/** A granule's size, as a power of two. */
export const GRANULE_BITS = { '4K': 12, '16K': 14, '64K': 16 } as const;
export type Granule = keyof typeof GRANULE_BITS;
export const GRANULES = Object.keys(GRANULE_BITS) as Granule[];

export const LAST_LEVEL = 3;
/** Stage 2 may start with up to 16 tables side by side. */
export const CONCATENATION_BITS = 4;

const SHARED_FIELDS = {
  V: bit(0),
  /** Clear in a block; set in a table and, at level 3, in a page. */
  Table: bit(1),
  SH: bits(9, 8, SHAREABILITY),
  AF: bit(10),
  /** With the 64K granule and 52-bit addresses, bits [15:12] stand for [51:48]. Bit 16 of a block is nT. */
  Address: address(47, 12),
  DBM: bit(51),
  Contiguous: bit(52),
  Software: bits(58, 55),
};

/** The fields from PXNTable up belong to table descriptors, and the other attributes to blocks and pages. */
export const STAGE1_DESCRIPTOR = layout({
  ...SHARED_FIELDS,
  AttrIndx: bits(4, 2),
  NS: bit(5),
  /** AP[1]: open to unprivileged accesses. */
  AP1: bit(6),
  /** AP[2]: read-only. */
  AP2: bit(7),
  nG: bit(11),
  GP: bit(50),
  PXN: bit(53),
  UXN: bit(54),
  PXNTable: bit(59),
  UXNTable: bit(60),
  APTable0: bit(61),
  APTable1: bit(62),
  NSTable: bit(63),
});

export const STAGE2_DESCRIPTOR = layout({
  ...SHARED_FIELDS,
  MemAttr: bits(5, 2),
  /** S2AP[0]: readable. */
  S2AP0: bit(6),
  /** S2AP[1]: writable. */
  S2AP1: bit(7),
  XN: bits(54, 53, { executable: 0, unprivilegedOnly: 1, never: 2, privilegedOnly: 3 }),
  PBHA: bits(62, 59),
});

/** Views of the bits that Address shares. */
export const ADDRESS_51_48 = address(15, 12, 48);
export const BLOCK_NT = bit(16);

/** The address bits that one table resolves. */
export function levelBits(granule: Granule): number {
  return GRANULE_BITS[granule] - 3;
}

/** The size of what an entry at a level maps, as a power of two. */
export function entryBits(granule: Granule, level: number): number {
  return GRANULE_BITS[granule] + (LAST_LEVEL - level) * levelBits(granule);
}

/** The level at which a walk starts when no tables are concatenated. */
export function startLevel(granule: Granule, inputBits: number): number {
  return LAST_LEVEL + 1 - Math.ceil((inputBits - GRANULE_BITS[granule]) / levelBits(granule));
}

/** The starting level for each value of STE.S2SL0. */
export function stage2StartLevels(granule: Granule): readonly number[] {
  return granule === '4K' ? [2, 1, 0, 3] : [3, 2, 1];
}

/** The highest level that may hold a block, on hardware with this output address size. */
export function firstBlockLevel(granule: Granule, oas: number): number {
  return granule === '4K' || (granule === '64K' && oas === 52) ? 1 : 2;
}

/** How many adjacent entries the Contiguous bit joins. */
export function contiguousEntries(granule: Granule, level: number): number {
  if (granule === '4K') return 16;
  return granule === '16K' && level === LAST_LEVEL ? 128 : 32;
}
