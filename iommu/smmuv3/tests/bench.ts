/**
 * An SMMU on a bare board, for tests. Offsets and bit positions are spelled out from the specification and not taken
 * from the model's layouts, so that a wrong layout cannot agree with itself.
 */
import type { AtsInvalidation, InvalidationAnswer, PageResponse } from '../../../devices/core/ats.js';
import { offsetOf, pageOf, type Wide } from '../../../devices/core/bits.js';
import { createBoard } from '../../../devices/core/board.js';
import { DmaChannel } from '../../../devices/core/dma-channel.js';
import { NO_PASID, type DmaStatus } from '../../../devices/core/dma.js';
import { Ram } from '../../../devices/core/ram.js';
import { State, type StoredRecord } from '../../../devices/core/state.js';
import type { CacheMode } from '../../common/cache.js';
import type { Probe, Walk } from '../../common/explanation.js';
import { Injector } from '../../common/injector.js';
import { Sanitizer } from '../../common/sanitizer.js';
import { smmuProperties } from '../properties.js';
import { SmmuUnit } from '../unit.js';

export const RAM = 0x4000_0000;
/** Data lies in the upper half of RAM, and tables in the lower. */
export const DATA = 0x6000_0000;
export const NOWHERE = 0x1000_0000;
export const DOORBELL = 0x0802_0040;
export const SID = 8;

// prettier-ignore
export const REG = {
  IDR0: 0x00, IDR1: 0x04, IDR3: 0x0c, IDR5: 0x14, IIDR: 0x18, AIDR: 0x1c, CR0: 0x20, CR0ACK: 0x24, CR1: 0x28, CR2: 0x2c,
  GBPA: 0x44, IRQ_CTRL: 0x50, IRQ_CTRLACK: 0x54, GERROR: 0x60, GERRORN: 0x64, GERROR_IRQ_CFG0: 0x68,
  STRTAB_BASE: 0x80, STRTAB_BASE_CFG: 0x88, CMDQ_BASE: 0x90, CMDQ_PROD: 0x98, CMDQ_CONS: 0x9c,
  EVENTQ_BASE: 0xa0, EVENTQ_PROD: 0x100a8, EVENTQ_CONS: 0x100ac, EVENTQ_IRQ_CFG0: 0xb0, EVENTQ_IRQ_CFG1: 0xb8,
  PRIQ_BASE: 0xc0, PRIQ_PROD: 0x100c8, PRIQ_CONS: 0x100cc, PRIQ_IRQ_CFG2: 0xdc,
};

/** Bits of a doubleword. */
export const at = (value: Wide, shift = 0): bigint => BigInt(value) << BigInt(shift);

/** Attributes of a leaf: AF, inner shareable and, at stage 1, nG and open to unprivileged reads and writes. */
export const S1_RW = 0xf40n;
export const S1_RO = 0xfc0n;
export const S2_RW = 0x7fcn;
export const S2_RO = 0x77cn;
export const SYNC: Command = [0x46n, 0n];

export type Command = readonly [bigint, bigint];

export interface Access {
  readonly sid?: number;
  readonly pasid?: number;
  readonly write?: boolean;
  readonly privileged?: boolean;
  readonly execute?: boolean;
  readonly translated?: boolean;
}

/** A VMSAv8-64 table. `granule` and `bits` are powers of two. */
export class Tables {
  readonly root: number;

  constructor(
    private readonly bench: Bench,
    readonly granule = 12,
    readonly bits = 48,
    readonly start = 4 - Math.ceil((bits - granule) / (granule - 3)),
  ) {
    this.root = bench.allocate(8 * 2 ** (bits - this.shift(start)));
  }

  shift(level: number): number {
    return this.granule + (3 - level) * (this.granule - 3);
  }

  /** The address of the descriptor for an input address. It makes the tables above it. */
  slot(input: Wide, level = 3): number {
    const address = BigInt.asUintN(this.bits, BigInt(input));
    let table = this.root;
    for (let above = this.start; ; above++) {
      const index = address >> BigInt(this.shift(above));
      const slot = table + 8 * Number(above === this.start ? index : BigInt.asUintN(this.granule - 3, index));
      if (above === level) return slot;
      if (this.bench.peek(slot) === 0n) this.bench.poke(slot, at(this.bench.allocate(2 ** this.granule)) | 3n);
      table = Number(this.bench.peek(slot) & 0xffff_ffff_f000n);
    }
  }

