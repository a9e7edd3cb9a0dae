/**
 * What hardware may fetch unasked (VT-d 4.1, §6.1): an entry again as soon as its invalidation is complete, and the
 * neighbours of a page. Hoarding caches take it all. In the other modes, the entries go to the sanitizer alone.
 */
import { alignDown } from '../../../devices/core/bits.js';
import type { State } from '../../../devices/core/state.js';
import { Cache, type CacheEntry, type Scope } from '../../common/cache.js';
import { untraced } from '../../common/tracing.js';
import { loadInterruptEntry } from '../interrupts/entry.js';
import { GSTS, TTM } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import type { InvalidationListener } from './caches.js';
import { contextMarks, loadContext } from './context.js';
import { isCacheable } from './entries.js';
import { detachedEnvironment } from './environment.js';
import { prefetchFirstStage } from './first-stage.js';
import { loadRegime, regimeMarks } from './pasid.js';
import { prefetchSecondStage } from './second-stage.js';
import type { Formats } from './stored.js';
import type { Access, Translator } from './translator.js';
import type { DeviceContext, Environment, Fault, Found, Regime } from './types.js';

const REMEMBERED = 2 ** 14;
/** The entries in one cache line of a page table. */
const NEIGHBOURS = 8;
/** A wider invalidation of interrupt entries is not followed by a fetch of each. */
const MAX_INTERRUPTS = 32;
/** Requester IDs and interrupt indexes have 16 bits. */
const IDS = 2 ** 16;

export class Prefetcher implements InvalidationListener {
  /** The entries that have been read since they were last invalidated. */
  private readonly contexts: Cache<DeviceContext | Fault>;
  private readonly pasids: Cache<Regime | Fault, 'pasid'>;
  private readonly due = {
    contexts: new Set<number>(),
    pasids: new Map<number, Set<number>>(),
    interrupts: new Set<number>(),
  };
  private readonly hoards: boolean;
  /** The first fills caches or the sanitizer's memory of them, and the second only looks. */
  private readonly filling: Environment;
  private readonly looking: Environment;
  private lastMisses = 0;

  constructor(
    private readonly parts: Parts,
    private readonly translator: Translator,
  ) {
    const { context, caches } = parts;
    const owner = { ...untraced(context), cacheMode: 'faithful' } as const;
    this.contexts = new Cache(owner, 'contexts', REMEMBERED);
    this.pasids = new Cache(owner, 'PASIDs', REMEMBERED, caches.pasid.tagWidths);
    this.hoards = context.cacheMode === 'hoard';
    this.looking = detachedEnvironment(parts);
    this.filling = { ...detachedEnvironment(parts), ...(this.hoards && { caches }), flags: 'decline' };
    this.filling.caches.context.observer = caches.context.observer;
    this.filling.caches.pasid.observer = caches.pasid.observer;
    this.filling.caches.interruptEntries.observer = caches.interruptEntries.observer;
    caches.listeners.push(this);
    if (parts.audit) parts.audit.cachedRegimes = (did) => this.regimesOf(did);
  }

  /** The translator has just served a request. */
  served({ streamId, page }: Access): void {
    const { context, pasidEntry, pasid, regime, leaf } = this.translator;
    const sid = streamId & 0xffff;
    if (context && !this.contexts.peek(0, sid)) this.noteContext(sid, context);
    if (pasidEntry && !this.pasids.peek(pasid, sid)) this.notePasid(sid, pasid, pasidEntry);
    if (!this.hoards || !regime || leaf?.value.kind !== 'leaf' || leaf.value.pages > 1) return;

    const { firstStageTlb, secondStageTlb } = this.parts.caches;
    const misses = firstStageTlb.statistics.misses + secondStageTlb.statistics.misses;
    if (misses === this.lastMisses) return;
    this.lastMisses = misses;
    const { first, second } = regime;
    for (let index = 0, start = alignDown(page, NEIGHBOURS); index < NEIGHBOURS; index++) {
      if (first && !second) prefetchFirstStage(this.filling, first, start + index);
      else if (second && !first) prefetchSecondStage(this.filling, second, start + index);
    }
  }

  context(scope: Scope<never>): void {
    if (scope.first !== undefined) this.due.contexts.add(scope.first);
    for (const entry of this.contexts.select(scope)) {
      this.due.contexts.add(entry.first);
      this.forget(this.contexts, entry);
    }
  }

