/** Registers, commands and completions of NVM Express 1.4. */
import { address, bit, bits, layout } from '../../core/layout.js';
import { register } from '../../core/register.js';

export const VERSION = 0x00010400;

/** §3.1. */
export const REG = {
  CAP: register(
    0x00,
    {
      MQES: bits(15, 0),
      CQR: bit(16),
      TO: bits(31, 24),
      CSS: bits(44, 37),
      MPSMIN: bits(51, 48),
      MPSMAX: bits(55, 52),
    },
    { access: 'ro' },
  ),
  VS: register(0x08, { Version: bits(31, 0).with({ reset: VERSION }) }, { access: 'ro' }),
  INTMS: register(0x0c, { IVMS: bits(31, 0) }, { access: 'ro' }),
  INTMC: register(0x10, { IVMC: bits(31, 0) }, { access: 'ro' }),
  CC: register(0x14, {
    EN: bit(0),
    CSS: bits(6, 4),
    MPS: bits(10, 7),
    AMS: bits(13, 11),
    SHN: bits(15, 14),
    IOSQES: bits(19, 16),
    IOCQES: bits(23, 20),
  }),
  CSTS: register(0x1c, { RDY: bit(0), CFS: bit(1), SHST: bits(3, 2, { normal: 0, complete: 2 }) }, { access: 'ro' }),
  AQA: register(0x24, { ASQS: bits(11, 0), ACQS: bits(27, 16) }),
  ASQ: register(0x28, { ASQB: address(63, 12) }),
  ACQ: register(0x30, { ACQB: address(63, 12) }),
};

/** Each queue pair has a submission tail and then a completion head, of 4 bytes each. */
export const DOORBELLS = 0x1000;

const COMMON = {
  OPC: bits(7, 0),
  FUSE: bits(9, 8),
  PSDT: bits(15, 14, { prp: 0, sgl: 1, sglWithMetadataSgl: 2 }),
  CID: bits(31, 16),
  NSID: bits(63, 32),
  PRP1: bits(255, 192),
  PRP2: bits(319, 256),
};

/** A submission queue entry (§4.2). The layouts below add what each command has in dwords 10 to 15. */
export const COMMAND = layout(COMMON, 64);
export const ENTRY_SIZES = { submission: 6, completion: 4 };
/** Where SGL Entry 1 starts in a command, in dwords. */
export const SGL1_DWORD = 6;

export const DELETE_QUEUE = layout({ ...COMMON, QID: bits(335, 320) });
const CREATE_QUEUE = { QID: DELETE_QUEUE.QID, QSIZE: bits(351, 336), PC: bit(352) };
export const CREATE_SQ = layout({ ...COMMON, ...CREATE_QUEUE, CQID: bits(383, 368) });
export const CREATE_CQ = layout({ ...COMMON, ...CREATE_QUEUE, IEN: bit(353), IV: bits(383, 368) });
export const GET_LOG_PAGE = layout({
  ...COMMON,
  LID: bits(327, 320, { error: 1, health: 2, firmware: 3 }),
  RAE: bit(335),
  NUMD: bits(367, 336),
  LPO: bits(447, 384),
});
export const IDENTIFY = layout({
  ...COMMON,
  CNS: bits(327, 320, {
    namespace: 0x00,
    controller: 0x01,
    activeNamespaces: 0x02,
    namespaceIds: 0x03,
    primaryCapabilities: 0x14,
    secondaryList: 0x15,
  }),
  CNTID: bits(351, 336),
});
export const FEATURES = layout({
  ...COMMON,
  FID: bits(327, 320, {
    arbitration: 0x01,
    power: 0x02,
    temperature: 0x04,
    errorRecovery: 0x05,
    writeCache: 0x06,
    queues: 0x07,
    coalescing: 0x08,
    vector: 0x09,
    atomicity: 0x0a,
    events: 0x0b,
  }),
  SV: bit(351),
  Value: bits(383, 352),
});
export const VIRTUALIZATION = layout({
  ...COMMON,
  ACT: bits(323, 320, { allocatePrimary: 1, offline: 7, assign: 8, online: 9 }),
  RT: bits(330, 328, { queue: 0, interrupt: 1 }),
  CNTLID: bits(351, 336),
  NR: bits(367, 352),
});
export const READ_WRITE = layout({ ...COMMON, SLBA: bits(383, 320), NLB: bits(399, 384), FUA: bit(414) });

export const ADMIN_OPCODE = {
  deleteSq: 0x00,
  createSq: 0x01,
  getLogPage: 0x02,
  deleteCq: 0x04,
  createCq: 0x05,
  identify: 0x06,
  abort: 0x08,
  setFeatures: 0x09,
  getFeatures: 0x0a,
  asyncEvent: 0x0c,
  virtualization: 0x1c,
};
export const IO_OPCODE = { flush: 0x00, write: 0x01, read: 0x02 };

export const ALL_NAMESPACES = 0xffffffff;

/** §4.4. */
export const SGL_DESCRIPTOR = layout({
  Address: bits(63, 0),
  Length: bits(95, 64),
  SubType: bits(123, 120),
  Type: bits(127, 124, { dataBlock: 0, bitBucket: 1, segment: 2, lastSegment: 3 }),
});

/** §4.6. `Status` is the status code type above the status code. */
export const COMPLETION = layout({
  Result: bits(31, 0),
  SQHD: bits(79, 64),
  SQID: bits(95, 80),
  CID: bits(111, 96),
  P: bit(112),
  Status: bits(123, 113),
  DNR: bit(127),
});

export const STATUS = {
  success: 0x000,
  invalidOpcode: 0x001,
  invalidField: 0x002,
  dataTransferError: 0x004,
  invalidNamespace: 0x00b,
  invalidSglSegment: 0x00d,
  invalidSglCount: 0x00e,
  invalidSglLength: 0x00f,
  invalidSglType: 0x011,
  invalidPrpOffset: 0x013,
  commandSequenceError: 0x00c,
  lbaOutOfRange: 0x080,
  invalidCompletionQueue: 0x100,
  invalidQueueId: 0x101,
  invalidQueueSize: 0x102,
  asyncEventLimit: 0x105,
  invalidVector: 0x108,
  invalidLogPage: 0x109,
  invalidQueueDeletion: 0x10c,
  notSaveable: 0x10d,
  invalidControllerId: 0x11f,
  invalidSecondaryState: 0x120,
  invalidResourceCount: 0x121,
  invalidResourceId: 0x122,
  writeFault: 0x280,
  unrecoveredRead: 0x281,
};

/** Ends a command with a status other than success. */
export class CommandError extends Error {
  constructor(readonly status: keyof typeof STATUS) {
    super(status);
  }
}

export function refuseIf(condition: boolean, status: keyof typeof STATUS): void {
  if (condition) throw new CommandError(status);
}