  /** Returns the address of the descriptor. */
  map(input: Wide, output: Wide, attributes: bigint, level = 3): number {
    const slot = this.slot(input, level);
    this.bench.poke(slot, at(output) | attributes | (level === 3 ? 3n : 1n));
    return slot;
  }

  /** The first two doublewords of a CD: valid, AArch64, 48-bit IPS, write-back walks, recording and aborting, no TTB1. */
  cd(asid = 1): bigint[] {
    const tg0 = { 12: 0, 14: 2, 16: 1 }[this.granule] ?? 3;
    return [at(asid, 48) | 0x6205_c000_3500n | at(tg0, 6) | at(64 - this.bits), at(this.root)];
  }

  /** The last two doublewords of an STE: AArch64, 48-bit S2PS, write-back walks, recording. */
  stage2(vmid = 1): bigint[] {
    const [tg, sl0] = this.granule === 12 ? [0, (6 - this.start) % 4] : [this.granule === 14 ? 2 : 1, 3 - this.start];
    return [0x040d_3500_0000_0000n | at(tg, 46) | at(sl0, 38) | at(64 - this.bits, 32) | at(vmid), at(this.root)];
  }
}

export class Bench {
  readonly board = createBoard();
  readonly sanitizer: Sanitizer;
  readonly injector = new Injector(0);
  readonly smmu: SmmuUnit;
  /** The names of the wires that pulsed, and the data of the MSIs. */
  readonly interrupts: (string | number)[] = [];
  readonly settled: DmaStatus[] = [];
  readonly invalidations: ({ streamId: number } & AtsInvalidation)[] = [];
  readonly responses: ({ streamId: number } & PageResponse)[] = [];
  answer: InvalidationAnswer = 'done';
  /** What the last access read, or wrote. */
  data = new Uint8Array(4);
  /** The names of the faults, recorded or not. */
  readonly refusals: string[] = [];
  private readonly ram = new Ram(2 ** 30, { chunkSize: 2 ** 16 });
  private stalled: DmaChannel[] = [];
  private next = RAM;
  readonly streamTable = this.allocate(0x4000);
  readonly cmdq = this.allocate(0x1000);
  readonly eventq = this.allocate(0x1000);
  readonly priq = this.allocate(0x1000);

  constructor(
    private readonly properties: object = {},
    private readonly cacheMode: CacheMode = 'faithful',
    sanitize = false,
  ) {
    const { board } = this;
    board.memory.mapRam('ram', RAM, this.ram);
    board.memory.mapMmio('msi', DOORBELL, 4, board.interrupts.doorbell('msi', DOORBELL));
    board.interrupts.listen({
      line: ({ name, level }) => level && this.interrupts.push(name),
      message: (_, data) => this.interrupts.push(data),
    });
    board.trace.fault.events.subscribe(({ name }) => this.refusals.push(name));
    this.sanitizer = new Sanitizer(sanitize ? 'warn' : 'off', board.clock);
    this.smmu = new SmmuUnit(
      {
        ...board,
        id: 'smmu',
        base: 0,
        cacheMode,
        sanitizer: this.sanitizer,
        injector: this.injector,
        untranslated: board.memory,
        interrupt: (name, trigger) => board.interrupts.wire('smmu', name, 0, trigger),
        component: () => {
          throw new Error('the bench has no other component');
        },
      },
      smmuProperties.parse(properties),
    );
    this.smmu.connect({
      invalidate: (streamId, invalidation) => (this.invalidations.push({ streamId, ...invalidation }), this.answer),
      respond: (streamId, response) => this.responses.push({ streamId, ...response }),
      cacheGeneration: () => 1,
    });
  }

