/** A page of which some lines are watched, as it stands after the events that have been told. */
import { PAGE_SIZE } from './bits.js';
import { type Clean, type Line, LINE_SIZE, NO_PLACE, type Store, type Watcher } from './cpu-observer.js';

export const LINES_PER_PAGE = PAGE_SIZE / LINE_SIZE;

/** How closely a line is watched. */
export const Attention = { none: 0, stores: 1, links: 2 } as const;
export type Attention = (typeof Attention)[keyof typeof Attention];

export interface WatchedRange {
  readonly start: number;
  readonly end: number;
  readonly watcher: Watcher;
  ended: boolean;
}

export class WatchedPage {
  readonly words = new Uint32Array(PAGE_SIZE / 4);
  readonly bytes = new Uint8Array(this.words.buffer);
  readonly attention = new Uint8Array(LINES_PER_PAGE);
  readonly lines = new Array<Line | undefined>(LINES_PER_PAGE);
  /** Of the last store to each word. */
  readonly places = new Uint32Array(PAGE_SIZE / 4);
  /** The number of the first event that each line's bytes do not include yet. */
  readonly since = new Array<number>(LINES_PER_PAGE).fill(0);
  /** Replaced and never changed, since a watcher may begin or end a watch while it is being told. */
  ranges: readonly WatchedRange[] = [];
  /** What the dirty lines held when they were last clean, and for which of them that is known. */
  private cleaned: Uint32Array | undefined;
  private readonly hasCleaned = new Uint8Array(LINES_PER_PAGE);

  constructor(readonly base: number) {}

  /** What the ranges ask for each line. */
  wanted(): Uint8Array {
    const wanted = new Uint8Array(LINES_PER_PAGE);
    for (const { start, end, watcher } of this.ranges) {
      const level = watcher.links ? Attention.links : Attention.stores;
      const last = Math.min(end - this.base, PAGE_SIZE) - 1;
      for (let line = Math.floor(Math.max(start - this.base, 0) / LINE_SIZE); line * LINE_SIZE <= last; line++) {
        wanted[line] = Math.max(wanted[line], level);
      }
    }
    return wanted;
  }

  begin(line: number, past: Line | undefined, since: number): void {
    this.lines[line] = past;
    this.places.fill(past?.store?.place ?? NO_PLACE, (line * LINE_SIZE) / 4, ((line + 1) * LINE_SIZE) / 4);
    this.since[line] = since;
    this.hasCleaned[line] = 0;
  }

  /** The words in which a line reads as it did when it was last clean. */
  cleanedWords(line: number): Uint32Array | undefined {
    if (this.lines[line]?.dirty === false) return this.words;
    return this.hasCleaned[line] ? this.cleaned : undefined;
  }

  store(store: Store, dirty: boolean): void {
    const { address, size } = store;
    const line = Math.floor((address - this.base) / LINE_SIZE);
    if (dirty && this.lines[line]?.dirty === false) {
      const first = (line * LINE_SIZE) / 4;
      this.cleaned ??= new Uint32Array(this.words.length);
      for (let word = first; word < first + LINE_SIZE / 4; word++) this.cleaned[word] = this.words[word];
      this.hasCleaned[line] = 1;
    }
    this.bytes.set(store.after, address - this.base);
    for (let at = address - this.base; at < address - this.base + size; at += 4) this.places[at >>> 2] = store.place;
    this.lines[line] = { dirty, store };
    for (const range of this.ranges) {
      if (!range.ended && range.start < address + size && address < range.end) range.watcher.store?.(store);
    }
  }

  clean(clean: Clean): void {
    const { address } = clean;
    const line = (address - this.base) / LINE_SIZE;
    const past = this.lines[line];
    if (past?.dirty !== false) this.lines[line] = { dirty: false, store: past?.store, clean };
    for (const range of this.ranges) {
      if (!range.ended && range.start < address + LINE_SIZE && address < range.end) range.watcher.clean?.(clean);
    }
  }
}