  pasid(scope: Scope<'pasid'>): void {
    for (const entry of this.pasids.select(scope)) {
      this.due.pasids.set(entry.first, (this.due.pasids.get(entry.first) ?? new Set<number>()).add(entry.tag));
      this.forget(this.pasids, entry);
    }
  }

  interrupt({ first = 0, last = Infinity }: Scope<never>): void {
    if (last - first < MAX_INTERRUPTS) for (let index = first; index <= last; index++) this.due.interrupts.add(index);
  }

  cleared(): void {
    this.contexts.clear();
    this.pasids.clear();
  }

  synced(): void {
    const { registers, root, features, interruptTable, audit } = this.parts;
    const { contexts, pasids, interrupts } = this.due;
    if (contexts.size + pasids.size + interrupts.size === 0) return;
    if (registers.isSet(GSTS.TES) && (root.mode === TTM.legacy || (root.mode === TTM.scalable && features.scalable))) {
      for (const sid of new Set([...contexts, ...pasids.keys()])) this.fetch(sid, contexts.has(sid), pasids.get(sid));
    }
    for (const index of registers.isSet(GSTS.IRES) ? interrupts : []) {
      if (index >= interruptTable.entries) continue;
      const found = loadInterruptEntry(this.filling, interruptTable, index);
      audit?.interruptEntryRead(found);
    }
    for (const each of [contexts, pasids, interrupts]) each.clear();
  }

  persist(state: State, formats: Formats): void {
    const { due } = this;
    const ids = (within: State, name: string, set = new Set<number>(), count = IDS): Set<number> =>
      new Set(within.integers(name, set, count, count - 1));
    this.contexts.persist(state.within('contexts'), formats.context);
    this.pasids.persist(state.within('pasids'), formats.pasid);
    due.contexts = ids(state, 'dueContexts', due.contexts);
    due.interrupts = ids(state, 'dueInterrupts', due.interrupts);
    state.map('duePasids', due.pasids, IDS, (each, entry) => [
      each.integer('sid', entry?.[0], IDS - 1),
      ids(each, 'pasids', entry?.[1], 2 ** 20),
    ]);
    this.lastMisses = state.integer('lastMisses', this.lastMisses);
  }

  private fetch(sid: number, withContext: boolean, pasids: Iterable<number> = []): void {
    const { root, caches } = this.parts;
    // An invalidation with the wrong domain ID leaves the entry where it is.
    const fills = withContext && !this.contexts.peek(0, sid);
    const found = loadContext(fills ? this.filling : this.looking, root.address, root.mode === TTM.scalable, sid);
    if (fills) this.noteContext(sid, found);
    const context = found.value;
    if (context.kind === 'fault' || context.regime) return;
    for (const pasid of new Set([context.ridPasid, ...pasids])) {
      if (pasid >= context.pasidLimit || this.pasids.peek(pasid, sid) || caches.pasid.peek(pasid, sid)) continue;
      this.notePasid(sid, pasid, loadRegime(this.filling, sid, context.directory, pasid));
    }
  }

  private noteContext(sid: number, found: Found<DeviceContext>): void {
    const { value, provenance } = found;
    if (isCacheable(this.parts.features, value)) this.contexts.fill(0, sid, 1, value, provenance, contextMarks(value));
    this.parts.audit?.configurationRead(found);
  }

  private notePasid(sid: number, pasid: number, found: Found<Regime>): void {
    const { value, provenance } = found;
    if (isCacheable(this.parts.features, value)) this.pasids.fill(pasid, sid, 1, value, provenance, regimeMarks(value));
    this.parts.audit?.configurationRead(found);
  }

  private forget<Value extends DeviceContext | Regime | Fault, Tag extends string>(
    cache: Cache<Value, Tag>,
    entry: CacheEntry<Value>,
  ): void {
    cache.drop(entry);
    this.parts.audit?.configurationInvalidated(entry);
  }

  private regimesOf(did: number): { pasid: number; regime: Regime }[] {
    const scope = { cause: '', marks: { did } };
    return [...this.contexts.select(scope), ...this.pasids.select(scope)].flatMap(({ tag, value }) => {
      const regime = value.kind === 'context' ? value.regime : value;
      return regime?.kind === 'regime' ? [{ pasid: tag, regime }] : [];
    });
  }
}
