/**
 * The TLB's slots, which software can read, load and lock. A driver finds what to flush by reading them, so nothing may
 * be cached anywhere else, in any cache mode.
 */
import { addressOf, alignDown, formatSize, hex, pageOf, PAGE_SIZE } from '../../../devices/core/bits.js';
import { Random } from '../../../devices/core/random.js';
import type { State } from '../../../devices/core/state.js';
import { Cache, type CacheEntry, type Scope } from '../../common/cache.js';
import { prefixed, zeroCounts } from '../../common/counters.js';
import { traceInvalidation } from '../../common/tracing.js';
import type { TableAudit } from '../../short-descriptor/audit.js';
import type { Shape } from '../../short-descriptor/format.js';
import type { WalkFormats } from '../../short-descriptor/stored.js';
import type { Leaf } from '../../short-descriptor/walk.js';
import { TLB_COUNTERS } from '../counters.js';
import { CAM, LOCK, PAGE_SIZES, RAM, TLB_SLOTS } from '../layouts/registers.js';
import { SECTIONS, type Parts } from '../parts.js';

export interface Slot {
  /** As READ_CAM and READ_RAM show them. */
  readonly cam: number;
  readonly ram: number;
  readonly shape: Shape;
  /** The pages that it answers for, up to but not including `end`: none unless it is valid. */
  readonly first: number;
  readonly end: number;
  readonly output: number;
  readonly loadedAt: number;
  /** Absent if software loaded it. */
  readonly walked?: CacheEntry<Leaf>;
}

function slotOf(cam: number, ram: number, loadedAt: number, walked?: CacheEntry<Leaf>): Slot {
  const shape = PAGE_SIZES[CAM.PAGESIZE.of(cam)];
  const first = alignDown(pageOf(cam), shape.pages);
  const end = first + CAM.V.of(cam) * shape.pages;
  return { cam, ram, shape, first, end, output: alignDown(pageOf(ram), shape.pages), loadedAt, walked };
}

const EMPTY = slotOf(0, 0, 0);
const NO_PAGE = -1;

export function covers({ first, end }: Slot, page: number): boolean {
  return page >= first && page < end;
}

export class Tlb {
  readonly counts = zeroCounts(TLB_COUNTERS);
  readonly slots = new Array<Slot>(TLB_SLOTS).fill(EMPTY);
  /** It holds nothing, and tells the sanitizer of what the walker has put into the slots. */
  readonly watched: Cache<Leaf>;
  /** What `search` has found since the slots last changed, direct-mapped by page. */
  private readonly recentPages = new Int32Array(TLB_SLOTS).fill(NO_PAGE);
  private readonly recentSlots = new Array<Slot | undefined>(TLB_SLOTS).fill(undefined);
  private readonly random: Random;

  constructor(
    private readonly parts: Parts,
    tables: TableAudit,
  ) {
    const { context, auditor } = parts;
    this.random = new Random(context.seed, `${context.id}.tlb`);
    this.watched = new Cache({ ...context, cacheMode: 'off' }, 'tlb', 0);
    auditor.watch(this.watched, {
      kind: 'tlb',
      section: SECTIONS.tlb,
      judge: (_old, _now, { value }) => tables.judge(value),
      remedy: ({ first }) => `${hex(addressOf(first))} in CAM and then FLUSH_ENTRY = 1; or GFLUSH = 1`,
      inReach: () => parts.supply.running,
    });
  }

  /** The slot that LOCK points at. */
  get victim(): Slot {
    return this.slots[this.parts.registers.get(LOCK.CURRENTVICTIM)];
  }

  lookup(page: number): Slot | 'several' | undefined {
    const place = page & (TLB_SLOTS - 1);
    const found = this.recentPages[place] === page ? this.recentSlots[place] : this.search(page);
    if (found === 'several') return found;
    if (found) this.counts.hits++;
    else this.counts.misses++;
    if (found?.walked) this.watched.observer?.used(0, page);
    return found;
  }

  holds(page: number): boolean {
    return this.slots.some((slot) => covers(slot, page));
  }

