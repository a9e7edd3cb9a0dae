/**
 * The one implementation of `CpuObserver`. A source, which stands for the CPUs, feeds it their events in order. It keeps
 * a copy of each watched line and applies the events to that, which gives a store's old bytes and lets every question be
 * answered as of the present event. Only the past of a line that is not watched comes from the source.
 */
import { alignDown, MiB, PAGE_SIZE } from './bits.js';
import {
  type Barrier,
  type BarrierKind,
  BLIND,
  type CpuAction,
  type CpuObserver,
  type CpuSight,
  Domain,
  type Line,
  LINE_SIZE,
  MAX_CPUS,
  NO_PLACE,
  type Place,
  type RegisterWrite,
  type Watch,
  type Watcher,
} from './cpu-observer.js';
import { Attention, LINES_PER_PAGE, WatchedPage, type WatchedRange } from './watched-page.js';

const MAX_WATCHED_PAGES = (128 * MiB) / PAGE_SIZE;
const DOMAINS = Domain.system + 1;

export interface CpuSource {
  readonly sees: CpuSight;
  /** The largest range that it will watch. */
  readonly maxWatchBytes?: number;
  /** Feeds the tracker what has happened so far. */
  drain(): void;
  /** Runs `copy` while no CPU gets past a store. Its argument is the number that the next event will have. */
  still(copy: (nextEvent: () => number) => void): void;
  attend(lineAddress: number, attention: Attention): void;
  /** Undefined if the line has been stored to since the present event. */
  line(address: number): Line | undefined;
  addressesOf(place: Place): readonly bigint[];
}

/** What one instruction stored within one line. */
export interface StoredBytes {
  readonly cpu: number;
  readonly place: Place;
  readonly address: number;
  readonly bytes: Uint8Array;
  /** The most bytes that are stored in one piece. */
  readonly unit: number;
  readonly release: boolean;
  readonly uncached: boolean;
  readonly atomic: boolean;
  readonly continues: boolean;
}

interface Memory {
  find(address: number, length: number): { readonly ram: unknown } | undefined;
  readWords(address: number, words: Uint32Array): boolean;
}

export class CpuTracker implements CpuObserver {
  access: RegisterWrite | undefined;
  /** The number of the event that is being told, for a source that numbers them. */
  event = 0;
  private source: CpuSource | undefined;
  private readonly pages = new Map<number, WatchedPage>();
  private readonly epochs = new Array<number>(MAX_CPUS).fill(0);
  /** For each kind, by CPU and domain: the epoch that the last such barrier began. */
  private readonly barriers = {
    order: new Float64Array(MAX_CPUS * DOMAINS),
    complete: new Float64Array(MAX_CPUS * DOMAINS),
  };
  private readonly barrierListeners = new Set<(barrier: Barrier) => void>();

  constructor(private readonly memory: Memory) {}

  get sees(): CpuSight {
    return this.source?.sees ?? BLIND;
  }

  /** Replaces the source, which ends every watch. */
  attach(source: CpuSource | undefined): void {
    for (const page of this.pages.values()) for (const range of page.ranges) range.ended = true;
    this.pages.clear();
    for (const counts of [this.epochs, this.barriers.order, this.barriers.complete]) counts.fill(0);
    this.event = 0;
    this.source = source;
  }

  /** Tells all that has happened so far. It is for whoever drives the machine, and never for a model. */
  drain(): void {
    this.source?.drain();
  }

