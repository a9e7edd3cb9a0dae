/** An event record, pieced together from its doublewords and from the lines in which Linux decodes it. */
import { hex, split64 } from '../../../devices/core/bits.js';
import { formatBdf } from '../../../devices/pci/bdf.js';
import type { LoggedFault, Step } from '../../common/explanation.js';
import { formatValue } from '../../sanitizer/wording.js';
import { EVENT_BYTES, EVENT_FIELDS as F, EVENT_NAMES, EVENTS, type FaultClass } from '../layouts/events.js';
import { CLASS_MEANINGS, EVENT_MEANINGS, FOREIGN_EVENTS, type LoggedEventName } from './meanings.js';

type FieldName = keyof typeof F;

const DOUBLEWORDS = EVENT_BYTES / 8;
const IMPDEF_TYPES = 0xe0;
/** Bits [10:8] of a record's first doubleword. */
const ALWAYS_ZERO = 0x700n;
/** Linux's names for the fields of its first decoded line. */
const KEYS = { sid: 'StreamID', ssid: 'SubstreamID', iova: 'InputAddr', ipa: 'IPA', fetch_addr: 'FetchAddr' } as const;
const CLASSES: Record<FaultClass, string> = { CD: '"CD fetch', TT: '"Stage 1', IN: '"Input address' };

function namedTypes(): [LoggedEventName, number][] {
  const foreign = Object.entries(FOREIGN_EVENTS) as [LoggedEventName, number][];
  return [...EVENT_NAMES.map((name): [LoggedEventName, number] => [name, EVENTS[name].type]), ...foreign];
}

function nameOf(type: number): LoggedEventName {
  const name = namedTypes().find(([, each]) => each === type)?.[0];
  return name ?? ((type & 0xf0) === IMPDEF_TYPES ? 'IMPDEF_EVENT' : 'reserved event');
}

/** Whether a doubleword could be the first of a record. */
export function isEventType(value: bigint): boolean {
  return nameOf(Number(value & 0xffn)) !== 'reserved event' && (value & ALWAYS_ZERO) === 0n;
}

function valueIn(text: string, key: string): bigint | undefined {
  const digits = new RegExp(`\\b${key}: (0x[\\da-f]{1,16}|0)\\b`, 'i').exec(text)?.[1];
  return digits === undefined ? undefined : BigInt(digits);
}

export class LoggedEvent {
  private readonly words = new Uint32Array(EVENT_BYTES / 4);
  private raw: bigint[] = [];
  /** The fields that the heading or a decoded line gave. */
  private readonly told = new Map<FieldName, bigint>();
  private client: string | undefined;
  private printed: 'heading' | 'doublewords with a gap' | 'decoded' | 'all' = 'heading';

  constructor(
    private readonly line: number,
    private readonly source: string,
  ) {}

  get awaitsDoubleword(): boolean {
    return this.printed === 'heading' && this.raw.length < DOUBLEWORDS;
  }

  announce(type: number): void {
    this.told.set('Type', BigInt(type));
  }

  add(value: bigint): void {
    if (this.raw.length > 0 || (value & 0xffn) === this.told.get('Type')) this.raw.push(value);
    else this.printed = 'doublewords with a gap';
  }

  /** Whether a decoded line repeats this record, and does not stand for another whose doublewords are missing. */
  isDecodedBy(name: string, text: string): boolean {
    if (this.printed === 'decoded' || this.printed === 'all') return false;
    const streamId = valueIn(text, 'sid');
    const sameStream = this.raw.length === 0 || streamId === undefined || streamId === this.raw[0] >> 32n;
    return sameStream && (name === 'UNKNOWN' || name === nameOf(Number(this.told.get('Type'))));
  }

