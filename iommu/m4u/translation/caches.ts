/**
 * Translation through a main TLB for each MMU, and the prefetch TLB that they share. A miss in the main TLB walks the
 * table, and takes each descriptor from the prefetch TLB, which reads a whole line of them when it misses. Only a leaf
 * goes into the main TLB, whereas a line keeps its invalid descriptors too.
 */
import { alignDown } from '../../../devices/core/bits.js';
import type { State } from '../../../devices/core/state.js';
import { cacheFormat } from '../../common/cache-format.js';
import { Cache, type CacheEntry, type Scope } from '../../common/cache.js';
import type { Descriptor } from '../../common/descriptor.js';
import { DESCRIPTOR_BYTES, LEVEL_SHIFT, type Level } from '../../short-descriptor/format.js';
import { walkFormats } from '../../short-descriptor/stored.js';
import { Walker, type Fetch, type Leaf, type Walk } from '../../short-descriptor/walk.js';
import { LINE, Audit } from '../audit/audit.js';
import { PT_BASE } from '../layouts/registers.js';
import type { Parts } from '../parts.js';

const MAIN_ENTRIES = 64;
const PREFETCH_LINES = 256;

/** Which TLBs a flush is for. */
export interface Selection {
  readonly main: boolean;
  readonly prefetch: boolean;
}

/** Consecutive descriptors of one level, valid or not. */
export type Line = readonly Descriptor[];

export function descriptorIn({ first, value }: CacheEntry<Line>, level: Level, page: number): Descriptor | undefined {
  return value[(page - first) >> LEVEL_SHIFT[level]];
}

export class Caches {
  readonly walker: Walker;
  readonly main: readonly Cache<Leaf>[];
  readonly prefetch: Cache<Line, 'level'>;
  private readonly all: Pick<Cache<unknown>, 'settle' | 'sync' | 'clear' | 'counters'>[];
  private readonly audit: Audit;
  private tableReads = 0;

  constructor(private readonly parts: Parts) {
    const { context, soc } = parts;
    this.walker = new Walker(context, soc.format);
    this.main = [0, 1].map((mmu) => new Cache(context, `mainTlb${mmu}`, MAIN_ENTRIES));
    this.prefetch = new Cache(context, 'prefetchTlb', PREFETCH_LINES, { level: 2 });
    this.all = [...this.main, this.prefetch];
    this.audit = new Audit(parts, this.walker, this.main);
  }

  translate(mmu: number, page: number): Walk {
    const root = this.parts.registers.get(PT_BASE.table);
    const hit = this.main[mmu].lookup(0, page)?.value;
    if (hit) {
      if (hit.root !== root) this.audit.reportOldRoot(hit);
      return hit;
    }
    const walk = this.walker.walk(root, page, this.fetch);
    this.audit.walked(walk);
    if (walk.kind === 'leaf') this.main[mmu].fill(0, page, walk.shape.pages, walk, walk.provenance);
    return walk;
  }

  /** The entries stay in use until `settle` or `sync`. */
  startFlush(scope: Scope<never>, selection: Selection): void {
    for (const tlb of this.main) {
      if (selection.main) tlb.start(scope);
      else tlb.passOver(scope, 'bit 0 of INV_SEL was clear, so it left the main TLBs out');
    }
    if (selection.prefetch) this.prefetch.start(scope);
    this.audit.flushStarted(scope, selection.prefetch);
  }

  /** The hardware has finished. */
  settle(): void {
    for (const cache of this.all) cache.settle();
  }

  /** Software knows that the hardware has finished. */
  sync(): void {
    for (const cache of this.all) cache.sync();
    this.audit.synced();
    this.parts.live.synchronized();
  }

  clear(): void {
    for (const cache of this.all) cache.clear();
    this.audit.cleared();
  }

  counters(): Record<string, number> {
    return Object.assign({ tableReads: this.tableReads }, ...this.all.map((cache) => cache.counters()));
  }

  persist(state: State): void {
    const formats = walkFormats(this.walker);
    const { descriptors, leaves } = formats;
    const lines = cacheFormat<Line>(descriptors, (each, line) => descriptors.provenance(each, 'descriptors', line));
    this.main.forEach((tlb, mmu) => tlb.persist(state.within(`main${mmu}`), leaves));
    this.prefetch.persist(state.within('prefetch'), lines);
    this.audit.persist(state.within('prefetched'), formats);
    this.tableReads = state.integer('tableReads', this.tableReads);
  }

  private readonly fetch: Fetch = (level, address, page, above) => {
    const line = this.prefetch.lookup(level, page) ?? this.readLine(level, address, page, above);
    return line && descriptorIn(line, level, page);
  };

  private readLine(
    level: Level,
    address: number,
    page: number,
    above: Descriptor | undefined,
  ): CacheEntry<Line> | undefined {
    const { context, registers, soc } = this.parts;
    if (registers.isSet(soc.registers.CTRL.noWalk) || context.injector?.strikes('walk-abort', context.id)) return;
    const count = registers.isSet(soc.registers.CTRL.noPrefetch) ? 1 : LINE;
    const start = alignDown(address, count * DESCRIPTOR_BYTES);
    const line = this.walker.read(level, start, count);
    if (!line) return undefined;
    this.tableReads++;
    this.walker.trace(line[(address - start) / DESCRIPTOR_BYTES]);
    const entry = this.prefetch.fill(level, page, count << LEVEL_SHIFT[level], line, line);
    this.audit.prefetched(level, entry.first, line, above);
    return entry;
  }
}
