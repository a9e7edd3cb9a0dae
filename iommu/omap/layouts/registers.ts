/** The registers of a DRA7 MMU and of its DSP's system block, under TI's names. */
import { address, bit, bits } from '../../../devices/core/layout.js';
import { register } from '../../../devices/core/register.js';
import { SHAPES } from '../../short-descriptor/format.js';

export const REGISTER_SPACE = 0x100;
export const TLB_SLOTS = 32;

const READ_ONLY = { access: 'ro' } as const;
const ACTION = { access: 'wo' } as const;
const WHOLE = { value: bits(31, 0) };

export const REVISION = register(0x00, { value: bits(31, 0).with({ reset: 0x30 }) }, READ_ONLY);
export const SYSCONFIG = register(0x10, {
  AUTOIDLE: bit(0),
  SOFTRESET: bit(1).with(ACTION),
  IDLEMODE: bits(4, 3),
  CLOCKACTIVITY: bits(9, 8),
});
export const SYSSTATUS = register(0x14, { RESETDONE: bit(0).with({ reset: 1 }) }, READ_ONLY);

const EVENTS = {
  TLBMISS: bit(0),
  TRANSLATIONFAULT: bit(1),
  EMUMISS: bit(2),
  TABLEWALKFAULT: bit(3),
  MULTIHITFAULT: bit(4),
};
export const IRQSTATUS = register(0x18, EVENTS, { access: 'w1c' });
export const IRQENABLE = register(0x1c, EVENTS);

/** EMUMISS is for a debugger's accesses, of which there are none here. */
export const FAULT_NAMES = ['TLBMISS', 'TRANSLATIONFAULT', 'TABLEWALKFAULT', 'MULTIHITFAULT'] as const;
export type FaultName = (typeof FAULT_NAMES)[number];

export const WALKING_ST = register(0x40, { TWLRUNNING: bit(0) }, READ_ONLY);
export const CNTL = register(0x44, { MMUENABLE: bit(1), TWLENABLE: bit(2), EMUTLBUPDATE: bit(3) });
export const FAULT_AD = register(0x48, WHOLE, READ_ONLY);
export const TTB = register(0x4c, { TTBADDRESS: address(31, 7) });
export const LOCK = register(0x50, { CURRENTVICTIM: bits(8, 4), BASEVALUE: bits(14, 10) });
export const LD_TLB = register(0x54, { LDTLBITEM: bit(0) }, ACTION);

const TAG = {
  PAGESIZE: bits(1, 0, { section: 0, largePage: 1, smallPage: 2, supersection: 3 }),
  V: bit(2),
  P: bit(3),
  VATAG: address(31, 12),
};
/** By the value of PAGESIZE. */
export const PAGE_SIZES = [SHAPES.section, SHAPES.largePage, SHAPES.smallPage, SHAPES.supersection];
const TARGET = { PHYSICALADDRESS: address(31, 12) };

export const CAM = register(0x58, TAG);
export const RAM = register(0x5c, TARGET);
export const GFLUSH = register(0x60, { GLOBALFLUSH: bit(0) }, ACTION);
export const FLUSH_ENTRY = register(0x64, { FLUSHENTRY: bit(0) }, ACTION);
export const READ_CAM = register(0x68, TAG, READ_ONLY);
export const READ_RAM = register(0x6c, TARGET, READ_ONLY);
export const EMU_FAULT_AD = register(0x70, WHOLE, READ_ONLY);
export const FAULT_PC = register(0x80, WHOLE, READ_ONLY);
export const FAULT_STATUS = register(
  0x84,
  { FAULTINDICATION: bit(0).with({ access: 'w1c' }), TYPE: bits(2, 1), READ: bit(3), ID: bits(8, 4) },
  READ_ONLY,
);
export const GPR = register(0x88, { BUS_ERR_BACK_EN: bit(0), GPO: bits(31, 16) });

const BYPASS_REGIONS = [1, 2, 3, 4].flatMap((region) => [
  [`BYPASS_REGION${region}_ADDR`, register(0x88 + 8 * region, WHOLE)] as const,
  [`BYPASS_REGION${region}_SIZE`, register(0x8c + 8 * region, WHOLE)] as const,
]);

export const REGISTERS = {
  REVISION,
  SYSCONFIG,
  SYSSTATUS,
  IRQSTATUS,
  IRQENABLE,
  WALKING_ST,
  CNTL,
  FAULT_AD,
  TTB,
  LOCK,
  LD_TLB,
  CAM,
  RAM,
  GFLUSH,
  FLUSH_ENTRY,
  READ_CAM,
  READ_RAM,
  EMU_FAULT_AD,
  FAULT_PC,
  FAULT_STATUS,
  GPR,
  ...Object.fromEntries(BYPASS_REGIONS),
};

export const DSP_SYS_MMU_CONFIG = register(0x18, {
  MMU0_EN: bit(0),
  MMU1_EN: bit(4),
  MMU0_ABORT: bit(8),
  MMU1_ABORT: bit(12),
});

/** The bits of each MMU there, by instance. */
export const MMU_CONFIG = [
  { enable: DSP_SYS_MMU_CONFIG.MMU0_EN, abort: DSP_SYS_MMU_CONFIG.MMU0_ABORT },
  { enable: DSP_SYS_MMU_CONFIG.MMU1_EN, abort: DSP_SYS_MMU_CONFIG.MMU1_ABORT },
];