  watch(address: number, size: number, watcher: Watcher): Watch | undefined {
    const { source, pages } = this;
    if (!source?.sees.stores || size <= 0 || !this.memory.find(address, size)?.ram) return undefined;
    if (size > (source.maxWatchBytes ?? size)) return undefined;
    const range: WatchedRange = { start: address, end: address + size, watcher, ended: false };
    const first = alignDown(address, PAGE_SIZE);
    if (pages.size + (range.end - first) / PAGE_SIZE > MAX_WATCHED_PAGES) return undefined;

    const own: WatchedPage[] = [];
    for (let base = first; base < range.end; base += PAGE_SIZE) {
      const page = pages.get(base) ?? new WatchedPage(base);
      pages.set(base, page);
      page.ranges = [...page.ranges, range];
      own.push(page);
    }
    let exact = true;
    source.still((nextEvent) => {
      for (const page of own) exact = this.copyIn(source, page, this.attend(source, page), nextEvent) && exact;
    });
    return { exact, end: () => this.end(source, range, own) };
  }

  read(address: number, words: Uint32Array): boolean {
    return this.copyOut(address, words, false);
  }

  readCleaned(address: number, words: Uint32Array): boolean {
    return this.copyOut(address, words, true);
  }

  line(address: number): Line | undefined {
    const page = this.pageOf(address);
    return page ? page.lines[lineOf(address)] : this.source?.line(address);
  }

  placeOf(address: number): Place {
    return this.pageOf(address)?.places[(address % PAGE_SIZE) >>> 2] ?? this.line(address)?.store?.place ?? NO_PLACE;
  }

  barrierAfter({ cpu, epoch }: CpuAction, kind: BarrierKind = 'order'): Domain {
    let domain: number = Domain.system;
    while (domain > Domain.none && this.barriers[kind][cpu * DOMAINS + domain] <= epoch) domain--;
    return domain as Domain;
  }

  onBarrier(listener: (barrier: Barrier) => void): () => void {
    this.barrierListeners.add(listener);
    return () => void this.barrierListeners.delete(listener);
  }

  addressesOf(place: Place): readonly bigint[] {
    return this.source?.addressesOf(place) ?? [];
  }

  /** The epoch that a CPU is in, as of the present event. */
  epochOf(cpu: number): number {
    return this.epochs[cpu];
  }

  /** Cuts the bytes into their units of atomicity, and tells each. */
  tellStore(stored: StoredBytes): void {
    const { cpu, place, bytes, release, uncached } = stored;
    const epoch = this.epochs[cpu];
    for (let done = 0, size; done < bytes.length; done += size) {
      const address = stored.address + done;
      const page = this.listening(address);
      if (!page) return;
      const offset = address - page.base;
      for (size = stored.unit; offset % size !== 0 || done + size > bytes.length;) size >>>= 1;
      const before = new Uint8Array(size);
      const after = new Uint8Array(size);
      let changed = 0;
      for (let i = 0; i < size; i++) changed |= (before[i] = page.bytes[offset + i]) ^ (after[i] = bytes[done + i]);
      if (stored.atomic && !changed) continue;
      const continues = stored.continues || done > 0;
      const store = { cpu, place, epoch, address, size, before, after, release, uncached, continues };
      page.store(store, this.sees.cleans && !uncached);
    }
  }

  tellClean(cpu: number, place: Place, lineAddress: number): void {
    this.listening(lineAddress)?.clean({ cpu, place, epoch: this.epochs[cpu], address: lineAddress });
  }

  /** A CPU has cleaned its whole cache. */
  tellCleanOfAll(cpu: number, place: Place): void {
    for (const { base, lines } of [...this.pages.values()]) {
      lines.forEach((line, index) => {
        if (line?.dirty) this.tellClean(cpu, place, base + index * LINE_SIZE);
      });
    }
  }

  /** Its `epoch` is the one that it begins. */
  tellBarrier(barrier: Barrier): void {
    const { cpu, epoch, kind, domain } = barrier;
    const at = cpu * DOMAINS + domain;
    this.epochs[cpu] = Math.max(this.epochs[cpu], epoch);
    this.barriers.order[at] = Math.max(this.barriers.order[at], epoch);
    if (kind === 'complete') this.barriers.complete[at] = epoch;
    for (const listener of this.barrierListeners) listener(barrier);
  }

