/** What the real caches hold for an access, and what they make of it. */
import { addressOf, hex, PAGE_SIZE, pow2 } from '../../../devices/core/bits.js';
import { Cache, NO_OP_OBSERVER, type CacheEntry } from '../../common/cache.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { CachedEntry } from '../../common/explanation.js';
import { cachedEntry } from '../../common/steps.js';
import { isPageTable, judgeDescriptor, judgeStructure } from '../audit/changes.js';
import { contextName, spaceName, streamName } from '../names.js';
import type { Parts } from '../parts.js';
import type { Level2Table, TlbTagField } from '../translation/caches.js';
import type { ContextConfig } from '../translation/context-config.js';
import { DryRun, type Journal } from '../translation/dry-run.js';
import { outputPage, type Leaf } from '../translation/page-table.js';
import { Fault, type Transaction } from '../translation/transaction.js';
import { canonicalPage } from '../translation/translator.js';
import { rightsOf } from './entries.js';
import { routeOf } from './tree.js';

const SHOWN_FIELDS = 3;
/** More than one translation can use. */
const COPIED_ENTRIES = 256;

export interface CachedResult {
  readonly result: number | Fault;
  readonly journal: Journal;
  /** In the order of their first use. */
  readonly entries: CachedEntry[];
  /** Why the caches would answer otherwise than the tables, if they did. */
  readonly cause: string;
}

export class CachedRun {
  private readonly dryRun: DryRun;
  private readonly hits = new Map<CacheEntry<unknown>, CachedEntry>();
  private readonly copied = new Set<CacheEntry<Leaf>>();

  constructor(private readonly parts: Parts) {
    this.dryRun = new DryRun(parts.context, parts);
    const [own, real] = [this.dryRun.caches, parts.caches];
    const array = (noun: string) => (table: Level2Table) => `${table.entries} ${noun} at ${hex(table.address)}`;
    this.mirrorStructures(own.streamTables, real.streamTables, streamName, array('STEs'));
    this.mirrorStructures(own.streams, real.streams, streamName, routeOf);
    this.mirrorStructures(own.contextTables, real.contextTables, contextName, array('CDs'));
    this.mirrorStructures(own.contexts, real.contexts, contextName, (context) => this.tablesOf(context));
    own.stage1.tlb.mirror(real.stage1.tlb, (entry) => this.noteLeaf(1, entry));
    own.stage2.tlb = this.copyOfStage2Tlb();
    for (const stage of [1, 2] as const) {
      const { walks } = real[`stage${stage}`];
      own[`stage${stage}`].walks.mirror(walks, (entry) =>
        this.notePages(stage, walks, entry, `the table at ${hex(entry.value.address)}`),
      );
    }
  }

  run(transaction: Transaction): CachedResult {
    const journal = this.dryRun.begin();
    const result = this.dryRun.translator.translate(transaction);
    const { stage1, stage2 } = transaction;
    if (stage2 && stage2 === stage1?.value.combined) this.noteLeaf(2, stage2, '; kept with the stage 1 entry');
    if (result instanceof Fault && result.event === 'F_TLB_CONFLICT' && journal.failed) {
      const { table, page } = journal.failed;
      const { stage } = table.rules;
      for (const tag of [table.tag, table.globalTag])
        for (const entry of this.parts.caches[`stage${stage}`].tlb.covering(tag, page)) this.noteLeaf(stage, entry);
    }
    const entries = [...this.hits.values()];
    const cause = this.blame(result, transaction);
    this.hits.clear();
    this.copied.clear();
    this.dryRun.caches.stage2.tlb.clear();
    return { result, journal, entries, cause };
  }

  /** A nested walk uses what it has just put into this TLB, so it gets a copy of each entry that it comes near. */
  private copyOfStage2Tlb(): Cache<Leaf, TlbTagField> {
    const { context, caches } = this.parts;
    const real = caches.stage2.tlb;
    const copy = new Cache<Leaf, TlbTagField>(context, real.name, COPIED_ENTRIES, real.tagWidths);
    copy.observer = {
      ...NO_OP_OBSERVER,
      used: (tag, key) => {
        const entries = real.covering(tag, key);
        if (entries.length > 0) this.noteLeaf(2, entries[0]);
        for (const entry of entries.filter((each) => !this.copied.has(each))) {
          this.copied.add(entry);
          copy.fill(tag, key, entry.span, entry.value, entry.provenance, entry.marks);
        }
      },
    };
    return copy;
  }

