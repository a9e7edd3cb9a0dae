/** The Non-secure registers (SMMUv3 §6.3), without their SMMU_ prefix. */
import { address, bit, bits } from '../../../devices/core/layout.js';
import { register } from '../../../devices/core/register.js';

export const PAGE_1 = 0x10000;
export const REGISTER_SPACE = 0x20000;

/** The address sizes that IDR5.OAS, CD.IPS and STE.S2PS encode. */
export const ADDRESS_SIZES = [32, 36, 40, 42, 44, 48, 52] as const;

const READ_ONLY = { access: 'ro' } as const;

export const IDR0 = register(
  0x00,
  {
    S2P: bit(0),
    S1P: bit(1),
    TTF: bits(3, 2, { aarch32: 1, aarch64: 2, both: 3 }),
    COHACC: bit(4),
    BTM: bit(5),
    HTTU: bits(7, 6, { none: 0, access: 1, dirty: 2 }),
    Hyp: bit(9),
    ATS: bit(10),
    NS1ATS: bit(11),
    ASID16: bit(12),
    MSI: bit(13),
    SEV: bit(14),
    ATOS: bit(15),
    PRI: bit(16),
    VMW: bit(17),
    VMID16: bit(18),
    CD2L: bit(19),
    TTENDIAN: bits(22, 21, { mixed: 0, little: 2, big: 3 }),
    STALL_MODEL: bits(25, 24, { optional: 0, never: 1, forced: 2 }),
    TERM_MODEL: bit(26),
    ST_LEVEL: bits(28, 27),
  },
  READ_ONLY,
);

export const IDR1 = register(
  0x04,
  {
    SIDSIZE: bits(5, 0),
    SSIDSIZE: bits(10, 6),
    PRIQS: bits(15, 11),
    EVENTQS: bits(20, 16),
    CMDQS: bits(25, 21),
    ATTR_PERMS_OVR: bit(26),
    ATTR_TYPES_OVR: bit(27),
  },
  READ_ONLY,
);

export const IDR3 = register(
  0x0c,
  { HAD: bit(2), XNX: bit(4), PPS: bit(5), FWB: bit(8), STT: bit(9), RIL: bit(10), BBML: bits(12, 11) },
  READ_ONLY,
);

export const IDR5 = register(
  0x14,
  { OAS: bits(2, 0), GRAN4K: bit(4), GRAN16K: bit(5), GRAN64K: bit(6), VAX: bits(11, 10), STALL_MAX: bits(31, 16) },
  READ_ONLY,
);

export const IIDR = register(
  0x18,
  { Implementer: bits(11, 0), Revision: bits(15, 12), Variant: bits(19, 16), ProductID: bits(31, 20) },
  READ_ONLY,
);

export const AIDR = register(0x1c, { ArchMinorRev: bits(3, 0), ArchMajorRev: bits(7, 4) }, READ_ONLY);

const CONTROLS = { SMMUEN: bit(0), PRIQEN: bit(1), EVENTQEN: bit(2), CMDQEN: bit(3), ATSCHK: bit(4), VMW: bits(8, 6) };
export const CR0 = register(0x20, CONTROLS);
export const CR0ACK = register(0x24, CONTROLS, READ_ONLY);

export const CACHEABILITY = { nonCacheable: 0, writeBack: 1, writeThrough: 2 };
export const SHAREABILITY = { nonShareable: 0, outer: 2, inner: 3 };

export const CR1 = register(0x28, {
  QUEUE_IC: bits(1, 0, CACHEABILITY),
  QUEUE_OC: bits(3, 2, CACHEABILITY),
  QUEUE_SH: bits(5, 4, SHAREABILITY),
  TABLE_IC: bits(7, 6, CACHEABILITY),
  TABLE_OC: bits(9, 8, CACHEABILITY),
  TABLE_SH: bits(11, 10, SHAREABILITY),
});

