/** A remapping unit on its own, for tests that give it raw registers and table words. It uses none of the layouts. */
import type { AtsInvalidation, InvalidationAnswer, PageRequest, PageResponse } from '../../../devices/core/ats.js';
import type { TranslationCompletion } from '../../../devices/core/ats.js';
import { hex, MiB, offsetOf, PAGE_SIZE, pageOf, type Wide } from '../../../devices/core/bits.js';
import { createBoard } from '../../../devices/core/board.js';
import { DmaChannel } from '../../../devices/core/dma-channel.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import { bytesOf } from '../../../devices/core/layout.js';
import { Ram } from '../../../devices/core/ram.js';
import { State } from '../../../devices/core/state.js';
import type { CacheMode } from '../../common/cache.js';
import { Injector } from '../../common/injector.js';
import { Sanitizer } from '../../common/sanitizer.js';
import { vtdProperties } from '../properties.js';
import { RemappingUnit } from '../unit.js';

export const RAM_BYTES = 8 * MiB;
/** Within the host address width, with nothing there. */
export const NOWHERE = 0x7000_0000;
export const SID = 0x0108;
export const GCMD_BITS = { TE: 2 ** 31, SRTP: 2 ** 30, QIE: 2 ** 26, IRE: 2 ** 25, SIRTP: 2 ** 24, CFI: 2 ** 23 };

export interface Attributes {
  readonly sid?: number;
  readonly pasid?: number;
  readonly privileged?: boolean;
  readonly translated?: boolean;
}

/** Several numbers as one 64-bit word. */
export function word(...parts: Wide[]): bigint {
  return parts.reduce<bigint>((all, part) => all | BigInt(part), 0n);
}

export function at(value: Wide, shift: number): bigint {
  return BigInt(value) << BigInt(shift);
}

export class Bench {
  readonly board = createBoard();
  readonly memory = this.board.memory;
  readonly sanitizer = new Sanitizer('warn', this.board.clock);
  readonly injector = new Injector(0);
  readonly unit: RemappingUnit;
  readonly messages: { address: number; data: number }[] = [];
  readonly deviceInvalidations: (AtsInvalidation & { sid: number })[] = [];
  readonly responses: (PageResponse & { sid: number })[] = [];
  deviceAnswer: InvalidationAnswer = 'done';
  physicalFunction: number | undefined;
  readonly root: number;
  readonly status: number;
  queue = 0;
  private readonly ram = new Ram(RAM_BYTES);
  private stride = 16;
  private scalable = false;
  private nextPage = MiB;
  private readonly channel: DmaChannel;

  constructor(
    private readonly properties: object = {},
    private readonly cacheMode: CacheMode = 'faithful',
  ) {
    const { board, memory, sanitizer, injector } = this;
    memory.mapRam('RAM', 0, this.ram);
    memory.mapMmio('apic', 0xfee0_0000, MiB, board.interrupts.doorbell('apic', 0xfee0_0000));
    board.interrupts.listen({ message: (address, data) => this.messages.push({ address, data }) });
    const absent = (): never => {
      throw new Error('a remapping unit needs no other component');
    };
    const context = { ...board, id: 'vtd', base: 0, untranslated: memory, interrupt: absent, component: absent };
    this.unit = new RemappingUnit({ ...context, cacheMode, sanitizer, injector }, vtdProperties.parse(properties));
    this.unit.connect({
      invalidate: (sid, invalidation) => (this.deviceInvalidations.push({ sid, ...invalidation }), this.deviceAnswer),
      respond: (sid, response) => this.responses.push({ sid, ...response }),
      cacheGeneration: () => 1,
      physicalFunction: () => this.physicalFunction,
    });
    this.channel = new DmaChannel({ ...board, id: 'device' }, this.unit, () => undefined);
    this.root = this.allocate();
    this.status = this.allocate();
  }

  /** A new bench from a snapshot of this one. */
  clone(state = State.save(this)): Bench {
    const twin = new Bench(this.properties, this.cacheMode);
    State.restore(twin, state);
    const { deviceAnswer, physicalFunction, queue, stride, scalable, nextPage } = this;
    return Object.assign(twin, { deviceAnswer, physicalFunction, queue, stride, scalable, nextPage });
  }

  persist(state: State): void {
    const { unit, sanitizer, injector, ram, board } = this;
    for (const [name, part] of Object.entries({ unit, sanitizer, injector, ram, clock: board.clock }))
      state.child(name, part);
  }

