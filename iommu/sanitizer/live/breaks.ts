/**
 * `break-before-make`, with no DMA needed. A descriptor's last valid value is kept from the store that makes it invalid
 * until an invalidation of its cache is complete, and any valid value that it takes meanwhile is judged against that.
 */
import type { Auditor } from '../auditor.js';
import { entryName, type EntryStore } from './kind.js';
import { showChange, type LiveRule } from './rule.js';

const MAX_BROKEN = 2 ** 14;

export class Breaks implements LiveRule {
  /** The stores that made descriptors invalid, by cache and then by address. */
  private readonly broken = new Map<string, Map<number, EntryStore>>();
  /** Those that an invalidation has followed, until it is complete. */
  private readonly covered = new Map<number, EntryStore>();

  constructor(private readonly auditor: Auditor) {}

  stored(change: EntryStore): void {
    const { table, address, before, after, index } = change;
    const { kind } = table;
    if (!kind.needsBreak || !change.matters) return;
    const wasValid = kind.isValid(before);
    let broken = this.broken.get(kind.cache);
    if (!kind.isValid(after)) {
      if (!broken) this.broken.set(kind.cache, (broken = new Map()));
      if (broken.size >= MAX_BROKEN) broken.clear();
      if (wasValid) broken.set(address, change);
      return;
    }
    const last = wasValid ? change : (broken?.get(address) ?? this.covered.get(address));
    if (last?.table === table && kind.needsBreak(last.before, after, index)) this.report(change, last);
  }

  invalidated(cache: string): void {
    const broken = this.broken.get(cache);
    if (!broken?.size) return;
    if (this.covered.size >= MAX_BROKEN) this.covered.clear();
    for (const [address, change] of broken) this.covered.set(address, change);
    broken.clear();
  }

  synchronized(): void {
    if (this.covered.size > 0) this.covered.clear();
  }

  private report(make: EntryStore, last: EntryStore): void {
    const { name, section } = make.table.kind;
    const between =
      last === make
        ? 'without being invalid in between'
        : this.covered.get(make.address) === last
          ? 'before the invalidation of the old one was complete'
          : 'with no invalidation while it was invalid';
    this.auditor.violation(
      'break-before-make',
      section,
      `${name} ${between}`,
      () => {
        const { lines, facts } = showChange(make, last.before, make.after);
        return {
          message: `The ${entryName(make)} took another valid value ${between}. Hardware may hold both.\n${lines}`,
          needed: 'the descriptor made invalid, an invalidation that software waits for, and only then the new value',
          facts,
        };
      },
      [
        { role: 'the store of the new value', place: make.store.place },
        { role: 'the store that made it invalid', place: last.store.place },
      ],
    );
  }
}
