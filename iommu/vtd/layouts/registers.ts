/** The registers of one remapping unit (VT-d 4.1, §11.4). */
import { address, bit, bits, layout } from '../../../devices/core/layout.js';
import { register, type Register } from '../../../devices/core/register.js';

export const REGISTER_BYTES = 0x1000;
/** Where this model has the registers whose place CAP.FRO and ECAP.IRO give. */
export const IOTLB_OFFSET = 0x500;
export const FAULT_RECORD_OFFSET = 0x600;

const RO = { access: 'ro' } as const;
const W1C = { access: 'w1c' } as const;
const WO = { access: 'wo' } as const;

export const VER = register(0x00, { MIN: bits(3, 0), MAX: bits(7, 4) }, RO);

export const CAP = register(
  0x08,
  {
    ND: bits(2, 0),
    RWBF: bit(4),
    CM: bit(7),
    SAGAW: bits(12, 8),
    MGAW: bits(21, 16),
    FRO: address(33, 24, 4),
    SSLPS: bits(37, 34),
    PSI: bit(39),
    NFR: bits(47, 40),
    MAMV: bits(53, 48),
    DWD: bit(54),
    DRD: bit(55),
    FS1GP: bit(56),
    PI: bit(59),
    FS5LP: bit(60),
    ESIRTPS: bit(62),
    ESRTPS: bit(63),
  },
  RO,
);

export const ECAP = register(
  0x10,
  {
    C: bit(0),
    QI: bit(1),
    DT: bit(2),
    IR: bit(3),
    EIM: bit(4),
    PT: bit(6),
    SC: bit(7),
    IRO: address(17, 8, 4),
    MHMV: bits(23, 20),
    NEST: bit(26),
    PRS: bit(29),
    SRS: bit(31),
    NWFS: bit(33),
    EAFS: bit(34),
    PSS: bits(39, 35),
    PASID: bit(40),
    DIT: bit(41),
    PDS: bit(42),
    SMTS: bit(43),
    SSADS: bit(45),
    SSTS: bit(46),
    FSTS: bit(47),
    SMPWCS: bit(48),
    RPS: bit(49),
    ADMS: bit(52),
    RPRIVS: bit(53),
  },
  RO,
);

export const GCMD = register(
  0x18,
  { CFI: bit(23), SIRTP: bit(24), IRE: bit(25), QIE: bit(26), WBF: bit(27), SRTP: bit(30), TE: bit(31) },
  WO,
);

export const GSTS = register(
  0x1c,
  { CFIS: bit(23), IRTPS: bit(24), IRES: bit(25), QIES: bit(26), WBFS: bit(27), RTPS: bit(30), TES: bit(31) },
  RO,
);

export const TTM = { legacy: 0, scalable: 1, abortDma: 3 } as const;
export const RTADDR = register(0x20, { TTM: bits(11, 10, TTM), RTA: address(63, 12) });

export const CONTEXT_GRANULARITY = { global: 1, domain: 2, device: 3 } as const;
export const CCMD = register(0x28, {
  DID: bits(15, 0),
  SID: bits(31, 16),
  FM: bits(33, 32),
  CAIG: bits(60, 59, CONTEXT_GRANULARITY).with(RO),
  CIRG: bits(62, 61, CONTEXT_GRANULARITY),
  ICC: bit(63),
});

export const FSTS = register(0x34, {
  PFO: bit(0).with(W1C),
  PPF: bit(1).with(RO),
  IQE: bit(4).with(W1C),
  ICE: bit(5).with(W1C),
  ITE: bit(6).with(W1C),
  FRI: bits(15, 8).with(RO),
});

const EVENT_CONTROL = { IP: bit(30).with(RO), IM: bit(31).with({ reset: 1 }) };
const EVENT_DATA = { IMD: bits(31, 0) };
const EVENT_ADDRESS = { MA: address(31, 2) };
const EVENT_UPPER_ADDRESS = { MUA: bits(31, 0) };

/** The four registers of one of the unit's own interrupts. */
export interface EventRegisters {
  readonly control: Register<typeof EVENT_CONTROL>;
  readonly data: Register<typeof EVENT_DATA>;
  readonly address: Register<typeof EVENT_ADDRESS>;
  readonly upperAddress: Register<typeof EVENT_UPPER_ADDRESS>;
}