  allocate(pages = 1): number {
    return (this.nextPage += pages * PAGE_SIZE) - pages * PAGE_SIZE;
  }

  get(address: number): bigint {
    return this.memory.read64(address);
  }

  put(address: number, ...words: Wide[]): void {
    words.forEach((value, index) => this.memory.write64(address + 8 * index, BigInt(value)));
  }

  /** Inverts one bit of a structure. */
  flip(address: number, position: number): void {
    const target = address + 8 * (position >> 6);
    this.put(target, this.get(target) ^ at(1, position & 63));
  }

  /** The bits of a structure that give a read this result when each is inverted alone. */
  bitsGiving(structure: number, width: number, address: Wide, result: string): number[] {
    return range(0, width - 1).filter((position) => {
      this.flip(structure, position);
      const outcome = this.read(address);
      this.flip(structure, position);
      return outcome === result;
    });
  }

  read32(offset: number): number {
    return this.unit.registers.read(offset, 4);
  }

  read64(offset: number): bigint {
    return this.unit.registers.read64(offset);
  }

  write32(offset: number, value: number): void {
    this.unit.registers.write(offset, 4, value);
  }

  write64(offset: number, ...parts: Wide[]): void {
    this.unit.registers.write64(offset, word(...parts));
  }

  command(name: keyof typeof GCMD_BITS, on = true): void {
    const state = this.read32(0x1c) & 0x96ff_ffff;
    this.write32(0x18, (on ? state | GCMD_BITS[name] : state & ~GCMD_BITS[name]) >>> 0);
  }

  /** Sets the root table in a mode, and enables translation. Scalable mode comes with its queue. */
  enable(mode: number): this {
    this.scalable = mode === 1;
    this.write64(0x20, this.root, mode << 10);
    this.command('SRTP');
    if (this.scalable) this.enableQueue(true);
    this.command('TE');
    return this;
  }

  enableQueue(wide: boolean): this {
    this.queue = this.allocate();
    this.stride = wide ? 32 : 16;
    this.write64(0x90, this.queue, Number(wide) << 11);
    this.command('QIE');
    return this;
  }

  /** Queues descriptors, each given as its doublewords. */
  enqueue(...descriptors: Wide[][]): void {
    let tail = this.read32(0x88);
    for (const words of descriptors) {
      this.put(this.queue + tail, ...[...words, 0, 0, 0].slice(0, this.stride / 8));
      tail = (tail + this.stride) % PAGE_SIZE;
    }
    this.write32(0x88, tail);
  }

  /** The same with a wait, and whether that has completed. */
  submit(...descriptors: Wide[][]): boolean {
    this.put(this.status, 0);
    this.enqueue(...descriptors, [0x1_0000_0025n, this.status]);
    return this.get(this.status) === 1n;
  }

  rootEntry(sid = SID): number {
    return this.root + 16 * (sid >> 8) + (this.scalable && sid & 0x80 ? 8 : 0);
  }

  /** The address of a context entry, with the table above it made as needed. So too for the next two. */
  contextEntry(sid = SID): number {
    return this.follow(this.rootEntry(sid), 1) + (this.scalable ? 32 * (sid & 0x7f) : 16 * (sid & 0xff));
  }

  /** A new context entry has DTE, PASIDE and PRE. */
  directoryEntry(pasid: number, sid = SID): number {
    return this.follow(this.contextEntry(sid), 0x1d) + 8 * (pasid >> 6);
  }

  pasidEntry(pasid: number, sid = SID): number {
    return this.follow(this.directoryEntry(pasid, sid), 1) + 64 * (pasid & 63);
  }

  /** Writes a leaf of either stage, and returns the addresses of all entries on its way. */
  map(table: number, input: Wide, leaf: Wide, { levels = 4, level = 1, flags = 7 } = {}): number[] {
    const path: number[] = [];
    for (let depth = levels; depth >= level; depth--) {
      const entry = table + 8 * Number((BigInt(input) >> BigInt(3 + 9 * depth)) & 511n);
      path.push(entry);
      if (depth === level) this.put(entry, leaf);
      else table = this.follow(entry, flags);
    }
    return path;
  }

  /** The physical address that an access reaches, or the reason that is recorded for it: `fault 0x05`. */
  read(address: Wide, attributes?: Attributes): number | string {
    return this.access(false, address, 0, attributes);
  }