  /** Sets up a linear table of 256 streams and the three queues, applies `changes`, and enables everything. */
  start(changes: Partial<Record<keyof typeof REG, Wide>> = {}): this {
    const idr0 = this.get('IDR0');
    const [ats, pri] = [idr0 & (1 << 10), idr0 & (1 << 16)];
    const { CR0 = 0x0d | (ats && 0x10) | (pri && 0x02), ...settings } = {
      CR1: 0xd75,
      CR2: 2,
      STRTAB_BASE: this.streamTable,
      STRTAB_BASE_CFG: 8,
      CMDQ_BASE: this.cmdq + 8,
      EVENTQ_BASE: this.eventq + 7,
      ...(pri && { PRIQ_BASE: this.priq + 8 }),
      IRQ_CTRL: pri ? 7 : 5,
      ...changes,
    };
    const { IRQ_CTRL, ...others } = settings;
    for (const [name, value] of Object.entries(others)) this.set(name as keyof typeof REG, value);
    this.set('IRQ_CTRL', IRQ_CTRL);
    this.set('CR0', Number(CR0) & ~1);
    this.run([0x04n, 31n], [0x30n, 0n], ...(idr0 & (1 << 9) ? [[0x20n, 0n] as const] : []));
    this.set('CR0', CR0);
    return this;
  }

  get(name: keyof typeof REG): number {
    return this.smmu.registers.read(REG[name], 4);
  }

  set(name: keyof typeof REG, value: Wide): void {
    if (/BASE$|CFG0$/.test(name)) this.smmu.registers.write64?.(REG[name], BigInt(value));
    else this.smmu.registers.write(REG[name], 4, Number(value) >>> 0);
    this.board.clock.runDue();
  }

  allocate(bytes: number): number {
    const size = Math.max(bytes, 0x1000);
    const address = Math.ceil(this.next / size) * size;
    this.next = address + size;
    return address;
  }

  peek(address: number): bigint {
    return this.board.memory.read64(address);
  }

  poke(address: number, ...doublewords: bigint[]): number {
    doublewords.forEach((value, index) => this.board.memory.write64(address + 8 * index, value));
    return address;
  }

  /** Sets and clears bits of a doubleword in memory. */
  change(address: number, set: bigint, clear = 0n): void {
    this.poke(address, (this.peek(address) & ~clear) | set);
  }

  ste(sid: number, ...doublewords: bigint[]): number {
    return this.poke(this.streamTable + 64 * sid, ...doublewords);
  }

  /** A stream with one CD. */
  stage1(
    tables = new Tables(this),
    { sid = SID, asid = 1, vmid = 0 } = {},
  ): { tables: Tables; cd: number; ste: number } {
    const cd = this.poke(this.allocate(64), ...tables.cd(asid));
    return { tables, cd, ste: this.ste(sid, at(cd) | 0xbn, 0xd4n, at(vmid)) };
  }

  stage2(tables = new Tables(this), { sid = SID, vmid = 1 } = {}): { tables: Tables; ste: number } {
    return { tables, ste: this.ste(sid, 0xdn, 0n, ...tables.stage2(vmid)) };
  }

  /** Both stages. Stage 2 maps the lower half of RAM, where the tables are, one to one in pages as they are made. */
  nested(): {
    s1: Tables;
    s2: Tables;
    cd: number;
    ste: number;
    map(input: Wide, ipa: Wide, attributes: bigint): number;
  } {
    const s2 = new Tables(this);
    const from = this.next;
    const { tables: s1, cd } = this.stage1();
    const ste = this.ste(SID, at(cd) | 0xfn, 0xd4n, ...s2.stage2());
    const map = (input: Wide, ipa: Wide, attributes: bigint): number => {
      const slot = s1.map(input, ipa, attributes);
      for (let page = from; page < this.next; page += 0x1000) if (!this.peek(s2.slot(page))) s2.map(page, page, S2_RW);
      return slot;
    };
    return { s1, s2, cd, ste, map };
  }

  /** Queues commands, with no CMD_SYNC. */
  submit(...commands: Command[]): void {
    const size = 2 ** (this.get('CMDQ_BASE') & 31);
    let index = this.get('CMDQ_PROD');
    for (const command of commands) this.poke(this.cmdq + 16 * (index++ % size), ...command);
    this.set('CMDQ_PROD', index % (2 * size));
  }

