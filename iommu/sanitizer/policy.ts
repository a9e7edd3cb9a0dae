/** What a model tells the sanitizer about one of its caches. */
import type { Cache, CacheEntry, Scope } from '../common/cache.js';
import type { Descriptor } from '../common/descriptor.js';
import type { TagSpace } from './tag-space.js';

/**
 * What a change to a descriptor means for an entry that came from it.
 *
 * - `harmless`: it needs no invalidation. Flags that hardware sets, ignored bits, rights that were added.
 * - `withdrawn`: the entry grants what the descriptor no longer does. It is invalid now, has fewer rights, or is clean
 *   again. Hardware may use the entry until an invalidation completes, so this is wrong only at a checkpoint.
 * - `replaced`: the descriptor is valid and leads elsewhere, so a device that uses the entry goes to the wrong place.
 */
export type Change = 'harmless' | 'withdrawn' | 'replaced';

export type CacheKind = 'tlb' | 'walk-cache' | 'configuration' | 'device-tlb' | 'interrupt-entry';

export interface Policy<Value, TagField extends string> {
  readonly kind: CacheKind;
  /** The section of the specification that requires the invalidation: `SMMUv3 §3.21.1`. */
  readonly section: string;
  /** Called only for a descriptor that no longer reads the same, the highest one first. */
  judge(descriptor: Descriptor, now: Uint32Array, entry: CacheEntry<Value>): Change;
  /** The commands that would have been right, with their arguments. */
  remedy(entry: CacheEntry<Value>, tag: Readonly<Record<TagField, number>>): string;
  /** What an entry is for: `the STE of stream 0x8`. By default its addresses and its tag. */
  name?(entry: CacheEntry<Value>, tag: Readonly<Record<TagField, number>>): string;
  /** For a key in an invalidation's range. By default a page's address in the three caches of translations. */
  nameKey?(key: number): string;
  /** Who uses each tag. An entry whose tag serves no device is out of reach, and not wrong until the tag is reused. */
  readonly tags?: TagSpace;
  /** False for an entry that nothing could hit any more, for a reason that `tags` does not cover. */
  inReach?(entry: CacheEntry<Value>): boolean;
  /** For a cache without `tags`: whether what this invalidation removes could be fetched again at once. */
  refetches?(scope: Scope<TagField>, entry: CacheEntry<Value>): boolean;
  /** Whether it would be fetched again from a cache that is itself still stale, as a device's is from the IOMMU's. */
  staleAtSource?(entry: CacheEntry<Value>): boolean;
  /** The physical address that an entry leads to: a walk cache's table, a TLB's page. */
  target?(entry: CacheEntry<Value>): number | undefined;
  /** Whether a `replaced` descriptor had to be made invalid, and invalidated, before it took its new value. */
  needsBreak?(descriptor: Descriptor, now: Uint32Array): boolean;
}

/** An entry as the sanitizer remembers it: for as long as the harshest legal hardware could. */
export interface Remembered<Value> {
  readonly entry: CacheEntry<Value>;
  /** The last device to use it. */
  device: string | undefined;
  /** How many invalidations the cache had had when the entry was last seen to be up to date. */
  currentAt: number;
  /** The number of an invalidation that covers it and has not been synchronized. */
  doomedBy: number | undefined;
  /** The number of the last invalidation that covered it while it was still up to date. */
  sparedBy: number | undefined;
  /** That invalidation came after the change, but before the one of the cache behind this one was complete. */
  overtook?: boolean;
  /** For a configuration that was used while out of date: how many syncs there had been by then. */
  suspectAt: number | undefined;
}

export type Shadow<Value, TagField extends string> = Cache<Remembered<Value>, TagField>;

/** The first descriptor behind an entry whose change matters. */
export interface Staleness {
  readonly change: Exclude<Change, 'harmless'>;
  readonly descriptor: Descriptor;
  readonly now: Uint32Array;
}
