/**
 * The one cache behind every TLB, walk cache and configuration cache.
 *
 * An entry answers for an aligned range of keys under a tag, and keeps the descriptors that it came from. The cache
 * mode decides how many entries stay, and whether an invalidation acts at once or at its sync. An observer hears of
 * every fill, use and invalidation whatever the mode, which is how the sanitizer follows a cache.
 */
import { alignDown } from '../../devices/core/bits.js';
import { Random } from '../../devices/core/random.js';
import type { State } from '../../devices/core/state.js';
import type { Trace } from '../../devices/core/trace.js';
import { scopeCodec, type CacheFormat } from './cache-format.js';
import { CacheIndex } from './cache-index.js';
import { prefixed } from './counters.js';
import type { Provenance } from './descriptor.js';
import { TagFormat, type TagParts } from './tags.js';
import { traceInvalidation } from './tracing.js';

export const CACHE_MODES = ['faithful', 'hoard', 'lazy', 'off'] as const;
export type CacheMode = (typeof CACHE_MODES)[number];

/** Even a hoarding cache has a limit, so that a guest cannot use up the host's memory. */
const HOARD_CAPACITY = 2 ** 20;
/** Past this many invalidations without a sync, a lazy cache lets them take effect. */
const MAX_DEFERRED = 2 ** 16;

export interface CacheOwner {
  readonly id: string;
  readonly seed: number;
  readonly trace: Trace;
  readonly cacheMode: CacheMode;
}

export type Labels = Readonly<Record<string, number>>;

export interface CacheEntry<Value> {
  readonly tag: number;
  /** It answers for the `span` keys from `first`. Keys are 4 KiB page numbers in a TLB, and IDs elsewhere. */
  readonly first: number;
  readonly span: number;
  readonly value: Value;
  readonly provenance: Provenance;
  /** What an invalidation may select by although a look-up does not, such as a context entry's domain ID. */
  readonly marks: Labels | undefined;
  slot: number;
}

/** The entries that an invalidation selects. Each part that is left out selects all. */
export interface Scope<TagField extends string> {
  /** The command or register, for traces and reports. */
  readonly cause: string;
  readonly tag?: TagParts<TagField>;
  /** Inclusive. An entry is selected if it overlaps the range. */
  readonly first?: number;
  readonly last?: number;
  /** Only entries of this size, as a level hint asks. */
  readonly span?: number;
  readonly marks?: Labels;
}

/** The sanitizer's view of a cache. It hears of everything, whatever the mode lets the cache keep. */
export interface CacheObserver<Value, TagField extends string> {
  used(tag: number, key: number): void;
  filled(entry: CacheEntry<Value>): void;
  invalidated(scope: Scope<TagField>): void;
  passedOver(scope: Scope<TagField>, reason: string): void;
  synced(): void;
  dropped(entry: CacheEntry<Value>): void;
  cleared(): void;
  persist?(state: State, format: CacheFormat<Value>): void;
}

const ignore = (): void => undefined;
export const NO_OP_OBSERVER = {
  used: ignore,
  filled: ignore,
  invalidated: ignore,
  passedOver: ignore,
  synced: ignore,
  dropped: ignore,
  cleared: ignore,
};

export class Cache<Value, TagField extends string = never> {
  readonly statistics = { hits: 0, misses: 0, fills: 0, evictions: 0, invalidated: 0 };
  observer: CacheObserver<Value, TagField> | undefined = undefined;
  private readonly tags: TagFormat<TagField>;
  private index: CacheIndex<Value, TagField>;
  private deferred: Scope<TagField>[] = [];
  private readonly capacity: number;
  private readonly random: Random;

  /**
   * @param capacity The number of entries in `faithful` and `lazy` mode. A full cache replaces at random.
   * @param tagWidths The parts of a tag with their widths in bits, such as `{ vmid: 16, asid: 16 }`; 53 at most.
   * @param blockSize For keys that are invalidated in aligned blocks of this size, as the CDs of a stream are.
   */
  constructor(
    private readonly owner: CacheOwner,
    readonly name: string,
    capacity: number,
    readonly tagWidths?: Readonly<Record<TagField, number>>,
    readonly blockSize?: number,
  ) {
    this.capacity = { faithful: capacity, lazy: capacity, hoard: HOARD_CAPACITY, off: 0 }[owner.cacheMode];
    this.random = new Random(owner.seed, `${owner.id}.${name}`);
    this.tags = new TagFormat(tagWidths);
    this.index = new CacheIndex(this.tags, blockSize);
  }

  get entries(): readonly CacheEntry<Value>[] {
    return this.index.slots;
  }

  /** Packs a tag, once, for many look-ups. A cache without tags uses 0. */
  tag(parts: Readonly<Record<TagField, number>>): number {
    return this.tags.pack(parts);
  }

  unpack(tag: number): Record<TagField, number> {
    return this.tags.unpack(tag);
  }

  /** The smallest entry that covers a key. It allocates nothing. */
  lookup(tag: number, key: number): CacheEntry<Value> | undefined {
    this.observer?.used(tag, key);
    const entry = this.index.find(tag, key);
    if (entry !== undefined) this.statistics.hits++;
    else this.statistics.misses++;
    return entry;
  }

