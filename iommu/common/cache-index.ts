/**
 * Where a cache keeps its entries, so that neither a look-up nor an invalidation has to search.
 *
 * Entries are grouped by tag and then by size, and each such bucket maps an aligned key to its entry. A look-up tries
 * the buckets of its tag, the smallest size first. An invalidation visits the buckets of each tag that it names, and in
 * each walks its range or the bucket, whichever is shorter. A scope that would visit many tags, or that selects by
 * marks, gets a grouping of its own shape, which is built on first use and kept up to date from then on.
 */
import type { CacheEntry, Labels, Scope } from './cache.js';
import { RecentLookups } from './recent-lookups.js';
import type { TagFormat } from './tags.js';

/** So many tags or entries are looked through sooner than an index of them is kept. */
const FEW = 16;
const MIN_REMOVALS = 1024;
/** No model has so many shapes of scope, but a damaged snapshot could. */
const MAX_INDEXES = 8;

/** The entries of one tag and one size, by `first / span`. */
class Bucket<Value> {
  entries = new Map<number, CacheEntry<Value>>();
  private removals = 0;

  constructor(readonly span: number) {}

  /**
   * V8 links each outgrown table of a Map to the next. Once one is in the old heap, that chain keeps every evicted
   * entry alive until a full collection, so a Map in which entries come and go is replaced now and then.
   */
  remove(index: number): void {
    this.entries.delete(index);
    if (++this.removals < Math.max(this.entries.size, MIN_REMOVALS)) return;
    this.removals = 0;
    const fresh = new Map<number, CacheEntry<Value>>();
    this.entries.forEach((entry, key) => fresh.set(key, entry));
    this.entries = fresh;
  }
}

type Group = number | string;

/** Items in groups, for one shape of scope. It is built when that shape is first used, and then kept up to date. */
class Grouping<Item extends Sortable, Sortable = Item> {
  private readonly groups = new Map<Group, Set<Item>>();

  constructor(
    private readonly groupOf: (item: Sortable) => Group,
    items: Iterable<Item>,
  ) {
    for (const item of items) this.add(item);
  }

  get(group: Group): ReadonlySet<Item> | undefined {
    return this.groups.get(group);
  }

  add(item: Item): void {
    const group = this.groupOf(item);
    const members = this.groups.get(group);
    if (members) members.add(item);
    else this.groups.set(group, new Set([item]));
  }

  delete(item: Item): void {
    const group = this.groupOf(item);
    const members = this.groups.get(group);
    if (members?.delete(item) && members.size === 0) this.groups.delete(group);
  }
}

type EntryIndex<Value> = Grouping<CacheEntry<Value>, CacheEntry<unknown>>;

/** What a selection returns, and in which order, follows from the entries alone, whichever indexes exist. */
export class CacheIndex<Value, TagField extends string> {
  /** Each entry at its `slot`, for replacement at random. */
  readonly slots: CacheEntry<Value>[] = [];
  /** Smallest span first. */
  private readonly byTag = new Map<number, Bucket<Value>[]>();
  private readonly recent = new RecentLookups<Value>();
  /** Every size that an entry has had. */
  private readonly spans = new Set<number>();
  private tagIndexes: { open: number; index: Grouping<number> }[] = [];
  private entryIndexes: { shape: string; index: EntryIndex<Value> }[] = [];

  constructor(
    private readonly tags: TagFormat<TagField>,
    private readonly blockSize: number | undefined,
  ) {}

  /** The smallest entry that covers a key. */
  find(tag: number, key: number): CacheEntry<Value> | undefined {
    return this.recent.get(tag, key) ?? this.search(tag, key);
  }

  /** All that cover a key, the smallest first. */
  covering(tag: number, key: number): CacheEntry<Value>[] {
    return (this.byTag.get(tag) ?? []).flatMap(({ span, entries }) => entries.get(Math.floor(key / span)) ?? []);
  }

  /** The entry that one of this tag, place and size would replace. */
  twinOf({ tag, first, span }: CacheEntry<Value>): CacheEntry<Value> | undefined {
    return bucketOf(this.byTag.get(tag), span)?.entries.get(first / span);
  }

  /** In the order in which selections meet them. */
  inOrder(): CacheEntry<Value>[] {
    return [...this.byTag.values()].flat().flatMap(({ entries }) => [...entries.values()]);
  }

  /** It must have no twin here. */
  add(entry: CacheEntry<Value>, slot = this.slots.length): void {
    const { tag, first, span } = entry;
    let buckets = this.byTag.get(tag);
    if (!buckets) {
      this.byTag.set(tag, (buckets = []));
      for (const { index } of this.tagIndexes) index.add(tag);
    }
    let bucket = bucketOf(buckets, span);
    if (!bucket) {
      if (buckets.push((bucket = new Bucket(span))) > 1) buckets.sort((a, b) => a.span - b.span);
      this.spans.add(span);
    }
    bucket.entries.set(first / span, entry);
    this.slots[(entry.slot = slot)] = entry;
    for (const { index } of this.entryIndexes) index.add(entry);
    this.recent.fit(this.slots.length);
    if (buckets[buckets.length - 1] !== bucket) this.recent.forget(entry);
  }

  remove(entry: CacheEntry<Value>): void {
    const { tag, first, span, slot } = entry;
    const buckets = this.byTag.get(tag);
    const bucket = bucketOf(buckets, span);
    if (this.slots[slot] !== entry || !buckets || !bucket) return;
    if (bucket.entries.size > 1) bucket.remove(first / span);
    else if (buckets.length > 1) buckets.splice(buckets.indexOf(bucket), 1);
    else {
      this.byTag.delete(tag);
      for (const { index } of this.tagIndexes) index.delete(tag);
    }
    for (const { index } of this.entryIndexes) index.delete(entry);
    const last = this.slots.pop();
    if (last && last !== entry) this.slots[(last.slot = slot)] = last;
    entry.slot = -1;
  }

