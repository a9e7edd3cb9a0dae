/** The SMMU's caches, and how their entries are tagged (SMMUv3 §3.17, §16.2). */
import type { State } from '../../../devices/core/state.js';
import { Cache, type CacheOwner } from '../../common/cache.js';
import type { TablePointer } from '../../common/walk.js';
import type { ContextConfig } from './context-config.js';
import type { Leaf } from './page-table.js';
import type { Formats } from './stored.js';
import type { StreamConfig } from './stream-config.js';
import type { Fault } from './transaction.js';

/** StreamWorlds. */
export const WORLD = { EL1: 0, EL2: 1, E2H: 2 } as const;
export type World = (typeof WORLD)[keyof typeof WORLD];

/** A global entry has CD.ASET in place of an ASID. A stage 2 entry has only a VMID. */
export const TLB_TAG = { world: 2, global: 1, asid: 16, vmid: 16 };
export type TlbTagField = keyof typeof TLB_TAG;

/** CDs are cached under `StreamID * SUBSTREAMS + SubstreamID`, so that a range of streams is a range of keys. */
export const SUBSTREAMS = 2 ** 20;

const CONFIGURATION_ENTRIES = 512;
const LEVEL1_ENTRIES = 64;
const WALK_ENTRIES = 256;

/** What a level 1 stream table or context descriptor points at. */
export interface Level2Table {
  readonly address: number;
  readonly entries: number;
}

export interface StageCaches {
  tlb: Cache<Leaf, TlbTagField>;
  readonly walks: Cache<TablePointer, TlbTagField>;
  /** The sanitizer's, which hear of each invalidation of the TLB. */
  readonly followers: Pick<Cache<unknown, TlbTagField>, 'invalidate' | 'sync' | 'clear'>[];
}

export class Caches {
  /** Invalid structures may be cached too (§3.21.3), and a hoarding SMMU keeps their faults. */
  readonly streamTables: Cache<Level2Table | Fault>;
  readonly streams: Cache<StreamConfig | Fault>;
  readonly contextTables: Cache<Level2Table | Fault>;
  readonly contexts: Cache<ContextConfig | Fault>;
  readonly stage1: StageCaches;
  readonly stage2: StageCaches;
  readonly enabled: boolean;
  readonly hoarding: boolean;
  /** Most drivers map nothing global, and their invalidations need not look for it. */
  hasSeenGlobal = false;
  private readonly all: readonly Pick<Cache<unknown>, 'sync' | 'clear' | 'counters'>[];

  constructor(owner: CacheOwner, tlbEntries: number) {
    this.enabled = owner.cacheMode !== 'off';
    this.hoarding = owner.cacheMode === 'hoard';
    const stage = (prefix: string): StageCaches => ({
      tlb: new Cache(owner, `${prefix}tlb`, tlbEntries, TLB_TAG),
      walks: new Cache(owner, `${prefix}walk`, WALK_ENTRIES, TLB_TAG),
      followers: [],
    });
    this.stage1 = stage('');
    this.stage2 = stage('s2');
    this.all = [
      (this.streamTables = new Cache(owner, 'l1std', LEVEL1_ENTRIES)),
      (this.streams = new Cache(owner, 'ste', CONFIGURATION_ENTRIES)),
      (this.contextTables = new Cache(owner, 'l1cd', LEVEL1_ENTRIES, undefined, SUBSTREAMS)),
      (this.contexts = new Cache(owner, 'cd', CONFIGURATION_ENTRIES, undefined, SUBSTREAMS)),
      ...[this.stage1, this.stage2].flatMap(({ tlb, walks }) => [tlb, walks]),
    ];
  }

  follow<Value>(stage: 1 | 2, cache: Cache<Value, TlbTagField>): Cache<Value, TlbTagField> {
    (stage === 1 ? this.stage1 : this.stage2).followers.push(cache);
    return cache;
  }

  sync(): void {
    for (const caches of [this.all, this.stage1.followers, this.stage2.followers])
      for (const cache of caches) cache.sync();
  }

  clear(): void {
    for (const cache of [...this.all, ...this.stage1.followers, ...this.stage2.followers]) cache.clear();
  }

  counters(): Record<string, number> {
    return Object.fromEntries(this.all.flatMap((cache) => Object.entries(cache.counters())));
  }

  persist(state: State, formats: Formats): void {
    this.streamTables.persist(state.within('l1std'), formats.level2Tables);
    this.streams.persist(state.within('ste'), formats.streams);
    this.contextTables.persist(state.within('l1cd'), formats.level2Tables);
    this.contexts.persist(state.within('cd'), formats.contexts);
    this.stage2.tlb.persist(state.within('s2tlb'), formats.leaves[2]);
    this.stage2.walks.persist(state.within('s2walk'), formats.tablePointers);
    this.stage1.tlb.persist(state.within('tlb'), formats.leaves[1]);
    this.stage1.walks.persist(state.within('walk'), formats.tablePointers);
    this.hasSeenGlobal = state.boolean('hasSeenGlobal', this.hasSeenGlobal);
  }

  tag(world: World, vmid: number, asid: number, global = false): number {
    return this.stage1.tlb.tag({ world, vmid, asid, global: Number(global) });
  }
}