function eventRegisters(offset: number): EventRegisters {
  return {
    control: register(offset, EVENT_CONTROL),
    data: register(offset + 4, EVENT_DATA),
    address: register(offset + 8, EVENT_ADDRESS),
    upperAddress: register(offset + 12, EVENT_UPPER_ADDRESS),
  };
}

export const FAULT_EVENT = eventRegisters(0x38);
export const INVALIDATION_EVENT = eventRegisters(0xa0);
export const PAGE_REQUEST_EVENT = eventRegisters(0xe0);

/** The heads and tails of both queues read as offsets in bytes. */
export const IQH = register(0x80, { QH: address(18, 4) }, { bytes: 8, ...RO });
export const IQT = register(0x88, { QT: address(18, 4) }, { bytes: 8 });
export const IQA = register(0x90, { QS: bits(2, 0), DW: bit(11), IQA: address(63, 12) });
export const ICS = register(0x9c, { IWC: bit(0) }, W1C);

export const IQERCD = register(
  0xb0,
  {
    IQEI: bits(3, 0, { tail: 1, fetch: 2, type: 3, reserved: 4, width: 5, alignment: 6, mode: 7 }),
    ITESID: bits(47, 32),
    ICESID: bits(63, 48),
  },
  RO,
);

export const IRTA = register(0xb8, { S: bits(3, 0), EIME: bit(11), IRTA: address(63, 12) });

export const PQH = register(0xc0, { PQH: address(18, 5) }, { bytes: 8 });
export const PQT = register(0xc8, { PQT: address(18, 5) }, { bytes: 8 });
export const PQA = register(0xd0, { PQS: bits(2, 0), PQA: address(63, 12) });
export const PRS = register(0xdc, { PPR: bit(0), PRO: bit(1) }, W1C);

export const IOTLB_GRANULARITY = { global: 1, domain: 2, page: 3 } as const;
export const IVA = register(IOTLB_OFFSET, { AM: bits(5, 0), IH: bit(6), ADDR: bits(63, 12) });
export const IOTLB = register(IOTLB_OFFSET + 8, {
  DID: bits(47, 32),
  DW: bit(48),
  DR: bit(49),
  IAIG: bits(58, 57, IOTLB_GRANULARITY).with(RO),
  IIRG: bits(61, 60, IOTLB_GRANULARITY),
  IVT: bit(63),
});

/** A fault recording register (§11.4.7.6). FI is a page number, or holds an interrupt index in its top 16 bits. */
export const FRCD = layout({
  FI: bits(63, 12),
  SID: bits(79, 64),
  T2: bit(92),
  PRIV: bit(93),
  EXE: bit(94),
  PP: bit(95),
  FR: bits(103, 96),
  PV: bits(123, 104),
  AT: bits(125, 124, { untranslated: 0, translationRequest: 1, translated: 2 }),
  T1: bit(126),
  F: bit(127),
});

/** What an interrupt index is multiplied by in FRCD.FI. */
export const INTERRUPT_INDEX_SCALE = 2 ** 36;

/** All but the fault records, whose number varies. */
export const FIXED_REGISTERS = {
  VER,
  CAP,
  ECAP,
  GCMD,
  GSTS,
  RTADDR,
  CCMD,
  FSTS,
  FECTL: FAULT_EVENT.control,
  FEDATA: FAULT_EVENT.data,
  FEADDR: FAULT_EVENT.address,
  FEUADDR: FAULT_EVENT.upperAddress,
  IQH,
  IQT,
  IQA,
  ICS,
  IECTL: INVALIDATION_EVENT.control,
  IEDATA: INVALIDATION_EVENT.data,
  IEADDR: INVALIDATION_EVENT.address,
  IEUADDR: INVALIDATION_EVENT.upperAddress,
  IQERCD,
  IRTA,
  PQH,
  PQT,
  PQA,
  PRS,
  PECTL: PAGE_REQUEST_EVENT.control,
  PEDATA: PAGE_REQUEST_EVENT.data,
  PEADDR: PAGE_REQUEST_EVENT.address,
  PEUADDR: PAGE_REQUEST_EVENT.upperAddress,
  IVA,
  IOTLB,
};
