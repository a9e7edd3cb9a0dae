/** The events that all IOMMUs give alike. */
import { addressOf, join64, PAGE_COUNT, PAGE_SIZE } from '../../devices/core/bits.js';
import type { Clock } from '../../devices/core/clock.js';
import { Trace } from '../../devices/core/trace.js';
import type { CacheOwner, Scope } from './cache.js';
import type { Descriptor } from './descriptor.js';

/** The keys of TLBs and walk caches are page numbers. Those of the other caches are IDs, which are no addresses. */
const KEYED_BY_PAGE = /tlb|walk/i;

/** The same owner with a trace that nobody hears, for the caches and readers of a dry run or an audit. */
export function untraced<Owner extends { clock: Clock; trace: Trace }>(owner: Owner): Owner {
  return { ...owner, trace: new Trace(owner.clock) };
}

export function traceWalk(
  { id, trace }: Pick<CacheOwner, 'id' | 'trace'>,
  { name, address, layout, words }: Descriptor,
): void {
  if (!trace.walk.occurs()) return;
  const raw = Array.from({ length: Math.ceil(words.length / 2) }, (_, at) =>
    join64(words[2 * at], words[2 * at + 1] ?? 0),
  );
  trace.walk.emit(id, { name, physical: address, raw, fields: layout.decode(words) });
}

export function traceInvalidation(
  { id, trace }: Pick<CacheOwner, 'id' | 'trace'>,
  cache: string,
  scope: Scope<string>,
  dropped: number,
): void {
  if (!trace.invalidation.occurs()) return;
  const { cause, first, last = Infinity } = scope;
  const parts = Object.entries({ ...scope.tag, ...scope.marks }).filter(([, value]) => value !== undefined);
  const within = (page: number): number => Math.min(page, PAGE_COUNT - 1);
  trace.invalidation.emit(id, {
    cache,
    cause,
    dropped,
    ...(parts.length > 0 && { tag: Object.fromEntries(parts) }),
    ...(first !== undefined &&
      KEYED_BY_PAGE.test(cache) && { address: addressOf(within(first)), last: addressOf(within(last), PAGE_SIZE - 1) }),
  });
}
