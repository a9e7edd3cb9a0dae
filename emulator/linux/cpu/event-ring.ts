/**
 * Feeds the tracker from the plugin's ring. Events are numbered, and a line's record has the number that the next event
 * had when it was last stored to. That tells whether the record is still as it was at the present event, or has run
 * ahead. The plugin's counters have 32 bits and wrap; ours do not.
 */
import {
  BLIND,
  type CpuSight,
  Domain,
  type Line,
  MAX_CPUS,
  NO_PLACE,
  type Place,
} from '../../../devices/core/cpu-observer.js';
import type { CpuSource, CpuTracker } from '../../../devices/core/cpu-tracker.js';
import type { Attention } from '../../../devices/core/watched-page.js';
import { BARRIER_CLASSES, EVENT_SIZE, HEADER, RING_EVENTS, type SharedState } from './shared-state.js';

const EVENT = { store: 0, clean: 1, cleanAll: 2, barrier: 3, registerWrite: 4 } as const;
const FLAG = { release: 1, uncached: 2, atomic: 4, continues: 8, awaited: 16 } as const;
/** Offsets in a line's record, and the bits of its state. */
const LINE = { place: 0, nextEvent: 4, epoch: 8, cleanedAfter: 12, state: 14, watch: 15 } as const;
const STATE = { cpu: 7, stored: 8, dirty: 16, cleaned: 32 } as const;
const DOMAINS = [Domain.nonShareable, Domain.inner, Domain.outer, Domain.system];
const UNTOUCHED: Line = { dirty: false };

export interface RingListener {
  /** Makes a register write, by calling `asCpu` with the access itself. The CPU waits until this returns. */
  write(address: number, bytes: Buffer, asCpu: (access: () => void) => void): void;
  /** Hears of a watcher that throws. */
  onError(error: unknown): void;
}

export class EventRing implements CpuSource {
  /** How many register writes have been made. */
  writes = 0;
  private taken = 0;
  /** A store is in the future if the next event then had a number above this. */
  private horizon = 0;
  /** The same for the last clean of a whole cache. */
  private cleanedAll = -1;
  private draining = false;
  /** By CPU and class: the epoch that the last barrier began, of those that have been told. */
  private readonly began = new Float64Array(MAX_CPUS * BARRIER_CLASSES);
  /** Each CPU's epoch, as the plugin had it when its barriers were last looked at. */
  private readonly lookedAt = new Uint32Array(MAX_CPUS);

  constructor(
    private readonly sight: CpuSight,
    private readonly state: SharedState,
    private readonly tracker: CpuTracker,
    private readonly listener: RingListener,
  ) {}

  get sees(): CpuSight {
    return this.state.closed ? BLIND : this.sight;
  }

  drain(): void {
    if (this.draining || this.state.closed) return;
    this.draining = true;
    try {
      const head = this.head();
      if (this.taken < head) this.takeUpTo(head);
      this.catchUpWithBarriers();
    } finally {
      this.draining = false;
    }
  }

  still(copy: (nextEvent: () => number) => void): void {
    const { state } = this;
    Atomics.add(state.header, HEADER.stop, 1);
    try {
      copy(() => this.head());
    } finally {
      Atomics.sub(state.header, HEADER.stop, 1);
      state.announce();
    }
  }

  attend(address: number, attention: Attention): void {
    const record = this.state.line(address);
    record?.view.setUint8(record.at + LINE.watch, attention);
  }

  line(address: number): Line | undefined {
    const record = this.state.line(address);
    if (!record) return undefined;
    const { view, at } = record;
    const state = view.getUint8(at + LINE.state);
    if (!(state & STATE.stored)) return UNTOUCHED;
    const cpu = state & STATE.cpu;
    const place = view.getUint32(at + LINE.place, true);
    const wrappedEpoch = view.getUint32(at + LINE.epoch, true);
    const cleanedAfter = view.getUint16(at + LINE.cleanedAfter, true);
    const nextEvent = past(view.getUint32(at + LINE.nextEvent, true), this.head());
    if (nextEvent > this.horizon) return undefined;

    const epoch = past(wrappedEpoch, near(this.liveEpoch(cpu), this.tracker.epochOf(cpu)));
    return {
      dirty: (state & STATE.dirty) !== 0 && nextEvent > this.cleanedAll,
      store: { cpu, place, epoch },
      clean: state & STATE.cleaned ? { cpu, place: NO_PLACE, epoch: epoch + cleanedAfter } : undefined,
    };
  }