  run(...commands: Command[]): void {
    this.submit(...commands, SYNC);
  }

  /** CMDQ_CONS.ERR, while the error is active. */
  get commandError(): number {
    return (this.get('GERROR') ^ this.get('GERRORN')) & 1 ? this.get('CMDQ_CONS') >>> 24 : 0;
  }

  /** Takes the entries of the event queue, as doublewords. */
  events(): bigint[][] {
    return this.take('EVENTQ', this.eventq, 4);
  }

  pageRequests(): bigint[][] {
    return this.take('PRIQ', this.priq, 2);
  }

  /** The physical address that an access of four bytes went to, or how else it ended. */
  dma(address: Wide, { sid = SID, pasid = NO_PASID, write = false, ...flags }: Access = {}): number | string {
    const before = this.refusals.length;
    const channel = this.channel();
    Object.assign(channel, { pasid, ...flags });
    channel.request.streamId = sid;
    this.data = Uint8Array.of(1, 2, 3, 4);
    const status = channel[write ? 'write' : 'read'](pageOf(address), offsetOf(address), this.data);
    if (status === 'pending') this.stalled.push(channel);
    if (this.refusals.length === before) return Number(channel.request.address);
    return { done: 'razwi', pending: 'stalled', faulted: 'abort' }[status];
  }

  /** The type of the one event that an access causes: 0 if it passes, and -1 if it ends in silence. */
  eventOf(address: Wide, access?: Access): number {
    const outcome = this.dma(address, access);
    const events = this.events();
    if (events.length > (typeof outcome === 'number' ? 0 : 1))
      throw new Error(`${events.length} events for one access`);
    return typeof outcome === 'number' ? 0 : events.length === 0 ? -1 : Number(events[0][0] & 0xffn);
  }

  explain(address: Wide, { sid = SID, translated, ...flags }: Access & Pick<Probe, 'ats'> = {}): Walk {
    const plain = { pasid: NO_PASID, write: false, privileged: false, execute: false };
    const ats = translated ? 'translated' : undefined;
    const place = { streamId: sid, page: pageOf(address), offset: offsetOf(address) };
    return this.smmu.inspect().explain({ ...plain, ...place, ats, ...flags });
  }

  persist(state: State): void {
    const { memory, interrupts, pending, clock } = this.board;
    const { ram, smmu, injector, sanitizer } = this;
    const busy = this.stalled.filter((channel) => channel.busy);
    this.stalled = state.list('channels', busy, 1000, (each, channel = this.channel()) => {
      channel.persist(each, each.bytes('buffer', channel.request.data, 4));
      return channel;
    });
    for (const [name, part] of Object.entries({ ram, smmu, injector, sanitizer, memory, interrupts, pending, clock }))
      state.child(name, part);
  }

  /** Another bench, restored from a snapshot of this one. */
  copy(record: StoredRecord = State.save(this)): Bench {
    const copy = new Bench(this.properties, this.cacheMode, this.sanitizer.enabled);
    State.restore(copy, record);
    copy.answer = this.answer;
    copy.next = this.next;
    return copy;
  }

  private channel(): DmaChannel {
    return new DmaChannel({ ...this.board, id: 'device' }, this.smmu, (status) => this.settled.push(status));
  }

  private take(queue: 'EVENTQ' | 'PRIQ', base: number, doublewords: number): bigint[][] {
    const size = 2 ** (this.get(`${queue}_BASE`) & 31);
    const produced = this.get(`${queue}_PROD`);
    const entries: bigint[][] = [];
    for (
      let index = this.get(`${queue}_CONS`) % (2 * size);
      index !== produced % (2 * size);
      index = (index + 1) % (2 * size)
    ) {
      const entry = base + 8 * doublewords * (index % size);
      entries.push(Array.from({ length: doublewords }, (_, word) => this.peek(entry + 8 * word)));
    }
    this.set(`${queue}_CONS`, produced);
    return entries;
  }
}