  private blame(result: number | Fault, { stage1, stage2 }: Transaction): string {
    const event = result instanceof Fault ? result.event : undefined;
    if (event === 'F_TLB_CONFLICT') return 'IDR3.BBML is below 2, so two TLB entries for one address conflict';
    if (event === 'F_CFG_CONFLICT') return 'STE.CONT calls a span of STEs identical, and a cached one of them differs';
    // A change that needs no invalidation, such as an added right, can still show until the entry goes.
    const suspects = [...this.hits].flatMap(([{ provenance }, shown]) =>
      shown.changes.map((change) => {
        const descriptor = provenance.find(({ address }) => hex(address) === change.address);
        return { shown, change, matters: descriptor !== undefined && this.matters(descriptor) };
      }),
    );
    const culprit = suspects.find(({ matters }) => matters) ?? suspects.at(-1);
    const set = [stage1, stage2].find((entry) => entry && entry.span > pow2(entry.value.level.shift))?.value.descriptor;
    if (set && !culprit?.matters)
      return `Contiguous is 1 in the ${set.name} descriptor at ${hex(set.address)}, so its TLB entry answers for its whole set`;
    if (!culprit) return 'A cached entry came from other tables than these, or from these under other settings';
    const { shown, change } = culprit;
    const fields = `${change.fields.slice(0, SHOWN_FIELDS).join(', ')}${change.fields.length > SHOWN_FIELDS ? ' and more' : ''}`;
    const then = `the ${change.name} descriptor at ${change.address} changed${fields && ` (${fields})`}`;
    return `The ${shown.cache} entry for ${shown.covers} is from before ${then}`;
  }

  private matters(descriptor: Descriptor): boolean {
    const { reader, features } = this.parts;
    const now = reader.current(descriptor) ?? descriptor.words;
    const judge = isPageTable(descriptor) ? judgeDescriptor : judgeStructure;
    return judge(descriptor, now, features.bbml) !== 'harmless';
  }

  private mirrorStructures<Value>(
    own: Cache<Value | Fault>,
    real: Cache<Value | Fault>,
    nameKey: (key: number) => string,
    describe: (value: Value) => string,
  ): void {
    own.mirror(real, (entry) => {
      const { value, first, span } = entry;
      const holds = value instanceof Fault ? `${value.event}, because of ${value.field}` : describe(value);
      const covers = `${nameKey(first)}${span > 1 ? ` and the next ${span - 1}` : ''}`;
      this.hits.set(entry, cachedEntry(this.parts.reader, real, entry, holds, covers));
    });
  }

  private tablesOf({ ranges }: ContextConfig): string {
    const tables = ranges.flatMap(({ table }) => table ?? []);
    if (tables.length === 0) return 'no table';
    const space = spaceName(1, this.parts.caches.stage1.tlb.unpack(tables[0].tag));
    return `${space}, with the table at ${tables.map(({ root }) => hex(root.address)).join(' and ')}`;
  }

  private noteLeaf(stage: 1 | 2, entry: CacheEntry<Leaf>, remark = ''): void {
    const holds = `${hex(addressOf(outputPage(entry, entry.first)))}, ${rightsOf(entry.value)}${remark}`;
    this.notePages(stage, this.parts.caches[`stage${stage}`].tlb, entry, holds);
  }

  private notePages<Value>(
    stage: 1 | 2,
    cache: Cache<Value, TlbTagField>,
    entry: CacheEntry<Value>,
    holds: string,
  ): void {
    const first = stage === 1 ? canonicalPage(entry.first) : entry.first;
    const range = `${hex(addressOf(first))} to ${hex(addressOf(first + entry.span - 1, PAGE_SIZE - 1))}`;
    const covers = `${range} in ${spaceName(stage, cache.unpack(entry.tag))}`;
    this.hits.set(entry, cachedEntry(this.parts.reader, cache, entry, holds, covers));
  }
}
