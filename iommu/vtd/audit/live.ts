/** Keeps the rules on live tables informed of a remapping unit: which tables it can reach, and what it invalidates. */
import { PAGE_SIZE } from '../../../devices/core/bits.js';
import type { Scope } from '../../common/cache.js';
import type { IdRules, LiveIds } from '../../sanitizer/live/ids.js';
import type { EntryStore, Link } from '../../sanitizer/live/kind.js';
import { LiveTables } from '../../sanitizer/live/tables.js';
import { GSTS, TTM } from '../layouts/registers.js';
import { PASID_ENTRY, PASIDS_PER_TABLE } from '../layouts/tables.js';
import type { Parts } from '../parts.js';
import type { InvalidationListener } from '../translation/caches.js';
import type { Translator } from '../translation/translator.js';
import { PagingKinds } from './paging-kinds.js';
import { structureKinds, type StructureKinds } from './structure-kinds.js';

export class LiveAudit implements InvalidationListener {
  readonly ids: LiveIds;
  private readonly tables: LiveTables;
  private readonly paging: PagingKinds;
  private kinds: StructureKinds | undefined;

  constructor(
    private readonly parts: Parts,
    idRules: IdRules,
  ) {
    this.tables = new LiveTables(parts.auditor, () => this.roots());
    this.ids = this.tables.ids(idRules);
    this.paging = new PagingKinds(parts.auditor);
    parts.caches.listeners.push(this);
  }

  /** @param register The one whose write has changed what the unit can reach. */
  refresh(register?: string): void {
    this.tables.refresh(register);
  }

  restart(): void {
    this.tables.restart();
  }

  /** The translator has let a request through. */
  used({ context, pasidEntry, leaf }: Translator): void {
    if (!this.tables.mayBeUnclean) return;
    // Each stands alone: a busy device may use a new entry just before its clean, with all below it mapped long ago.
    for (const found of [context, pasidEntry]) for (const entry of found?.provenance ?? []) this.tables.used([entry]);
    if (leaf) this.tables.used(leaf.provenance);
  }

  context(): void {
    this.tables.invalidated('context');
  }

  /** Linux cleans a PASID entry outside its lock, so another task's invalidation may come first. */
  pasid({ tag, marks }: Scope<'pasid'>): void {
    this.tables.invalidated('pasid', ({ table, index, before, after }: EntryStore) => {
      if (table.kind.entryBytes !== PASID_ENTRY.bytes) return false;
      const isOfDomain = !marks || [before, after].some((words) => PASID_ENTRY.DID.get(words) === marks.did);
      return isOfDomain && (tag?.pasid ?? index) % PASIDS_PER_TABLE === index;
    });
  }

  interrupt(): void {
    this.tables.invalidated('interrupt');
  }

  firstStage(): void {
    this.secondStage();
  }

  secondStage(): void {
    this.paging.invalidated();
    this.tables.invalidated('iotlb');
  }

  synced(): void {
    this.tables.synchronized();
  }

  /** With CAP.ESRTPS, setting the root pointer stands for every invalidation. */
  cleared(): void {
    for (const cache of ['context', 'pasid', 'iotlb']) this.tables.invalidated(cache, () => false);
    this.tables.synchronized();
  }

  private roots(): Link[] {
    const { registers, root, interruptTable } = this.parts;
    const kinds = (this.kinds ??= structureKinds(this.parts, this.paging, this.ids));
    const roots: Link[] = [];
    if (registers.isSet(GSTS.TES) && (root.mode === TTM.legacy || root.mode === TTM.scalable)) {
      const kind = root.mode === TTM.legacy ? kinds.legacyRoot : kinds.scalableRoot;
      roots.push({ kind, address: root.address, entries: PAGE_SIZE / kind.entryBytes });
    }
    if (registers.isSet(GSTS.IRES)) {
      // Drivers fill the table from its start, so its first page stands alone in case the rest is too much to watch.
      const [kind, { address, entries }] = [kinds.interrupts, interruptTable];
      const first = Math.min(entries, PAGE_SIZE / kind.entryBytes);
      roots.push({ kind, address, entries: first });
      if (entries > first) roots.push({ kind, address: address + PAGE_SIZE, entries: entries - first });
    }
    return roots;
  }
}