  /** Runs `write`, which makes a register write on behalf of a CPU. */
  tellRegisterWrite(cpu: number, place: Place, release: boolean, write: () => void): void {
    this.access = { cpu, place, epoch: this.epochs[cpu], release };
    try {
      write();
    } finally {
      this.access = undefined;
    }
  }

  /** Hardware has itself changed these bits of a word, as an IOMMU does to mark a page dirty. Nobody is told. */
  hardwareWrote(address: number, value: number, mask = ~0): void {
    const page = this.pages.size > 0 ? this.pageOf(address) : undefined;
    if (!page) return;
    const word = (address - page.base) / 4;
    page.words[word] = (page.words[word] & ~mask) | (value & mask);
  }

  /** Reads a watched line from RAM again. Nobody is told. It is for a source that RAM is never ahead of. */
  copyAgain(lineAddress: number): void {
    const first = (lineAddress % PAGE_SIZE) / 4;
    const words = this.pageOf(lineAddress)?.words.subarray(first, first + LINE_SIZE / 4);
    if (words) this.memory.readWords(lineAddress, words);
  }

  /** The page of a line that is watched. */
  private pageOf(address: number): WatchedPage | undefined {
    const page = this.pages.get(alignDown(address, PAGE_SIZE));
    return page?.attention[lineOf(address)] ? page : undefined;
  }

  /** The same, unless its copy was made after the present event. */
  private listening(address: number): WatchedPage | undefined {
    const page = this.pageOf(address);
    return page && page.since[lineOf(address)] <= this.event ? page : undefined;
  }

  /** Brings the source up to date with a page's ranges, and returns the lines that were not watched before. */
  private attend(source: CpuSource, page: WatchedPage): number[] {
    const wanted = page.wanted();
    const added = [];
    for (let line = 0; line < LINES_PER_PAGE; line++) {
      if (wanted[line] === page.attention[line]) continue;
      if (page.attention[line] === Attention.none) added.push(line);
      page.attention[line] = wanted[line];
      source.attend(page.base + line * LINE_SIZE, wanted[line] as Attention);
    }
    return added;
  }

  /** Returns whether all of the lines are as they were at the present event. */
  private copyIn(source: CpuSource, page: WatchedPage, lines: number[], nextEvent: () => number): boolean {
    const pasts = lines.map((line) => source.line(page.base + line * LINE_SIZE));
    for (let first = 0, end = 1; first < lines.length; first = end++) {
      while (lines[end] === lines[end - 1] + 1) end++;
      const [from, to] = [lines[first] * LINE_SIZE, (lines[end - 1] + 1) * LINE_SIZE];
      this.memory.readWords(page.base + from, page.words.subarray(from / 4, to / 4));
    }
    const since = nextEvent();
    lines.forEach((line, index) => page.begin(line, pasts[index], since));
    return !pasts.includes(undefined);
  }

  private end(source: CpuSource, range: WatchedRange, pages: readonly WatchedPage[]): void {
    if (range.ended) return;
    range.ended = true;
    for (const page of pages) {
      page.ranges = page.ranges.filter((each) => each !== range);
      this.attend(source, page);
      if (page.ranges.length === 0) this.pages.delete(page.base);
    }
  }

  private copyOut(address: number, words: Uint32Array, cleaned: boolean): boolean {
    if (address % 4 !== 0) return false;
    for (let done = 0; done < words.length;) {
      const at = address + 4 * done;
      const page = this.pageOf(at);
      const from = cleaned ? page?.cleanedWords(lineOf(at)) : page?.words;
      if (!from) return false;
      let word = (at % PAGE_SIZE) / 4;
      do words[done++] = from[word++];
      while (done < words.length && word % (LINE_SIZE / 4) !== 0);
    }
    return true;
  }
}

/** The index of an address's line within its page. */
function lineOf(address: number): number {
  return Math.floor((address % PAGE_SIZE) / LINE_SIZE);
}