  clear(): void {
    for (const entry of this.slots) entry.slot = -1;
    this.slots.length = 0;
    this.byTag.clear();
    this.tagIndexes = [];
    this.entryIndexes = [];
  }

  select(scope: Scope<TagField>): CacheEntry<Value>[] {
    const found: CacheEntry<Value>[] = [];
    if (this.slots.length === 0) return found;
    const { first, last, marks } = scope;
    const open = this.tags.openParts(scope.tag);
    const tag = this.tags.pack(scope.tag);
    if (this.slots.length > FEW) {
      if (marks && first === undefined) return this.marked(scope, open, tag, marks);
      const width = first === undefined || last === undefined ? Infinity : last - first + 1;
      if (width === this.blockSize) return this.placed(scope, open, tag, width);
      const tags = open === 0 ? 1 : (this.tagIndex(open).get(tag)?.size ?? 0);
      if (tags > FEW && width < tags) return this.placed(scope, open, tag, 1);
    }
    if (open === 0) this.collect(tag, scope, found);
    else for (const each of [...(this.tagIndex(open).get(tag) ?? [])].sort(ascending)) this.collect(each, scope, found);
    return found;
  }

  private search(tag: number, key: number): CacheEntry<Value> | undefined {
    const buckets = this.byTag.get(tag);
    if (!buckets) return undefined;
    for (const { span, entries } of buckets) {
      const entry = entries.get(Math.floor(key / span));
      if (entry) return this.recent.remember(key, entry);
    }
    return undefined;
  }

  /** For each of a tag's buckets, it costs the smaller of the range and the bucket. */
  private collect(tag: number, scope: Scope<TagField>, found: CacheEntry<Value>[]): void {
    for (const { span, entries } of this.byTag.get(tag) ?? []) {
      if (scope.span !== undefined && scope.span !== span) continue;
      const first = Math.floor((scope.first ?? 0) / span);
      const last = Math.floor((scope.last ?? Infinity) / span);
      if (last - first >= entries.size) {
        for (const entry of entries.values()) if (isSelected(entry, scope)) found.push(entry);
        continue;
      }
      for (let step = 0; step <= last - first; step++) {
        const entry = entries.get(first + step);
        if (entry && hasMarks(entry, scope.marks)) found.push(entry);
      }
    }
  }

  /** For a scope that has marks in place of a range. */
  private marked(scope: Scope<TagField>, open: number, tag: number, wanted: Labels): CacheEntry<Value>[] {
    const names = Object.keys(wanted);
    const group = (rest: number, marks: Labels | undefined): Group => `${rest} ${names.map((name) => marks?.[name])}`;
    const index = this.entryIndex(`${open} ${names}`, (each) => group(this.tags.without(open, each.tag), each.marks));
    return selectedAmong(index.get(group(tag, wanted)) ?? [], scope);
  }

  /** For a narrow range under many tags, or a whole block of keys. Entries below `least` keys are grouped by it. */
  private placed(scope: Scope<TagField>, open: number, tag: number, least: number): CacheEntry<Value>[] {
    const group = (rest: number, size: number, key: number): Group => `${rest} ${size} ${Math.floor(key / size)}`;
    const index = this.entryIndex(`${open} ${least}`, (each) =>
      group(this.tags.without(open, each.tag), Math.max(each.span, least), each.first),
    );
    const { first = 0, last = first } = scope;
    const near: CacheEntry<Value>[] = [];
    for (const size of new Set([...this.spans].map((span) => Math.max(span, least)))) {
      const places = Math.floor(last / size) - Math.floor(first / size);
      for (let step = 0; step <= places; step++)
        for (const entry of index.get(group(tag, size, first + step * size)) ?? []) near.push(entry);
    }
    return selectedAmong(near, scope);
  }

  private tagIndex(open: number): Grouping<number> {
    for (const known of this.tagIndexes) if (known.open === open) return known.index;
    const index = new Grouping((tag) => this.tags.without(open, tag), this.byTag.keys());
    this.tagIndexes.push({ open, index });
    return index;
  }

  private entryIndex(shape: string, groupOf: (entry: CacheEntry<unknown>) => Group): EntryIndex<Value> {
    for (const known of this.entryIndexes) if (known.shape === shape) return known.index;
    const index: EntryIndex<Value> = new Grouping(groupOf, this.slots);
    if (this.entryIndexes.push({ shape, index }) > MAX_INDEXES) this.entryIndexes.shift();
    return index;
  }
}

function ascending(a: number, b: number): number {
  return a - b;
}

function bucketOf<Value>(buckets: Bucket<Value>[] | undefined, span: number): Bucket<Value> | undefined {
  if (buckets) for (const bucket of buckets) if (bucket.span === span) return bucket;
  return undefined;
}

function selectedAmong<Value>(entries: Iterable<CacheEntry<Value>>, scope: Scope<string>): CacheEntry<Value>[] {
  return [...entries].filter((entry) => isSelected(entry, scope)).sort((a, b) => a.slot - b.slot);
}

/** By all but its tag. */
function isSelected(entry: CacheEntry<unknown>, { first = 0, last = Infinity, span, marks }: Scope<string>): boolean {
  const overlaps = entry.first <= last && entry.first + entry.span > first;
  return overlaps && (span === undefined || span === entry.span) && hasMarks(entry, marks);
}

export function hasMarks({ marks }: CacheEntry<unknown>, wanted: Labels | undefined): boolean {
  for (const name in wanted) if (marks?.[name] !== wanted[name]) return false;
  return true;
}