export const CR2 = register(0x2c, { E2H: bit(0), RECINVSID: bit(1), PTM: bit(2) });

export const GBPA = register(0x44, {
  MemAttr: bits(3, 0),
  MTCFG: bit(4),
  ALLOCCFG: bits(11, 8),
  SHCFG: bits(13, 12).with({ reset: 1 }),
  PRIVCFG: bits(17, 16),
  INSTCFG: bits(19, 18),
  ABORT: bit(20),
  Update: bit(31).with({ access: 'wo' }),
});

const INTERRUPT_ENABLES = { GERROR_IRQEN: bit(0), PRIQ_IRQEN: bit(1), EVENTQ_IRQEN: bit(2) };
export const IRQ_CTRL = register(0x50, INTERRUPT_ENABLES);
export const IRQ_CTRLACK = register(0x54, INTERRUPT_ENABLES, READ_ONLY);

const GLOBAL_ERRORS = {
  CMDQ_ERR: bit(0),
  EVENTQ_ABT_ERR: bit(2),
  PRIQ_ABT_ERR: bit(3),
  MSI_CMDQ_ABT_ERR: bit(4),
  MSI_EVENTQ_ABT_ERR: bit(5),
  MSI_PRIQ_ABT_ERR: bit(6),
  MSI_GERROR_ABT_ERR: bit(7),
  SFM_ERR: bit(8),
};
export type GlobalError = keyof typeof GLOBAL_ERRORS;
export const GLOBAL_ERROR_NAMES = Object.keys(GLOBAL_ERRORS) as GlobalError[];
export const GERROR = register(0x60, GLOBAL_ERRORS, READ_ONLY);
export const GERRORN = register(0x64, GLOBAL_ERRORS);

const MSI_ADDRESS = { ADDR: address(51, 2) };
const MSI_DATA = { DATA: bits(31, 0) };
const MSI_ATTRIBUTES = { MemAttr: bits(3, 0), SH: bits(5, 4, SHAREABILITY) };
export const GERROR_IRQ_CFG0 = register(0x68, MSI_ADDRESS);
export const GERROR_IRQ_CFG1 = register(0x70, MSI_DATA);
export const GERROR_IRQ_CFG2 = register(0x74, MSI_ATTRIBUTES);
export const EVENTQ_IRQ_CFG0 = register(0xb0, MSI_ADDRESS);
export const EVENTQ_IRQ_CFG1 = register(0xb8, MSI_DATA);
export const EVENTQ_IRQ_CFG2 = register(0xbc, MSI_ATTRIBUTES);
export const PRIQ_IRQ_CFG0 = register(0xd0, MSI_ADDRESS);
export const PRIQ_IRQ_CFG1 = register(0xd8, MSI_DATA);
export const PRIQ_IRQ_CFG2 = register(0xdc, { ...MSI_ATTRIBUTES, LO: bit(31) });

export const STRTAB_BASE = register(0x80, { ADDR: address(51, 6), RA: bit(62) });
export const STRTAB_BASE_CFG = register(0x88, {
  LOG2SIZE: bits(5, 0),
  SPLIT: bits(10, 6),
  FMT: bits(17, 16, { linear: 0, twoLevel: 1 }),
});

const QUEUE_BASE = { LOG2SIZE: bits(4, 0), ADDR: address(51, 5) };
export const CMDQ_BASE = register(0x90, { ...QUEUE_BASE, RA: bit(62) });
export const CMDQ_PROD = register(0x98, { WR: bits(19, 0) });
export const CMDQ_CONS = register(0x9c, {
  RD: bits(19, 0),
  ERR: bits(30, 24, { CERROR_NONE: 0, CERROR_ILL: 1, CERROR_ABT: 2, CERROR_ATC_INV_SYNC: 3 }).with(READ_ONLY),
});
export type CommandError = keyof typeof CMDQ_CONS.ERR.values;

