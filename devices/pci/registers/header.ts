/** The two configuration space headers (PCIe §7.5.1). There is no I/O space, so its fields read as zero. */
import { address, bit, bits, layout } from '../../core/layout.js';
import { register } from '../../core/register.js';
import { BYTE, RO, RO_BYTE, RO_WORD, RW1C_WORD, WORD } from './rules.js';

export const CONFIG_SIZE = 0x100;
export const EXTENDED_CONFIG_SIZE = 0x1000;
export const HEADER_SIZE = 0x40;

const ABORTS = {
  MasterDataParityError: bit(8),
  SignaledTargetAbort: bit(11),
  ReceivedTargetAbort: bit(12),
  ReceivedMasterAbort: bit(13),
  DetectedParityError: bit(15),
};

/** What both types of header have. */
export const HEADER = {
  Id: register(0x00, { Vendor: bits(15, 0), Device: bits(31, 16) }, RO),
  Command: register(
    0x04,
    {
      IoSpace: bit(0).with(RO),
      MemorySpace: bit(1),
      BusMaster: bit(2),
      ParityErrorResponse: bit(6),
      SerrEnable: bit(8),
      InterruptDisable: bit(10),
    },
    WORD,
  ),
  Status: register(
    0x06,
    { InterruptStatus: bit(3).with(RO), CapabilitiesList: bit(4).with(RO), SignaledSystemError: bit(14), ...ABORTS },
    RW1C_WORD,
  ),
  Class: register(0x08, { Revision: bits(7, 0), Code: bits(31, 8) }, RO),
  CacheLineSize: register(0x0c, { Value: bits(7, 0) }, BYTE),
  HeaderType: register(0x0e, { Layout: bits(6, 0, { endpoint: 0, bridge: 1 }), MultiFunction: bit(7) }, RO_BYTE),
  CapabilitiesPointer: register(0x34, { Value: bits(7, 0) }, RO_BYTE),
  InterruptLine: register(0x3c, { Value: bits(7, 0) }, BYTE),
  InterruptPin: register(0x3d, { Value: bits(7, 0, { none: 0, INTA: 1, INTB: 2, INTC: 3, INTD: 4 }) }, RO_BYTE),
};

/** The low half of a memory BAR. The high half of a 64-bit one is all address. */
export const BAR = layout({
  Io: bit(0),
  Type: bits(2, 1, { bits32: 0, bits64: 2 }),
  Prefetchable: bit(3),
  Address: address(31, 4),
});

export const BAR_COUNT = 6;

const BAR_FIELDS = { Value: bits(31, 0).with(RO) };

/** Six BAR registers. Which of their bits software can write depends on the function. */
export function barRegisters(offset: number): ReturnType<typeof register<typeof BAR_FIELDS>>[] {
  return Array.from({ length: BAR_COUNT }, (_, index) => register(offset + 4 * index, BAR_FIELDS));
}

export type BarRegister = ReturnType<typeof barRegisters>[number];

/** A type 1 header has the first two. */
export const BARS = barRegisters(0x10);

export const TYPE0 = {
  ...HEADER,
  ...Object.fromEntries(BARS.map((bar, index) => [`Bar${index}`, bar])),
  Subsystem: register(0x2c, { Vendor: bits(15, 0), Device: bits(31, 16) }, RO),
  ExpansionRom: register(0x30, { Enable: bit(0), Address: address(31, 11) }, RO),
};

/** Bridge windows start and end on multiples of this. A limit names the start of the window's last MiB. */
export const WINDOW_GRANULE = 2 ** 20;

export const TYPE1 = {
  ...HEADER,
  Bar0: BARS[0],
  Bar1: BARS[1],
  BusNumbers: register(0x18, { Primary: bits(7, 0), Secondary: bits(15, 8), Subordinate: bits(23, 16) }),
  SecondaryStatus: register(0x1e, { ReceivedSystemError: bit(14), ...ABORTS }, RW1C_WORD),
  Memory: register(0x20, { Base: address(15, 4, 20), Limit: address(31, 20, 20) }),
  Prefetchable: register(0x24, {
    Base64: bits(3, 0).with({ ...RO, reset: 1 }),
    Base: address(15, 4, 20),
    Limit64: bits(19, 16).with({ ...RO, reset: 1 }),
    Limit: address(31, 20, 20),
  }),
  PrefetchableBaseUpper: register(0x28, { Value: bits(31, 0) }),
  PrefetchableLimitUpper: register(0x2c, { Value: bits(31, 0) }),
  BridgeControl: register(0x3e, { ParityErrorResponse: bit(0), SerrEnable: bit(1), SecondaryBusReset: bit(6) }, WORD),
};

/** The first bytes of every capability in the first 256 bytes. */
export const CAPABILITY_HEADER = register(0, { Id: bits(7, 0), Next: bits(15, 8) }, RO_WORD);

/** The first bytes of every extended capability. Their list starts at CONFIG_SIZE. */
export const EXTENDED_HEADER = register(0, { Id: bits(15, 0), Version: bits(19, 16), Next: bits(31, 20) }, RO);

export const CAPABILITY_ID = { pm: 0x01, msi: 0x05, express: 0x10, msix: 0x11 } as const;
export const EXTENDED_ID = { aer: 0x01, acs: 0x0d, ari: 0x0e, ats: 0x0f, sriov: 0x10, pri: 0x13, pasid: 0x1b } as const;
