/** The unit's caches, and what each invalidation takes from them (VT-d 4.1, §6.2 and §6.5.2). */
import { alignDown, pow2 } from '../../../devices/core/bits.js';
import type { State } from '../../../devices/core/state.js';
import { Cache, type CacheOwner, type Scope } from '../../common/cache.js';
import type { TablePointer } from '../../common/walk.js';
import type { InterruptEntry } from '../interrupts/entry.js';
import { maskedFunctionBits } from '../layouts/interrupts.js';
import type { Formats } from './stored.js';
import type { DeviceContext, Fault, Leaf, Regime } from './types.js';

/** Marks a faulty PASID entry in caching mode. Having no domain, it goes with an invalidation for any. */
export const NO_DOMAIN = -1;

/** The aligned `2 ** mask` pages around a page. `leafOnly` is the invalidation hint. */
export interface PageRange {
  readonly page: number;
  readonly mask: number;
  readonly leafOnly: boolean;
}

/** Hears of an invalidation before it acts. */
export interface InvalidationListener {
  context?(scope: Scope<never>): void;
  pasid?(scope: Scope<'pasid'>): void;
  interrupt?(scope: Scope<never>): void;
  firstStage?(scope: Scope<'did' | 'pasid'>): void;
  secondStage?(scope: Scope<'did'>, leafOnly: boolean): void;
  /** All invalidations so far are complete. */
  synced?(): void;
  /** The caches for DMA have lost everything. */
  cleared?(): void;
}

const HINT = 'its invalidation hint (IH) says that only leaf entries have changed';

export class Caches {
  readonly listeners: InvalidationListener[] = [];
  /** By requester ID, marked with the domain ID. */
  readonly context: Cache<DeviceContext | Fault>;
  /** By PASID and then by requester ID, marked with the domain ID. */
  readonly pasid: Cache<Regime | Fault, 'pasid'>;
  /** The IOTLB's first-stage and nested mappings. */
  readonly firstStageTlb: Cache<Leaf, 'did' | 'pasid'>;
  readonly firstStageWalks: Cache<TablePointer, 'did' | 'pasid'>;
  /** The IOTLB's second-stage mappings, which nested walks use too. */
  readonly secondStageTlb: Cache<Leaf | Fault, 'did'>;
  readonly secondStageWalks: Cache<TablePointer, 'did'>;
  readonly interruptEntries: Cache<InterruptEntry | Fault>;
  readonly forDma: readonly Pick<Cache<unknown>, 'sync' | 'clear' | 'counters'>[];

  constructor(
    owner: CacheOwner,
    private readonly cachingMode: boolean,
  ) {
    this.forDma = [
      (this.context = new Cache(owner, 'context', 256)),
      (this.pasid = new Cache(owner, 'pasid', 256, { pasid: 20 })),
      (this.firstStageTlb = new Cache(owner, 'firstStageTlb', 2048, { did: 16, pasid: 20 })),
      (this.firstStageWalks = new Cache(owner, 'firstStageWalks', 256, { did: 16, pasid: 20 })),
      (this.secondStageTlb = new Cache(owner, 'secondStageTlb', 2048, { did: 16 })),
      (this.secondStageWalks = new Cache(owner, 'secondStageWalks', 256, { did: 16 })),
    ];
    this.interruptEntries = new Cache(owner, 'interruptEntries', 256);
  }

  /** In this and the next methods, whatever is left out selects all. */
  invalidateContexts(cause: string, did?: number, device?: { sid: number; functionMask: number }): void {
    const marks = did === undefined ? undefined : { did };
    if (!device) return this.dropContexts({ cause, marks });
    const masked = maskedFunctionBits(device.functionMask);
    for (let functions = 0; functions <= masked; functions++) {
      const sid = (device.sid & ~masked) | functions;
      if ((functions & ~masked) === 0) this.dropContexts({ cause, first: sid, last: sid, marks });
    }
  }

  invalidatePasids(cause: string, did?: number, pasid?: number): void {
    const domains = did === undefined ? [undefined] : [{ did }, ...(this.cachingMode ? [{ did: NO_DOMAIN }] : [])];
    for (const marks of domains) {
      const scope = { cause, tag: { pasid }, marks };
      for (const listener of this.listeners) listener.pasid?.(scope);
      this.pasid.invalidate(scope);
    }
  }