const OUTPUT_PROD = { WR: bits(19, 0), OVFLG: bit(31) };
const OUTPUT_CONS = { RD: bits(19, 0), OVACKFLG: bit(31) };
export const EVENTQ_BASE = register(0xa0, { ...QUEUE_BASE, WA: bit(62) });
export const EVENTQ_PROD = register(PAGE_1 + 0xa8, OUTPUT_PROD);
export const EVENTQ_CONS = register(PAGE_1 + 0xac, OUTPUT_CONS);
export const PRIQ_BASE = register(0xc0, { ...QUEUE_BASE, WA: bit(62) });
export const PRIQ_PROD = register(PAGE_1 + 0xc8, OUTPUT_PROD);
export const PRIQ_CONS = register(PAGE_1 + 0xcc, OUTPUT_CONS);

/** Each queue's registers, so that one piece of code can serve all three. */
export const CMDQ = {
  base: CMDQ_BASE,
  prod: CMDQ_PROD,
  cons: CMDQ_CONS,
  enable: CR0.CMDQEN,
  maxSize: IDR1.CMDQS,
  entryBytes: 16,
};
export const EVENTQ = {
  base: EVENTQ_BASE,
  prod: EVENTQ_PROD,
  cons: EVENTQ_CONS,
  enable: CR0.EVENTQEN,
  maxSize: IDR1.EVENTQS,
  entryBytes: 32,
};
export const PRIQ = {
  base: PRIQ_BASE,
  prod: PRIQ_PROD,
  cons: PRIQ_CONS,
  enable: CR0.PRIQEN,
  maxSize: IDR1.PRIQS,
  entryBytes: 16,
};
export type OutputQueueRegisters = typeof EVENTQ;
export type QueueRegisters = typeof CMDQ | OutputQueueRegisters;

/** The sources that registers configure, by the names of their wires in the device tree binding. */
export const INTERRUPT_SOURCES = {
  eventq: {
    enable: IRQ_CTRL.EVENTQ_IRQEN,
    address: EVENTQ_IRQ_CFG0,
    data: EVENTQ_IRQ_CFG1,
    attributes: EVENTQ_IRQ_CFG2,
    abort: 'MSI_EVENTQ_ABT_ERR',
  },
  gerror: {
    enable: IRQ_CTRL.GERROR_IRQEN,
    address: GERROR_IRQ_CFG0,
    data: GERROR_IRQ_CFG1,
    attributes: GERROR_IRQ_CFG2,
    abort: 'MSI_GERROR_ABT_ERR',
  },
  priq: {
    enable: IRQ_CTRL.PRIQ_IRQEN,
    address: PRIQ_IRQ_CFG0,
    data: PRIQ_IRQ_CFG1,
    attributes: PRIQ_IRQ_CFG2,
    abort: 'MSI_PRIQ_ABT_ERR',
  },
} as const;
export type InterruptSource = keyof typeof INTERRUPT_SOURCES;

// prettier-ignore
export const REGISTERS = {
  IDR0, IDR1, IDR3, IDR5, IIDR, AIDR, CR0, CR0ACK, CR1, CR2, GBPA, IRQ_CTRL, IRQ_CTRLACK,
  GERROR, GERRORN, GERROR_IRQ_CFG0, GERROR_IRQ_CFG1, GERROR_IRQ_CFG2, STRTAB_BASE, STRTAB_BASE_CFG,
  CMDQ_BASE, CMDQ_PROD, CMDQ_CONS,
  EVENTQ_BASE, EVENTQ_PROD, EVENTQ_CONS, EVENTQ_IRQ_CFG0, EVENTQ_IRQ_CFG1, EVENTQ_IRQ_CFG2,
  PRIQ_BASE, PRIQ_PROD, PRIQ_CONS, PRIQ_IRQ_CFG0, PRIQ_IRQ_CFG1, PRIQ_IRQ_CFG2,
};
