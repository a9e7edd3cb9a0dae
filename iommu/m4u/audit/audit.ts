/**
 * The sanitizer's view of the TLBs. It follows the prefetch TLB by descriptor and not by line, since a driver may well
 * change one descriptor while a device uses its neighbour.
 */
import { addressOf, alignDown, hex, pow2 } from '../../../devices/core/bits.js';
import type { State } from '../../../devices/core/state.js';
import { cacheFormat } from '../../common/cache-format.js';
import { Cache, type CacheEntry, type Scope } from '../../common/cache.js';
import type { Descriptor, Provenance } from '../../common/descriptor.js';
import type { Policy } from '../../sanitizer/policy.js';
import { TableAudit } from '../../short-descriptor/audit.js';
import { DESCRIPTOR_BYTES, isTable, LEVEL_SHIFT, TABLE, type Level } from '../../short-descriptor/format.js';
import type { WalkFormats } from '../../short-descriptor/stored.js';
import type { Leaf, Walk, Walker } from '../../short-descriptor/walk.js';
import { PT_BASE } from '../layouts/registers.js';
import { SECTIONS, type Parts } from '../parts.js';

/** The descriptors in a line of the prefetch TLB. */
export const LINE = 8;

const FLUSH_ALL = 'INV_SEL = 3 and INVALIDATE = 2';

function remedy({ first, span }: CacheEntry<unknown>): string {
  const range = `START = ${hex(addressOf(first))}, END = ${hex(addressOf(first + span - 1))}`;
  return `INV_SEL = 3, ${range}, INVALIDATE = 1 and a wait for CPE_DONE; or ${FLUSH_ALL}`;
}

/** The level 1 table that some descriptors for a page came from. */
function rootOf(page: number, provenance: Provenance): number | undefined {
  const top = provenance.at(0);
  return top && top.address - (page >> LEVEL_SHIFT[1]) * DESCRIPTOR_BYTES;
}

/** A flush as it was asked for, and the rest of its first and last lines, which it drops too. */
function partsOf(scope: Scope<never>, linePages: number): Scope<never>[] {
  const { first, last } = scope;
  if (first === undefined || last === undefined) return [scope];
  const cause = 'the rest of a flushed line';
  const before = { cause, first: alignDown(first, linePages), last: first - 1 };
  const after = { cause, first: last + 1, last: alignDown(last, linePages) + linePages - 1 };
  return [...[before, after].filter((part) => part.first <= part.last), scope];
}

export class Audit {
  private readonly tables: TableAudit;
  /** These hold nothing: only their watches remember. */
  private readonly pointers: Cache<number>;
  private readonly ends: Readonly<Record<Level, Cache<Walk>>>;
  private readonly shadows: { level: Level; cache: Cache<unknown> }[];

  constructor(
    private readonly parts: Parts,
    private readonly walker: Walker,
    main: readonly Cache<Leaf>[],
  ) {
    const { auditor, context, supply } = parts;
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
    const results = { kind: 'tlb', judge: (_old, _now, { value }) => this.tables.judge(value) } satisfies Partial<
      Policy<Walk, never>
    >;
    // An access to any neighbour brings a line back at once, so a flush that comes before the change is worth nothing.
    const lines = {
      ...common,
      refetches: ({ first }: Scope<never>) => first !== undefined,
      inReach: ({ first, provenance }: CacheEntry<unknown>) =>
        supply.running && rootOf(first, provenance) === this.root,
    };
    for (const cache of main) auditor.watch<Leaf, never>(cache, { ...common, ...results });
    for (const cache of [this.ends[1], this.ends[2]]) auditor.watch<Walk, never>(cache, { ...lines, ...results });
    auditor.watch<number, never>(this.pointers, {
      ...lines,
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
    if (!this.parts.auditor.enabled) return;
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
    if (!this.parts.auditor.enabled) return;
    for (const { cache } of this.shadows) cache.lookup(0, walk.page);
    const root = rootOf(walk.page, walk.provenance) ?? walk.root;
    if (root !== walk.root) this.reportOldRoot({ ...walk, root });
    this.tables.inspect(walk);
  }

  reportOldRoot(cached: Walk): void {
    this.tables.reportOldRoot(cached, this.root, PT_BASE, SECTIONS.flushes, `${FLUSH_ALL}, after the write to PT_BASE`);
  }

  flushStarted(scope: Scope<never>, selected: boolean): void {
    if (!this.parts.auditor.enabled) return;
    for (const { level, cache } of this.shadows) {
      if (!selected) cache.passOver(scope, 'bit 1 of INV_SEL was clear, so it left the prefetch TLB out');
      else for (const part of partsOf(scope, LINE << LEVEL_SHIFT[level])) cache.start(part);
    }
  }

  synced(): void {
    for (const { cache } of this.shadows) cache.sync();
  }

  cleared(): void {
    for (const { cache } of this.shadows) cache.clear();
  }

  persist(state: State, { descriptors, walks }: WalkFormats): void {
    const pointers = cacheFormat<number>(descriptors, (each, table) => each.integer('table', table, 0xffffffff));
    this.pointers.persist(state.within('pointers'), pointers);
    this.ends[1].persist(state.within('level1'), walks);
    this.ends[2].persist(state.within('level2'), walks);
  }

  private get root(): number {
    return this.parts.registers.get(PT_BASE.table);
  }
}