  write(address: Wide, attributes?: Attributes, data = 0): number | string {
    return this.access(true, address, data, attributes);
  }

  /** An access that leaves its fault in the registers. */
  send(write: boolean, address: Wide, attributes: Attributes = {}, data: Uint8Array = new Uint8Array(4)): boolean {
    const { sid = SID, pasid = NO_PASID, privileged = false, translated = false } = attributes;
    const { channel } = this;
    Object.assign(channel, { pasid, privileged, translated });
    channel.request.streamId = sid;
    channel[write ? 'write' : 'read'](pageOf(address), offsetOf(address), data);
    this.board.clock.runDue();
    return channel.fault !== 'iommu';
  }

  /** The address at which the last access left the unit. */
  get reached(): bigint {
    return this.channel.request.address;
  }

  translate(address: Wide, write: boolean, attributes?: Attributes): TranslationCompletion {
    return this.unit.requestTranslation({ ...originOf(attributes), page: pageOf(address), write });
  }

  requestPage(address: Wide, request: Attributes & Partial<PageRequest> = {}): void {
    const defaults = { read: true, write: false, last: true, group: 0 };
    this.unit.requestPage({ ...originOf(request), page: pageOf(address), ...defaults, ...request });
  }

  /** Reads and clears the oldest fault record. */
  takeRecord(): [low: bigint, high: bigint] | undefined {
    const first = Number((this.read64(0x08) >> 24n) & 0x3ffn) * 16;
    const count = Number((this.read64(0x08) >> 40n) & 0xffn) + 1;
    for (let step = 0; step < count; step++) {
      const offset = first + 16 * (((this.read32(0x34) >> 8) + step) % count);
      const record: [bigint, bigint] = [this.read64(offset), this.read64(offset + 8)];
      if (record[1] >> 63n === 0n) continue;
      this.write32(offset + 12, 2 ** 31);
      return record;
    }
    return undefined;
  }

  takeFault(): string {
    const record = this.takeRecord();
    return record ? `fault ${hex((record[1] >> 32n) & 0xffn, 2)}` : 'unrecorded';
  }

  private access(write: boolean, address: Wide, data: number, attributes?: Attributes): number | string {
    if (!this.send(write, address, attributes, bytesOf(Uint32Array.of(data)))) return this.takeFault();
    return Number(this.reached);
  }

  private follow(entry: number, flags: number): number {
    if (this.get(entry) === 0n) this.put(entry, this.allocate() + flags);
    return Number(this.get(entry) & 0xffff_ffff_f000n);
  }
}

function originOf({ sid = SID, pasid = NO_PASID, privileged = false }: Attributes = {}): Omit<
  PageRequest,
  'page' | 'read' | 'write' | 'last' | 'group'
> {
  return { device: 'device', requester: sid, streamId: sid, pasid, privileged, execute: false };
}

export interface Fixture {
  readonly bench: Bench;
  /** The context entry in legacy mode, the PASID entry in scalable mode. */
  readonly entry: number;
  /** The roots of the two stages. */
  readonly first: number;
  readonly second: number;
}

/** Domain 5 with four levels, which allows a device TLB. */
export function legacyFixture(properties?: object, caches?: CacheMode): Fixture {
  const bench = new Bench(properties, caches).enable(0);
  const [entry, second] = [bench.contextEntry(), bench.allocate()];
  bench.put(entry, second + 0b0101, 0x502);
  return { bench, entry, first: 0, second };
}

export const PGTT = { first: 1, second: 2, nested: 3, passThrough: 4 };

/** Domain 5 with four levels, for RID_PASID 0. When nested, the second stage maps the first 2 MiB one to one. */
export function scalableFixture(type: keyof typeof PGTT, properties?: object, caches?: CacheMode): Fixture {
  const bench = new Bench(properties, caches).enable(1);
  const [entry, first, second] = [bench.pasidEntry(0), bench.allocate(), bench.allocate()];
  bench.put(entry, word(second, PGTT[type] << 6, 2 << 2, 1), word(5, 1 << 23), first);
  if (type === 'nested') bench.map(second, 0, 0x83, { level: 2, flags: 3 });
  return { bench, entry, first, second };
}

/** The whole numbers from `first` to `last`. */
export function range(first: number, last: number): number[] {
  return Array.from({ length: last + 1 - first }, (_, index) => first + index);
}
