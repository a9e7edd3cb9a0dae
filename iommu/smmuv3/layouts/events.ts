/** Event records (SMMUv3 §7.3) and PRI queue entries (§8). */
import { address, bit, bits, layout, type AnyLayout, type Fields } from '../../../devices/core/layout.js';

export const EVENT_BYTES = 32;

/** Every field that some event has. Where two events share a name, they share its place. */
export const EVENT_FIELDS = {
  Type: bits(7, 0),
  SSV: bit(11),
  SubstreamID: bits(31, 12),
  StreamID: bits(63, 32),
  STAG: bits(79, 64),
  Span: bits(67, 64),
  P: bit(92),
  X: bit(93),
  W: bit(94),
  R: bit(95),
  Stall: bit(95),
  PnU: bit(97),
  InD: bit(98),
  RnW: bit(99),
  S2: bit(103),
  CLASS: bits(105, 104, { CD: 0, TT: 1, IN: 2 }),
  TTRnW: bit(108),
  InputAddr: bits(191, 128),
  FetchAddr: address(243, 195),
  IPA: address(243, 204),
};
type EventField = keyof typeof EVENT_FIELDS;

/** What the SMMU was translating when it met a fault: a CD's address, a stage 1 table's, or the input. */
export type FaultClass = keyof typeof EVENT_FIELDS.CLASS.values;

export interface EventLayout extends AnyLayout {
  readonly type: number;
}

function event(type: number, ...names: EventField[]): EventLayout {
  const fields: Fields = Object.fromEntries(
    ['Type' as const, 'StreamID' as const, ...names].map((name) => [name, EVENT_FIELDS[name]]),
  );
  return { ...layout(fields, EVENT_BYTES), type };
}

const SUBSTREAM = ['SSV', 'SubstreamID'] as const;
const ACCESS = [...SUBSTREAM, 'PnU', 'InD', 'RnW', 'InputAddr'] as const;
const TRANSLATION = [...ACCESS, 'STAG', 'Stall', 'S2', 'CLASS', 'IPA'] as const;

export const EVENTS = {
  F_UUT: event(0x01, ...ACCESS),
  C_BAD_STREAMID: event(0x02, ...SUBSTREAM),
  F_STE_FETCH: event(0x03, ...SUBSTREAM, 'FetchAddr'),
  C_BAD_STE: event(0x04, ...SUBSTREAM),
  F_BAD_ATS_TREQ: event(0x05, ...SUBSTREAM, 'Span', 'P', 'X', 'W', 'R', 'InputAddr'),
  F_STREAM_DISABLED: event(0x06),
  F_TRANSL_FORBIDDEN: event(0x07, 'RnW', 'InputAddr'),
  C_BAD_SUBSTREAMID: event(0x08, 'SubstreamID'),
  F_CD_FETCH: event(0x09, ...SUBSTREAM, 'FetchAddr'),
  C_BAD_CD: event(0x0a, ...SUBSTREAM),
  F_WALK_EABT: event(0x0b, ...ACCESS, 'S2', 'CLASS', 'FetchAddr'),
  F_TRANSLATION: event(0x10, ...TRANSLATION),
  F_ADDR_SIZE: event(0x11, ...TRANSLATION),
  F_ACCESS: event(0x12, ...TRANSLATION),
  F_PERMISSION: event(0x13, ...TRANSLATION, 'TTRnW'),
  F_TLB_CONFLICT: event(0x20, ...ACCESS, 'S2', 'IPA'),
  F_CFG_CONFLICT: event(0x21, ...SUBSTREAM),
};

export type EventName = keyof typeof EVENTS;
export const EVENT_NAMES = Object.keys(EVENTS) as EventName[];

export function eventNameOf(words: Uint32Array): EventName | undefined {
  const type = EVENT_FIELDS.Type.get(words);
  return EVENT_NAMES.find((name) => EVENTS[name].type === type);
}

export type EventValues = Partial<Record<EventField, number | bigint | boolean>>;

/** Values for fields that this event does not have are left out. */
export function encodeEvent(name: EventName, values: EventValues): Uint32Array {
  const { type, fields } = EVENTS[name];
  const words = new Uint32Array(EVENT_BYTES / 4);
  for (const [field, value] of Object.entries({ ...values, Type: type })) fields[field]?.set(words, value ?? 0);
  return words;
}

export const PRI_ENTRY = layout({
  StreamID: bits(31, 0),
  SubstreamID: bits(51, 32),
  Priv: bit(58),
  X: bit(59),
  R: bit(60),
  W: bit(61),
  L: bit(62),
  SSV: bit(63),
  PRGIndex: bits(72, 64),
  /** Address[63:12], as a page number. */
  Page: bits(127, 76),
});