  /** A look-up that leaves no mark. */
  peek(tag: number, key: number): CacheEntry<Value> | undefined {
    return this.index.find(tag, key);
  }

  /** Every entry that covers a key, as hardware that finds several matches would see. */
  covering(tag: number, key: number): CacheEntry<Value>[] {
    return this.index.covering(tag, key);
  }

  /** Caches a value for the aligned `span` keys around `key`. It returns the entry even when the cache is off. */
  fill(
    tag: number,
    key: number,
    span: number,
    value: Value,
    provenance: Provenance,
    marks?: Labels,
  ): CacheEntry<Value> {
    const entry = { tag, first: alignDown(key, span), span, value, provenance, marks, slot: -1 };
    this.observer?.filled(entry);
    if (this.capacity === 0) return entry;
    const { index } = this;
    const replaced = index.twinOf(entry);
    if (replaced) index.remove(replaced);
    else if (index.slots.length >= this.capacity) {
      index.remove(this.random.pick(index.slots));
      this.statistics.evictions++;
    }
    index.add(entry);
    this.statistics.fills++;
    return entry;
  }

  /** Starts an invalidation. Software may rely on it only after `sync`, and a lazy cache waits until then. */
  invalidate(scope: Scope<TagField>): void {
    if (this.owner.cacheMode === 'lazy') return this.start(scope);
    this.observer?.invalidated(scope);
    this.apply(scope);
  }

  /** Starts an invalidation that takes time in every mode. It has no effect until `settle` or `sync`. */
  start(scope: Scope<TagField>): void {
    this.observer?.invalidated(scope);
    if (this.deferred.push(scope) > MAX_DEFERRED) this.sync();
  }

  /** An invalidation of this scope leaves this cache out, as a leaf-only one does a walk cache. Reports say why. */
  passOver(scope: Scope<TagField>, reason: string): void {
    this.observer?.passedOver(scope, reason);
  }

  select(scope: Scope<TagField>): CacheEntry<Value>[] {
    return this.index.select(scope);
  }

  /** Completes the invalidations that have been started. */
  sync(): void {
    this.observer?.synced();
    this.settle();
  }

  /** Lets the invalidations that have been started take effect, although software has not waited for them. */
  settle(): void {
    if (this.deferred.length === 0) return;
    const scopes = this.deferred;
    this.deferred = [];
    for (const scope of scopes) this.apply(scope);
  }

  /** Hardware's own removal of an entry, for instance to walk again and set a dirty flag. */
  drop(entry: CacheEntry<Value>): void {
    this.observer?.dropped(entry);
    if (this.capacity > 0) this.index.remove(entry);
  }

  /** Loses everything, as at a reset. */
  clear(): void {
    this.observer?.cleared();
    this.index.clear();
    this.deferred = [];
  }

  /** The statistics as `tlb.hits` and so on, for a model's counters. */
  counters(): Record<string, number> {
    return prefixed(this.name, { ...this.statistics, entries: this.entries.length });
  }

  /**
   * Makes this cache, which is off, answer from the entries of another without changing it. Each entry that it finds
   * goes to `onHit`. A `drop` has no effect, so the same entry is found again.
   */
  mirror(real: Cache<Value, TagField>, onHit: (entry: CacheEntry<Value>) => void): void {
    if (this.capacity !== 0) throw new RangeError(`${this.name} has entries of its own`);
    this.index = real.index;
    this.observer = {
      ...NO_OP_OBSERVER,
      used: (tag, key) => {
        const entry = this.peek(tag, key);
        if (entry) onHit(entry);
      },
    };
  }

  /** With what the sanitizer remembers of it. Both orders of the entries are kept, since evictions follow from them. */
  persist(state: State, format: CacheFormat<Value>): void {
    const ordered = this.index.inOrder();
    const entries = state.list('entries', ordered, this.capacity, (each, entry) => format.entry(each, 'entry', entry));
    const slots = state.integers(
      'slots',
      ordered.map(({ slot }) => slot),
      entries.length,
      entries.length - 1,
    );
    if (state.restoring) this.restore(state, entries, slots);
    this.deferred = state.list('deferred', this.deferred, MAX_DEFERRED, scopeCodec<TagField>);
    state.counts('statistics', this.statistics);
    state.child('random', this.random);
    this.observer?.persist?.(state.within('sanitizer'), format);
  }

  private restore(state: State, entries: CacheEntry<Value>[], slots: number[]): void {
    state.check(new Set(slots).size === entries.length, 'each entry must have a slot of its own');
    this.index.clear();
    for (const entry of entries) this.index.slots.push(entry);
    entries.forEach((entry, at) => {
      state.check(entry.slot < 0 && !this.index.twinOf(entry), 'an entry is there twice');
      this.index.add(entry, slots[at]);
    });
  }

  private apply(scope: Scope<TagField>): void {
    const selected = this.select(scope);
    for (const entry of selected) this.index.remove(entry);
    this.statistics.invalidated += selected.length;
    traceInvalidation(this.owner, this.name, scope, selected.length);
  }
}
