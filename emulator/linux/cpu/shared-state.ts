/** The memory that we share with the plugin. plugin/shared.h declares the same layout, and says what each field means. */
import { closeSync, ftruncateSync } from 'node:fs';
import { KiB, MiB } from '../../../devices/core/bits.js';
import { LINE_SIZE } from '../../../devices/core/cpu-observer.js';
import { addon, checked, systemError } from '../../native/addon.js';

export const RING_EVENTS = 2 ** 16;
export const MAX_BLOCKS = 2 ** 20;
export const BARRIER_CLASSES = 8;
const MAX_PLACES = 2 ** 20;

/** Indexes of 32-bit words in the header. Each CPU has `barriersStride` of them from `barriers` on. */
export const HEADER = {
  head: 0,
  tail: 32,
  stop: 64,
  news: 96,
  sleepers: 97,
  placeCount: 128,
  blockCount: 129,
  barriers: 160,
  barriersStride: 32,
} as const;

export const EVENT_SIZE = 32;
/** Of a place, a block and a line. */
export const RECORD_SIZE = 16;

const RING = 64 * KiB;
const PLACES = RING + RING_EVENTS * EVENT_SIZE;
const BLOCKS = PLACES + MAX_PLACES * RECORD_SIZE;
const RAN = BLOCKS + MAX_BLOCKS * RECORD_SIZE;
const LINES = RAN + MAX_BLOCKS;
/** The lines of this much RAM are mapped together, when first needed. */
const RAM_PER_MAPPING = 1024 * MiB;

export interface RamRegion {
  readonly base: number;
  readonly size: number;
}

/** The file is sparse: what no CPU has touched costs nothing. */
export class SharedState {
  readonly fd: number;
  readonly header: Uint32Array;
  readonly ring: Buffer;
  readonly blocks: DataView;
  readonly ran: Buffer;
  private places: DataView;
  private readonly news: Uint8Array;
  private readonly lines = new Map<number, DataView>();
  private readonly buffers: ArrayBuffer[] = [];
  private readonly ramSize: number;

  /** @param regions In the order in which they lie in RAM's file. */
  constructor(private readonly regions: readonly RamRegion[]) {
    this.ramSize = regions.reduce((sum, { size }) => sum + size, 0);
    this.fd = checked(addon().memfd(), "cannot create the plugin's memory");
    ftruncateSync(this.fd, LINES + (this.ramSize / LINE_SIZE) * RECORD_SIZE);
    const buffer = this.map(0, LINES);
    this.header = new Uint32Array(buffer, 0, RING / 4);
    this.news = new Uint8Array(buffer, 4 * HEADER.news, 4);
    this.ring = Buffer.from(buffer, RING, PLACES - RING);
    this.places = new DataView(buffer, PLACES, BLOCKS - PLACES);
    this.blocks = new DataView(buffer, BLOCKS, RAN - BLOCKS);
    this.ran = Buffer.from(buffer, RAN, MAX_BLOCKS);
  }

  get closed(): boolean {
    return this.buffers.length === 0;
  }

  /** Where the record of the line with a physical address is, if that is in RAM. */
  line(address: number): { readonly view: DataView; readonly at: number } | undefined {
    let offset = 0;
    for (const { base, size } of this.closed ? [] : this.regions) {
      if (address >= base && address < base + size) {
        offset += address - base;
        const view = this.linesFrom(offset - (offset % RAM_PER_MAPPING));
        return { view, at: Math.floor((offset % RAM_PER_MAPPING) / LINE_SIZE) * RECORD_SIZE };
      }
      offset += size;
    }
    return undefined;
  }

  /** It goes on working after `close`. */
  addressesOf(place: number): bigint[] {
    const addresses = [];
    // A caller is numbered before what it calls, so this ends.
    for (let at = place, limit = this.places.byteLength / RECORD_SIZE; at > 0 && at < limit;) {
      addresses.push(this.places.getBigUint64(at * RECORD_SIZE, true));
      [limit, at] = [at, this.places.getUint32(at * RECORD_SIZE + 8, true)];
    }
    return addresses;
  }

  /** Wakes the CPUs that wait for `tail` or `stop`. */
  announce(): void {
    Atomics.add(this.header, HEADER.news, 1);
    if (Atomics.load(this.header, HEADER.sleepers) > 0) addon().wakeFutex(this.news, 0, 4);
  }

  close(): void {
    const used = Atomics.load(this.header, HEADER.placeCount) * RECORD_SIZE;
    this.places = new DataView(this.buffers[0].slice(PLACES, PLACES + used));
    for (const buffer of this.buffers.splice(0)) addon().unmap(buffer);
    closeSync(this.fd);
  }

  private linesFrom(ramOffset: number): DataView {
    let view = this.lines.get(ramOffset);
    if (!view) {
      const [offset, size] = [ramOffset, Math.min(RAM_PER_MAPPING, this.ramSize - ramOffset)];
      view = new DataView(this.map(LINES + (offset / LINE_SIZE) * RECORD_SIZE, (size / LINE_SIZE) * RECORD_SIZE));
      this.lines.set(ramOffset, view);
    }
    return view;
  }

  private map(offset: number, size: number): ArrayBuffer {
    const buffer = addon().map(this.fd, offset, size);
    if (typeof buffer === 'number') throw systemError(buffer, "cannot map the plugin's memory");
    this.buffers.push(buffer);
    return buffer;
  }
}
