/** Commands (SMMUv3 §4). Those that only the Secure queue accepts are illegal here, as unknown opcodes are. */
import {
  address,
  bit,
  bits,
  layout,
  type Fields,
  type FieldValues,
  type Layout,
  type LayoutMethods,
} from '../../../devices/core/layout.js';
import { SHAREABILITY } from './registers.js';

export const COMMAND_BYTES = 16;
export const OPCODE = bits(7, 0);

function command<const F extends Fields>(opcode: number, fields: F): Layout<F> & { readonly opcode: number } {
  return { ...layout({ ...fields, Opcode: OPCODE }, COMMAND_BYTES), opcode } as Layout<F> & { opcode: number };
}

const StreamID = bits(63, 32);
const SubstreamID = bits(31, 12);
const SSV = bit(11);
export const SSEC = bit(10);
const STREAM = { SSec: SSEC, StreamID };
const VMID = bits(47, 32);
const ASID = bits(63, 48);
const Leaf = bit(64);
/** Address[63:12], as a page number. */
const Page = bits(127, 76);

/** §4.4.1.1 */
export const TLBI_RANGE = {
  NUM: bits(16, 12),
  SCALE: bits(24, 20),
  Leaf,
  TTL: bits(73, 72),
  TG: bits(75, 74, { any: 0, '4K': 1, '16K': 2, '64K': 3 }),
  Page,
};

export const COMMANDS = {
  CMD_PREFETCH_CONFIG: command(0x01, { ...STREAM, SSV, SubstreamID }),
  CMD_PREFETCH_ADDR: command(0x02, { ...STREAM, SSV, SubstreamID, Size: bits(68, 64), Stride: bits(73, 69), Page }),
  CMD_CFGI_STE: command(0x03, { ...STREAM, Leaf }),
  /** With a Range of 31 this is CMD_CFGI_ALL. */
  CMD_CFGI_STE_RANGE: command(0x04, { ...STREAM, Range: bits(68, 64) }),
  CMD_CFGI_CD: command(0x05, { ...STREAM, SubstreamID, Leaf }),
  CMD_CFGI_CD_ALL: command(0x06, STREAM),
  CMD_TLBI_NH_ALL: command(0x10, { VMID }),
  CMD_TLBI_NH_ASID: command(0x11, { VMID, ASID }),
  CMD_TLBI_NH_VA: command(0x12, { VMID, ASID, ...TLBI_RANGE }),
  CMD_TLBI_NH_VAA: command(0x13, { VMID, ...TLBI_RANGE }),
  CMD_TLBI_EL2_ALL: command(0x20, {}),
  CMD_TLBI_EL2_ASID: command(0x21, { ASID }),
  CMD_TLBI_EL2_VA: command(0x22, { ASID, ...TLBI_RANGE }),
  CMD_TLBI_EL2_VAA: command(0x23, TLBI_RANGE),
  CMD_TLBI_S12_VMALL: command(0x28, { VMID }),
  CMD_TLBI_S2_IPA: command(0x2a, { VMID, ...TLBI_RANGE, Page: bits(115, 76) }),
  CMD_TLBI_NSNH_ALL: command(0x30, {}),
  CMD_ATC_INV: command(0x40, { Global: bit(9), SSV, SubstreamID, StreamID, Size: bits(69, 64), Page }),
  CMD_PRI_RESP: command(0x41, {
    SSV,
    SubstreamID,
    StreamID,
    PRGIndex: bits(72, 64),
    Resp: bits(77, 76, { failure: 0, invalid: 1, success: 2 }),
  }),
  CMD_RESUME: command(0x44, { ...STREAM, Ac: bit(12), Ab: bit(13), STAG: bits(79, 64) }),
  CMD_STALL_TERM: command(0x45, STREAM),
  CMD_SYNC: command(0x46, {
    CS: bits(13, 12, { SIG_NONE: 0, SIG_IRQ: 1, SIG_SEV: 2 }),
    MSH: bits(23, 22, SHAREABILITY),
    MSIAttr: bits(27, 24),
    MSIData: bits(63, 32),
    MSIAddress: address(115, 66),
  }),
};

export type CommandName = keyof typeof COMMANDS;
export const COMMAND_NAMES = Object.keys(COMMANDS) as CommandName[];

const NAMES_BY_OPCODE = new Map(COMMAND_NAMES.map((name) => [COMMANDS[name].opcode, name]));

export function commandNameOf(words: Uint32Array): CommandName | undefined {
  return NAMES_BY_OPCODE.get(OPCODE.get(words));
}

export function encodeCommand<Name extends CommandName>(
  name: Name,
  values: Parameters<(typeof COMMANDS)[Name]['encode']>[0],
): Uint32Array {
  const words = (COMMANDS[name] as LayoutMethods<Fields>).encode(values as FieldValues<Fields>);
  OPCODE.set(words, COMMANDS[name].opcode);
  return words;
}
