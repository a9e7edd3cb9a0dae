/** The translation structures (VT-d 4.1, §9.1 to §9.8). A bit that belongs to no field is reserved. */
import { address, bit, bits, layout } from '../../../devices/core/layout.js';

export const ROOT_ENTRY = layout({ P: bit(0), CTP: address(63, 12) }, 16);

/** Either half of a scalable-mode root entry: the lower for devices 0 to 15, the upper for the rest. */
export const SCALABLE_ROOT_HALF = layout({ P: bit(0), CTP: address(63, 12) });

export const CONTEXT_ENTRY = layout({
  P: bit(0),
  FPD: bit(1),
  TT: bits(3, 2, { untranslatedOnly: 0, deviceTlb: 1, passThrough: 2 }),
  SSPTPTR: address(63, 12),
  AW: bits(66, 64),
  IGN: bits(70, 67),
  DID: bits(87, 72),
});

export const SCALABLE_CONTEXT_ENTRY = layout(
  {
    P: bit(0),
    FPD: bit(1),
    DTE: bit(2),
    PASIDE: bit(3),
    PRE: bit(4),
    PDTS: bits(11, 9),
    PASIDDIRPTR: address(63, 12),
    RID_PASID: bits(83, 64),
    RID_PRIV: bit(84),
  },
  32,
);

export const PASID_DIRECTORY_ENTRY = layout({ P: bit(0), FPD: bit(1), SMPTBLPTR: address(63, 12) });

export const PASIDS_PER_TABLE = 64;

/** How many PASIDs a directory has room for. */
export function pasidLimit(pdts: number): number {
  return PASIDS_PER_TABLE << (pdts + 7);
}

/** The memory-type fields (CD, EMTE, PAT) are reserved, since ECAP.MTS is clear. */
export const PASID_ENTRY = layout(
  {
    P: bit(0),
    FPD: bit(1),
    AW: bits(4, 2),
    PGTT: bits(8, 6, { firstStage: 1, secondStage: 2, nested: 3, passThrough: 4 }),
    SSADE: bit(9),
    SSPTPTR: address(63, 12),
    DID: bits(79, 64),
    PWSNP: bit(87),
    PGSNP: bit(88),
    SRE: bit(128),
    FSPM: bits(131, 130, { fourLevel: 0, fiveLevel: 1 }),
    WPE: bit(132),
    IGN: bits(134, 133),
    EAFE: bit(135),
    FSPTPTR: address(191, 140),
  },
  64,
);

/** The number of second-stage levels that an AW field selects. */
export function levelsOf(aw: number): number {
  return aw + 2;
}

/** In both stages, level 1 is the page table and each level takes 9 bits. Bits left out of these two are ignored. */
export const LEVEL_BITS = 9;

/** In an entry that maps a large page, bit 12 is PAT and no part of the address. */
export const FIRST_STAGE_ENTRY = layout({
  P: bit(0),
  RW: bit(1),
  US: bit(2),
  A: bit(5),
  D: bit(6),
  PS: bit(7),
  EA: bit(10),
  ADDR: address(51, 12),
});

export const SECOND_STAGE_ENTRY = layout({
  R: bit(0),
  W: bit(1),
  PS: bit(7),
  A: bit(8),
  D: bit(9),
  SNP: bit(11),
  ADDR: address(51, 12),
  /** Once TM, and reserved since revision 3.2. */
  Rsvd62: bit(62),
});