  fill(leaf: Leaf): void {
    const { context, registers } = this.parts;
    if (context.cacheMode === 'off') return;
    const index = this.slotToFill(registers.get(LOCK.BASEVALUE));
    if (index === undefined) return;
    this.put(index, EMPTY);
    const walked = this.watched.fill(0, leaf.page, leaf.shape.pages, leaf, leaf.provenance);
    const cam = CAM.pack({ VATAG: walked.first * PAGE_SIZE, V: true, PAGESIZE: PAGE_SIZES.indexOf(leaf.shape) });
    this.put(index, slotOf(cam, leaf.output * PAGE_SIZE, context.clock.now, walked));
    this.counts.fills++;
  }

  /** LD_TLB. */
  load(): void {
    const { context, registers, auditor } = this.parts;
    const slot = slotOf(registers.value(CAM), registers.value(RAM), context.clock.now);
    this.put(registers.get(LOCK.CURRENTVICTIM), slot);
    this.counts.loads++;
    if (!CAM.V.of(slot.cam) || (slot.first === pageOf(slot.cam) && slot.output === pageOf(slot.ram))) return;
    auditor.violation('size-mismatch', SECTIONS.tlb, 'LD_TLB', () => ({
      message: `LD_TLB loaded CAM ${hex(slot.cam, 8)} and RAM ${hex(slot.ram, 8)}, an entry of ${formatSize(slot.shape.size)}.`,
      needed: "both addresses aligned to the entry's size",
    }));
  }

  /** FLUSH_ENTRY. */
  flushEntry(): void {
    const page = pageOf(this.parts.registers.get(CAM.VATAG));
    this.flush({ cause: 'FLUSH_ENTRY', first: page, last: page }, (slot) => covers(slot, page));
  }

  /** GFLUSH. */
  flushAll(): void {
    this.flush({ cause: 'GFLUSH' }, ({ cam }) => CAM.V.of(cam) === 1 && !CAM.P.of(cam));
  }

  clear(): void {
    this.slots.fill(EMPTY);
    this.recentPages.fill(NO_PAGE);
    this.watched.clear();
  }

  persist(state: State, { leaves }: WalkFormats): void {
    const slots = state.list('slots', this.slots, TLB_SLOTS, (each, slot) =>
      slotOf(
        each.integer('CAM', slot?.cam, 0xffffffff),
        each.integer('RAM', slot?.ram, 0xffffffff),
        each.number('time', slot?.loadedAt),
        each.optional('walked', slot?.walked, (name, entry) => leaves.entry(each, name, entry)),
      ),
    );
    state.check(slots.length === TLB_SLOTS, `there must be ${TLB_SLOTS} slots`);
    slots.forEach((slot, index) => (this.slots[index] = slot));
    this.watched.persist(state.within('walked'), leaves);
    state.child('random', this.random);
    state.counts('counts', this.counts);
  }

  counters(): Record<string, number> {
    return prefixed('tlb', { ...this.counts, entries: this.slots.filter(({ cam }) => CAM.V.of(cam)).length });
  }

  /** The walker takes a free slot from the base up, or else any there that is not preserved. */
  private slotToFill(base: number): number | undefined {
    const candidates: number[] = [];
    for (let index = base; index < TLB_SLOTS; index++) {
      const { cam, first, end } = this.slots[index];
      if (end === first) return index;
      if (!CAM.P.of(cam)) candidates.push(index);
    }
    if (candidates.length === 0) return undefined;
    this.counts.evictions++;
    return this.random.pick(candidates);
  }

  private search(page: number): Slot | 'several' | undefined {
    let found: Slot | undefined;
    for (const slot of this.slots) {
      if (!covers(slot, page)) continue;
      if (found) return 'several';
      found = slot;
    }
    this.recentPages[page & (TLB_SLOTS - 1)] = page;
    return (this.recentSlots[page & (TLB_SLOTS - 1)] = found);
  }

  private flush(scope: Scope<never>, selects: (slot: Slot) => boolean): void {
    const selected = [...this.slots.keys()].filter((index) => selects(this.slots[index]));
    for (const index of selected) this.slots[index] = EMPTY;
    this.recentPages.fill(NO_PAGE);
    this.watched.observer?.invalidated(scope);
    this.watched.sync();
    this.counts.invalidated += selected.length;
    traceInvalidation(this.parts.context, 'tlb', scope, selected.length);
  }

  private put(index: number, slot: Slot): void {
    const { walked } = this.slots[index];
    if (walked) this.watched.drop(walked);
    this.slots[index] = slot;
    this.recentPages.fill(NO_PAGE);
  }
}
