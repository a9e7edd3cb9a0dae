/**
 * The sanitizer's view of the TLBs. It follows the prefetch TLB by descriptor and not by line, since a driver may well
 * change one descriptor while a device uses its neighbour.
 */
import { addressOf, alignDown, hex, pow2 } from '../../devices/core/bits.js';
import { Cache, type CacheEntry, type Scope } from '../common/cache.js';
import type { Descriptor } from '../common/descriptor.js';
import { TableAudit } from '../short-descriptor/audit.js';
import { DESCRIPTOR_BYTES, isTable, LEVEL_SHIFT, TABLE, type Level } from '../short-descriptor/format.js';
import type { Leaf, Walk, Walker } from '../short-descriptor/walk.js';
import { PT_BASE } from './registers.js';
import { SECTIONS, type Unit } from './unit.js';

/** The descriptors in a line of the prefetch TLB. */
export const LINE = 8;

const FLUSH_ALL = 'INV_SEL = 3 and INVALIDATE = 2';

function remedy({ first, span }: CacheEntry<unknown>): string {
  const range = `START = ${hex(addressOf(first))}, END = ${hex(addressOf(first + span - 1))}`;
  return `INV_SEL = 3, ${range}, INVALIDATE = 1 and a wait for CPE_DONE; or ${FLUSH_ALL}`;
}

export class TlbAudit {
  private readonly tables: TableAudit;
  /** These hold nothing: only their watches remember. */
  private readonly pointers: Cache<number>;
  private readonly ends: Readonly<Record<Level, Cache<Walk>>>;
  private readonly shadows: { level: Level; cache: Cache<unknown> }[];

  constructor(
    private readonly unit: Unit,
    private readonly walker: Walker,
    main: readonly Cache<Leaf>[],
  ) {
    const { auditor, context, supply } = unit;
    const shadow = <Value>(name: string): Cache<Value> => new Cache({ ...context, cacheMode: 'off' }, name, 0);
    this.tables = new TableAudit(auditor, walker);
    this.pointers = shadow('prefetchTlb');
    this.ends = { 1: shadow('prefetchTlb'), 2: shadow('prefetchTlb') };
    this.shadows = [
      { level: 1, cache: this.pointers },
      { level: 1, cache: this.ends[1] },
      { level: 2, cache: this.ends[2] },
    ];
    // A driver may leave out flushes while the clock is off, and make up for them before the next access.
    const common = { section: SECTIONS.flushes, remedy, inReach: () => supply.running };
    for (const cache of [...main, this.ends[1], this.ends[2]] as Cache<Walk>[]) {
      auditor.watch<Walk, never>(cache, {
        ...common,
        kind: 'tlb',
        judge: (_old, _now, { value }) => this.tables.judge(value),
      });
    }
    auditor.watch<number, never>(this.pointers, {
      ...common,
      kind: 'walk-cache',
      target: ({ value }) => value,
      judge: (_old, [now], { value }) => {
        if (isTable(1, now) && TABLE.Base.of(now) === value) return 'harmless';
        return TABLE.Type.of(now) === TABLE.Type.values.invalid ? 'withdrawn' : 'replaced';
      },
    });
  }

  /** A line has been read, for the pages from `first`. */
  prefetched(level: Level, first: number, line: readonly Descriptor[], above: Descriptor | undefined): void {
    if (!this.unit.auditor.enabled) return;
    const span = pow2(LEVEL_SHIFT[level]);
    line.forEach((descriptor, index) => {
      const page = first + index * span;
      const provenance = above ? [above, descriptor] : [descriptor];
      if (isTable(level, descriptor.words[0])) {
        this.pointers.fill(0, page, span, TABLE.Base.get(descriptor.words), provenance);
      } else {
        this.ends[level].fill(0, page, span, this.walker.conclude(this.root, page, provenance), provenance);
      }
    });
  }

  /** A device has missed its main TLB. */
  walked(walk: Walk): void {
    if (!this.unit.auditor.enabled) return;
    for (const { cache } of this.shadows) cache.lookup(0, walk.page);
    const top = walk.provenance.at(0);
    const root = top && top.address - (walk.page >> LEVEL_SHIFT[1]) * DESCRIPTOR_BYTES;
    if (root !== undefined && root !== walk.root) this.reportOldRoot({ ...walk, root });
    this.tables.inspect(walk);
  }

  reportOldRoot(cached: Walk): void {
    this.tables.reportOldRoot(cached, this.root, SECTIONS.flushes, `${FLUSH_ALL}, after the write to PT_BASE`);
  }

  flushStarted(scope: Scope<never>, selected: boolean): void {
    if (!this.unit.auditor.enabled) return;
    for (const { level, cache } of this.shadows) {
      const pages = LINE << LEVEL_SHIFT[level];
      const lines =
        scope.first === undefined || scope.last === undefined
          ? scope
          : { ...scope, first: alignDown(scope.first, pages), last: alignDown(scope.last, pages) + pages - 1 };
      if (selected) cache.start(lines);
      else cache.passOver(lines, 'bit 1 of INV_SEL was clear, so it left the prefetch TLB out');
    }
  }

  synced(): void {
    for (const { cache } of this.shadows) cache.sync();
  }

  cleared(): void {
    for (const { cache } of this.shadows) cache.clear();
  }

  private get root(): number {
    return this.unit.registers.get(PT_BASE.table);
  }
}