  /** A range is one of second-stage inputs. Any first-stage or nested entry of the domain may depend on it. */
  invalidateIotlb(cause: string, did?: number, range?: PageRange): void {
    const tag = { did };
    const scope = scopeOf(cause, tag, range);
    for (const listener of this.listeners) listener.secondStage?.(scope, range?.leafOnly ?? false);
    this.secondStageTlb.invalidate(scope);
    if (range?.leafOnly) this.secondStageWalks.passOver(scope, HINT);
    else this.secondStageWalks.invalidate(scope);
    this.firstStageTlb.invalidate({ cause, tag });
    this.firstStageWalks.invalidate({ cause, tag });
  }

  /** It leaves second-stage entries, which have no PASID in their tags. */
  invalidatePasidIotlb(cause: string, did: number, pasid: number, range?: PageRange): void {
    const scope = scopeOf(cause, { did, pasid }, range);
    for (const listener of this.listeners) listener.firstStage?.(scope);
    this.firstStageTlb.invalidate(scope);
    if (range?.leafOnly) this.firstStageWalks.passOver(scope, HINT);
    else this.firstStageWalks.invalidate(scope);
    for (const cache of [this.secondStageTlb, this.secondStageWalks]) {
      cache.passOver(scopeOf(cause, { did }, range), 'a PASID-based invalidation leaves second-stage entries');
    }
  }

  invalidateInterrupts(cause: string, range?: { index: number; mask: number }): void {
    const scope = { cause, ...(range && aligned(range.index, range.mask)) };
    for (const listener of this.listeners) listener.interrupt?.(scope);
    this.interruptEntries.invalidate(scope);
  }

  /** What a page request does, so that a fault that software has mended does not come back from a cache. */
  forgetPage({ first, second }: Regime, page: number): void {
    if (first) {
      dropAll(this.firstStageTlb, first.tag, page);
      dropAll(this.firstStageWalks, first.tag, page);
    } else if (second) {
      dropAll(this.secondStageTlb, second.did, page);
      dropAll(this.secondStageWalks, second.did, page);
    }
  }

  sync(): void {
    for (const cache of this.forDma) cache.sync();
    this.interruptEntries.sync();
    for (const listener of this.listeners) listener.synced?.();
  }

  clearForDma(): void {
    for (const cache of this.forDma) cache.clear();
    for (const listener of this.listeners) listener.cleared?.();
  }

  counters(): Record<string, number> {
    return Object.assign({}, ...[...this.forDma, this.interruptEntries].map((cache) => cache.counters()));
  }

  persist(state: State, formats: Formats): void {
    this.context.persist(state.within('context'), formats.context);
    this.pasid.persist(state.within('pasid'), formats.pasid);
    this.firstStageTlb.persist(state.within('firstStageTlb'), formats.firstStage);
    this.firstStageWalks.persist(state.within('firstStageWalks'), formats.table);
    this.secondStageTlb.persist(state.within('secondStageTlb'), formats.secondStage);
    this.secondStageWalks.persist(state.within('secondStageWalks'), formats.table);
    this.interruptEntries.persist(state.within('interruptEntries'), formats.interrupt);
  }

  private dropContexts(scope: Scope<never>): void {
    for (const listener of this.listeners) listener.context?.(scope);
    this.context.invalidate(scope);
  }
}

function aligned(key: number, mask: number): { first: number; last: number } {
  const first = alignDown(key, pow2(mask));
  return { first, last: first + pow2(mask) - 1 };
}

function scopeOf<Tag extends string>(cause: string, tag: Scope<Tag>['tag'], range: PageRange | undefined): Scope<Tag> {
  const bounds = range && aligned(range.page, range.mask);
  return { cause, tag, first: bounds?.first, last: bounds?.last };
}

function dropAll<Value, Tag extends string>(cache: Cache<Value, Tag>, tag: number, page: number): void {
  for (let entry = cache.peek(tag, page); entry; entry = cache.peek(tag, page)) cache.drop(entry);
}