  addressesOf(place: Place): readonly bigint[] {
    return this.state.addressesOf(place);
  }

  private head(): number {
    return near(Atomics.load(this.state.header, HEADER.head), this.taken);
  }

  private liveEpoch(cpu: number): number {
    return Atomics.load(this.state.header, HEADER.barriers + cpu * HEADER.barriersStride);
  }

  private takeUpTo(head: number): void {
    const { state } = this;
    while (this.taken < head) {
      const at = (this.taken % RING_EVENTS) * EVENT_SIZE;
      this.tracker.event = this.horizon = this.taken;
      try {
        this.tell(at);
      } catch (error) {
        this.listener.onError(error);
      }
      if (state.closed) return;
      if (++this.taken < head && !(state.ring[at + 1] & FLAG.awaited)) continue;
      Atomics.store(state.header, HEADER.tail, this.taken);
      state.announce();
    }
  }

  private tell(at: number): void {
    const { tracker } = this;
    const { ring } = this.state;
    const [kind, cpu, flags, size] = [ring[at] & 15, ring[at] >>> 4, ring[at + 1], ring[at + 2]];
    const place = ring.readUInt32LE(at + 4);
    const address = ring.readUInt32LE(at + 8) + ring.readUInt32LE(at + 12) * 2 ** 32;
    if (kind === EVENT.barrier) return this.tellBarrier(cpu, size, address, place);
    if (kind === EVENT.clean) return tracker.tellClean(cpu, place, address);
    if (kind === EVENT.cleanAll) {
      this.cleanedAll = this.taken;
      return tracker.tellCleanOfAll(cpu, place);
    }

    const bytes = ring.subarray(at + 16, at + 16 + size);
    const release = (flags & FLAG.release) !== 0;
    if (kind === EVENT.registerWrite) {
      this.writes++;
      return this.listener.write(address, bytes, (access) => tracker.tellRegisterWrite(cpu, place, release, access));
    }
    tracker.tellStore({
      cpu,
      place,
      address,
      bytes,
      release,
      unit: ring[at + 3],
      uncached: (flags & FLAG.uncached) !== 0,
      atomic: (flags & FLAG.atomic) !== 0,
      continues: (flags & FLAG.continues) !== 0,
    });
  }

  private tellBarrier(cpu: number, kindAndDomain: number, wrappedEpoch: number, place: Place): void {
    const epoch = near(wrappedEpoch, this.tracker.epochOf(cpu));
    const index = cpu * BARRIER_CLASSES + kindAndDomain;
    if (epoch <= this.began[index]) return;
    this.began[index] = epoch;
    const kind = kindAndDomain < DOMAINS.length ? 'order' : 'complete';
    this.tracker.tellBarrier({ cpu, place, epoch, kind, domain: DOMAINS[kindAndDomain % DOMAINS.length] });
  }

  /** Barriers reach the ring only ahead of another event. While it is empty, they can be read where the CPUs note them. */
  private catchUpWithBarriers(): void {
    const { header, closed } = this.state;
    for (let cpu = 0; cpu < MAX_CPUS && !closed; cpu++) {
      const epoch = this.liveEpoch(cpu);
      if (epoch === this.lookedAt[cpu]) continue;
      const first = HEADER.barriers + cpu * HEADER.barriersStride + 1;
      const news = [];
      for (let index = 0; index < BARRIER_CLASSES; index++) {
        const began = header[first + index];
        if (began !== this.began[cpu * BARRIER_CLASSES + index] >>> 0) news.push({ index, began });
      }
      if (this.head() !== this.taken) return;
      this.lookedAt[cpu] = epoch;
      for (const { index, began } of news.sort((a, b) => (a.began - b.began) | 0)) {
        this.tellBarrier(cpu, index, began, header[first + BARRIER_CLASSES + index]);
      }
    }
    if (!closed && this.head() === this.taken) this.horizon = this.taken;
  }
}

/** The count that is nearest to a known one, of those that a 32-bit counter may stand for. */
function near(wrapped: number, known: number): number {
  return known + ((wrapped - known) | 0);
}

/** The latest such count that is not after `now`. */
function past(wrapped: number, now: number): number {
  return now - ((now - wrapped) >>> 0);
}
