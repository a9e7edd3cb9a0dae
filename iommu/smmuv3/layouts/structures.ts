/** Configuration structures (SMMUv3 §5). Fields for Secure state, MPAM and versions after 3.2 are reserved here. */
import { address, bit, bits, layout } from '../../../devices/core/layout.js';
import { CACHEABILITY, SHAREABILITY } from './registers.js';

/** TG0 and S2TG. TG1 has an encoding of its own. */
const GRANULE = { '4K': 0, '64K': 1, '16K': 2 };

/** Level 1 stream table descriptor (§5.1). */
export const L1STD = layout({ Span: bits(4, 0), L2Ptr: address(51, 6) });

/** Stream table entry (§5.2). */
export const STE = layout(
  {
    V: bit(0),
    Config: bits(3, 1, { abort: 0, bypass: 4, stage1: 5, stage2: 6, nested: 7 }),
    S1Fmt: bits(5, 4, { linear: 0, leaves4K: 1, leaves64K: 2 }),
    S1ContextPtr: address(51, 6),
    S1CDMax: bits(63, 59),
    S1DSS: bits(65, 64, { terminate: 0, bypass: 1, substream0: 2 }),
    S1CIR: bits(67, 66, CACHEABILITY),
    S1COR: bits(69, 68, CACHEABILITY),
    S1CSH: bits(71, 70, SHAREABILITY),
    S2HWU: bits(75, 72),
    DRE: bit(76),
    CONT: bits(80, 77),
    DCP: bit(81),
    PPAR: bit(82),
    MEV: bit(83),
    SW_RESERVED: bits(87, 84),
    S2FWB: bit(89),
    S1STALLD: bit(91),
    EATS: bits(93, 92, { off: 0, full: 1, split: 2 }),
    STRW: bits(95, 94, { EL1: 0, EL2: 2 }),
    MemAttr: bits(99, 96),
    MTCFG: bit(100),
    ALLOCCFG: bits(104, 101),
    SHCFG: bits(109, 108, { ...SHAREABILITY, incoming: 1 }),
    NSCFG: bits(111, 110),
    PRIVCFG: bits(113, 112, { incoming: 0, unprivileged: 2, privileged: 3 }),
    INSTCFG: bits(115, 114, { incoming: 0, data: 2, instruction: 3 }),
    IMPDEF0: bits(127, 116),
    S2VMID: bits(143, 128),
    IMPDEF1: bits(159, 144),
    S2T0SZ: bits(165, 160),
    S2SL0: bits(167, 166),
    S2IR0: bits(169, 168, CACHEABILITY),
    S2OR0: bits(171, 170, CACHEABILITY),
    S2SH0: bits(173, 172, SHAREABILITY),
    S2TG: bits(175, 174, GRANULE),
    S2PS: bits(178, 176),
    S2AA64: bit(179),
    S2ENDI: bit(180),
    S2AFFD: bit(181),
    S2PTW: bit(182),
    S2HD: bit(183),
    S2HA: bit(184),
    S2S: bit(185),
    S2R: bit(186),
    S2TTB: address(243, 196),
    IMPDEF2: bits(271, 256),
  },
  64,
);

/** The SubstreamID bits that index a level 2 table of CDs, by STE.S1Fmt. */
export const CD_LEAF_BITS = { leaves4K: 6, leaves64K: 10 } as const;

/** Level 1 context descriptor (§5.3). */
export const L1CD = layout({ V: bit(0), L2Ptr: address(51, 12) });

/** Context descriptor (§5.4). */
export const CD = layout(
  {
    T0SZ: bits(5, 0),
    TG0: bits(7, 6, GRANULE),
    IR0: bits(9, 8, CACHEABILITY),
    OR0: bits(11, 10, CACHEABILITY),
    SH0: bits(13, 12, SHAREABILITY),
    EPD0: bit(14),
    ENDI: bit(15),
    T1SZ: bits(21, 16),
    TG1: bits(23, 22, { '16K': 1, '4K': 2, '64K': 3 }),
    IR1: bits(25, 24, CACHEABILITY),
    OR1: bits(27, 26, CACHEABILITY),
    SH1: bits(29, 28, SHAREABILITY),
    EPD1: bit(30),
    V: bit(31),
    IPS: bits(34, 32),
    AFFD: bit(35),
    WXN: bit(36),
    UWXN: bit(37),
    TBI0: bit(38),
    TBI1: bit(39),
    PAN: bit(40),
    AA64: bit(41),
    HD: bit(42),
    HA: bit(43),
    S: bit(44),
    R: bit(45),
    A: bit(46),
    ASET: bit(47),
    ASID: bits(63, 48),
    NSCFG0: bit(64),
    HAD0: bit(65),
    TTB0: address(115, 68),
    HWU0: bits(127, 124),
    NSCFG1: bit(128),
    HAD1: bit(129),
    TTB1: address(179, 132),
    HWU1: bits(191, 188),
    MAIR: bits(255, 192),
    AMAIR: bits(319, 256),
    IMPDEF: bits(351, 320),
  },
  64,
);