  decode(name: string, text: string): void {
    this.printed = 'decoded';
    // If a line is missing, it need not be the last.
    if (this.raw.length < DOUBLEWORDS) this.raw = this.raw.slice(0, 1);
    const type = namedTypes().find(([each]) => each === name)?.[1];
    if (type !== undefined) this.announce(type);
    this.client = /client: ([^\s(]\S*) /.exec(text)?.[1];
    for (const [key, field] of Object.entries(KEYS)) {
      const value = valueIn(text, key);
      if (value !== undefined) this.told.set(field, value);
    }
  }

  decodeAccess(text: string): void {
    if (this.printed !== 'decoded') return;
    this.printed = 'all';
    const tell = (field: FieldName, value: boolean | number): unknown => this.told.set(field, BigInt(value));
    tell('PnU', !text.includes('unpriv '));
    tell('InD', text.includes('priv inst'));
    tell('RnW', / read s[12]/.test(text));
    tell('S2', /(read|write) s2/.test(text));
    const faultClass = (Object.keys(CLASSES) as FaultClass[]).find((name) => text.includes(CLASSES[name]));
    if (faultClass) tell('CLASS', F.CLASS.values[faultClass]);
    if (text.includes('ttd_')) tell('TTRnW', text.includes('ttd_read'));
    const tag = valueIn(text, 'stag');
    if (tag === undefined) return;
    this.told.set('STAG', tag);
    tell('Stall', text.includes(' stall '));
  }

  describe(): Omit<LoggedFault, 'iommu'> {
    this.raw.forEach((value, index) => this.words.set(split64(value), 2 * index));
    for (const [field, value] of this.told) if (!this.isRaw(field)) F[field].set(this.words, value);
    const type = this.get('Type');
    const name = type === undefined ? undefined : nameOf(type);
    const { text, section } = name ? EVENT_MEANINGS[name] : { text: UNNAMED, section: '§7.3' };
    const step = this.step(name);
    const { S2, CLASS, Stall } = step.fields;
    const remarks = [
      S2 === '1' && CLASS in CLASS_MEANINGS && CLASS_MEANINGS[CLASS as FaultClass],
      Stall === '1' && 'The access is stalled until a CMD_RESUME with its STAG.',
    ];
    return {
      line: this.line,
      fault: name ?? 'unnamed event',
      summary: this.summary(name ?? 'an event', step.fields),
      meaning: [text, ...remarks].filter(Boolean).join(' '),
      section: `SMMUv3 ${section}`,
      steps: [step],
    };
  }

  private isRaw(field: FieldName): boolean {
    return F[field].high < 64 * this.raw.length;
  }

  private get(field: FieldName): number | undefined {
    return this.isRaw(field) || this.told.has(field) ? F[field].get(this.words) : undefined;
  }

  private step(name: LoggedEventName | undefined): Step {
    const layout = EVENT_NAMES.find((each) => each === name);
    const foreign = ['Type', 'SSV', 'SubstreamID', 'StreamID', ...(name === 'F_VMS_FETCH' ? ['FetchAddr'] : [])];
    const names = (layout ? Object.keys(EVENTS[layout].fields) : foreign) as FieldName[];
    const known = names.filter((field) => this.get(field) !== undefined).sort((a, b) => F[a].low - F[b].low);
    const fields = known.map((field): [string, string] => {
      const value = F[field].getBig(this.words);
      return [field, field === 'Type' ? hex(value, 2) : formatValue(F[field].nameOf(Number(value)) ?? value)];
    });
    const reserved = layout ? EVENTS[layout].reservedBits(this.words) : [];
    const missing = names.filter((field) => !known.includes(field) && field !== 'SSV' && field !== 'TTRnW');
    const streamId = this.client ? undefined : this.get('StreamID');
    const notes = [
      ...(missing.length > 0 ? [`the log is cut short, and lacks ${missing.join(', ')}`] : []),
      ...(streamId === undefined ? [] : [`as a PCI requester ID, the StreamID is ${formatBdf(streamId & 0xffff)}`]),
    ];
    return {
      name: 'event record',
      ...(this.raw.length > 0 && { raw: this.raw.map((value) => hex(value, 16)) }),
      fields: Object.fromEntries(fields),
      ...(reserved.length > 0 && { reserved }),
      ...(notes.length > 0 && { note: notes.join('; ') }),
    };
  }

  /** IPA means something only at stage 2, and SubstreamID only with SSV, which a decoded line shows as other than 0. */
  private summary(name: string, fields: Partial<Step['fields']>): string {
    const number = (field: FieldName): string => hex(F[field].getBig(this.words));
    const stream = fields.StreamID === undefined ? 'a device' : `StreamID ${number('StreamID')}`;
    const hasSubstream = fields.SubstreamID !== undefined && (fields.SSV ?? fields.SubstreamID) !== '0';
    const ids = `${stream}${hasSubstream ? `, SubstreamID ${number('SubstreamID')}` : ''}`;
    const verb = fields.InD === '1' ? 'instruction fetch' : { 0: 'write', 1: 'read' }[fields.RnW ?? ''];
    const request = name === 'F_BAD_ATS_TREQ' ? 'a translation request' : 'an access';
    const parts = [
      `${this.source || 'The SMMU'} reported ${name}`,
      fields.S2 !== undefined && `at stage ${Number(fields.S2) + 1}`,
      `for ${verb ? `a${fields.PnU === '1' ? ' privileged' : fields.InD === '1' ? 'n' : ''} ${verb}` : request}`,
      `by ${this.client ? `${this.client} (${ids})` : ids}`,
      fields.InputAddr !== undefined && `at ${number('InputAddr')}`,
      fields.S2 === '1' && fields.IPA !== undefined && `(IPA ${number('IPA')})`,
      fields.FetchAddr !== undefined && `while it read ${number('FetchAddr')}`,
    ];
    return `${parts.filter(Boolean).join(' ')}.`;
  }
}

const UNNAMED =
  'Linux has no name for this event. Its type is in the "event 0x.. received" line before, which is missing.';
