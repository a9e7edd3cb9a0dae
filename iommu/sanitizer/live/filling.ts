/**
 * `unsafe-update`: a pointer that is stored before the table that it points to is filled.
 *
 * To link in an empty table and then add entries is how tables grow, so only three things count. Each is done by the
 * linking CPU, before any invalidation: it overwrites a valid entry that was in the table already, with no barrier since
 * the link; it sets up every entry of a table whose entries each need an invalidation; or it fills a table that has
 * replaced a live block.
 */
import type { CpuObserver } from '../../../devices/core/cpu-observer.js';
import type { Auditor } from '../auditor.js';
import { entryName, tableName, type EntryStore, type LiveTable } from './kind.js';
import type { LiveRule, Publication } from './rule.js';

const MAX_NEW_TABLES = 64;
/** A smaller table may well have a user for each entry. */
const MIN_ENTRIES = 16;

export class Filling implements LiveRule {
  private readonly fresh = new Map<LiveTable, { readonly link: EntryStore; readonly stored: Set<number> }>();

  constructor(
    private readonly auditor: Auditor,
    private readonly cpu: CpuObserver,
  ) {}

  linked(table: LiveTable, { change }: Publication, direct: boolean): void {
    if (this.fresh.size >= MAX_NEW_TABLES) this.fresh.clear();
    if (direct && change) this.fresh.set(table, { link: change, stored: new Set() });
  }

  stored(change: EntryStore): void {
    const { table, index, before, store } = change;
    const fresh = this.fresh.get(table);
    if (!fresh || !change.matters || fresh.stored.has(index)) return;
    const { link, stored } = fresh;
    if (store.cpu !== link.store.cpu) return void this.fresh.delete(table);
    stored.add(index);
    const { kind } = link.table;
    if (table.kind.isValid(before)) {
      if (this.cpu.sees.barriers && store.epoch === link.store.epoch && !kind.isValid(link.before))
        this.report(link, change, 'still held valid entries from its earlier use');
    } else if (!kind.structure && kind.isValid(link.before) && kind.links?.(link.before, link.index).length === 0) {
      this.report(link, change, 'lacked entries for the live block that it replaced');
    } else if (table.kind.structure?.validFirst === false && stored.size === Math.max(table.entries, MIN_ENTRIES)) {
      this.report(link, change, 'had not been set up');
    }
  }

  unlinked(table: LiveTable): void {
    this.fresh.delete(table);
  }

  invalidated(): void {
    if (this.fresh.size > 0) this.fresh.clear();
  }

  checkpoint(): void {
    this.fresh.clear();
  }

  private report(link: EntryStore, { table, store }: EntryStore, state: string): void {
    const { name, section } = link.table.kind;
    this.fresh.delete(table);
    this.auditor.violation(
      'unsafe-update',
      section,
      `${name} points to a table that ${state}`,
      () => ({
        message:
          `The ${entryName(link)} was made to point to the ${tableName(table)} while that ${state}. ` +
          'Software filled the table only afterwards, and hardware may have read it in between.',
        needed: 'the table filled first, then a barrier, and then the pointer',
      }),
      [
        { role: 'the store of the pointer', place: link.store.place },
        { role: 'a store that filled the table', place: store.place },
      ],
    );
  }
}
