/**
 * Follows one cache, and remembers each entry for as long as the harshest legal hardware could: nothing is evicted, an
 * invalidation acts at its sync, and a translation that is still in the tables is fetched again at once. What the
 * sanitizer finds therefore does not depend on the cache mode or on luck.
 *
 * The entries are kept in a shadow cache. At each use of an entry, and at each checkpoint, the descriptors behind it
 * are compared with memory, and the model's policy judges any change. An invalidation marks the entries that it covers,
 * and its sync drops them, apart from those that hardware could have fetched again. An entry that is out of date when
 * it matters is reported, with the invalidations that came nearest to it.
 */
import { addressOf, hex, PAGE_SIZE } from '../../devices/core/bits.js';
import type { State } from '../../devices/core/state.js';
import { scopeCodec, type CacheFormat } from '../common/cache-format.js';
import { hasMarks } from '../common/cache-index.js';
import { Cache, type CacheEntry, type CacheObserver, type Labels, type Scope } from '../common/cache.js';
import type { Occasion } from '../common/sanitizer.js';
import { MAX_TABLES, type Auditor, type TableHolder } from './auditor.js';
import { blameWithMiss, InvalidationLog, type NearMiss } from './near-miss.js';
import type { CacheKind, Remembered, Policy, Shadow, Staleness } from './policy.js';
import type { Rule } from './rules.js';
import { shadowFormat } from './shadow-format.js';
import type { TaggedWatch, TagSpace } from './tag-space.js';
import { describeChange, formatLabels } from './wording.js';

/** Past this, entries are forgotten at random, which can only lose findings. */
const REMEMBERED_ENTRIES = 2 ** 16;
const MAX_UNSYNCHRONIZED = 2 ** 16;

const NOUNS: Record<CacheKind, string> = {
  tlb: 'TLB',
  'walk-cache': 'walk cache',
  configuration: 'configuration cache',
  'device-tlb': "device's own TLB",
  'interrupt-entry': 'interrupt entry cache',
};

type Slot<Value> = CacheEntry<Remembered<Value>>;

/** The watch on the TLB of one stage of translation, with the tags that the stage uses. */
export interface StageWatch<Value, TagField extends string> {
  readonly tags: TagSpace;
  readonly tlb: Watch<Value, TagField> | undefined;
}

export class Watch<Value, TagField extends string> implements CacheObserver<Value, TagField>, TaggedWatch {
  private readonly shadow: Shadow<Value, TagField>;
  private readonly log: InvalidationLog;
  private readonly translates: boolean;
  private unsynchronized: Scope<TagField>[] = [];
  private syncs = 0;

  constructor(
    private readonly auditor: Auditor,
    cache: Cache<Value, TagField>,
    private readonly policy: Policy<Value, TagField>,
  ) {
    this.shadow = new Cache(
      { ...auditor.context, cacheMode: 'faithful' },
      cache.name,
      REMEMBERED_ENTRIES,
      cache.tagWidths,
      cache.blockSize,
    );
    this.translates = policy.kind !== 'configuration' && policy.kind !== 'interrupt-entry';
    this.log = new InvalidationLog((first, last) => this.nameRange(first, last), this.translates);
    policy.tags?.watches.push(this);
  }

  used(tag: number, key: number): void {
    const slot = this.shadow.peek(tag, key);
    if (!slot) return;
    const remembered = slot.value;
    const stale = this.stalenessOf(remembered);
    remembered.device = this.auditor.device ?? remembered.device;
    if (stale?.change !== 'replaced' || this.policy.inReach?.(remembered.entry) === false) return;
    if (this.translates) return this.report(slot, stale, 'the address has been mapped anew');
    // A device may run into a live update between the write and its invalidation, but not beyond the next sync.
    remembered.suspectAt ??= this.syncs;
    if (this.syncs > remembered.suspectAt) this.report(slot, stale, 'the device has gone on using it');
  }

  filled(entry: CacheEntry<Value>): void {
    const { tag, first, span } = entry;
    const earlier = this.shadow.peek(tag, first);
    const twin = earlier?.span === span ? earlier : undefined;
    // A cache that has lost an entry by chance and reads it again must not hide that harsher hardware would not have.
    if (twin && this.outlives(twin.value)) return;
    const slot = twin && this.repeats(twin.value, entry) ? twin : this.remember(entry);
    slot.value.device = this.auditor.device;
    this.auditor.culprits.follow(entry.provenance);
    const target = this.policy.target?.(entry);
    if (target === undefined) return;
    const isTable = this.policy.kind === 'walk-cache';
    const holder = this.auditor.tables.get(target);
    holder?.watch.reused(holder.slot, target, `${isTable ? 'the table' : 'the data'} for ${this.nameOf(entry)}`);
    if (isTable) this.auditor.noteTable(target, { watch: this, slot });
  }

  invalidated(scope: Scope<TagField>): void {
    const selected = this.shadow.select(scope);
    this.log.add(this.auditor.context.clock.now, this.auditor.culprits.served, scope, selected.length > 0);
    for (const slot of selected) {
      const remembered = slot.value;
      if (remembered.doomedBy !== undefined) continue;
      const refetched =
        this.policy.tags?.isLive(slot.tag) === true || this.policy.refetches?.(scope, remembered.entry) === true;
      const stale = refetched || this.policy.needsBreak ? this.stalenessOf(remembered) : undefined;
      remembered.overtook = this.policy.staleAtSource?.(remembered.entry);
      if ((refetched && !stale) || remembered.overtook) remembered.sparedBy = this.log.count;
      else remembered.doomedBy = this.log.count;
      if (refetched && stale?.change === 'replaced' && this.policy.needsBreak?.(stale.descriptor, stale.now)) {
        this.reportMissingBreak(remembered, stale);
      }
    }
    if (this.unsynchronized.push(scope) > MAX_UNSYNCHRONIZED) this.synced();
  }

  /** Whether hardware could still answer for this key from an entry that is out of date. */
  holdsStale(tag: number, key: number): boolean {
    const slot = this.shadow.peek(tag, key);
    return slot !== undefined && this.stalenessOf(slot.value) !== undefined;
  }

  /** The entries in a scope that are out of date, and that no invalidation has covered yet. */
  staleIn(scope: Scope<TagField>): CacheEntry<Value>[] {
    const stale = this.shadow
      .select(scope)
      .filter(({ value }) => value.doomedBy === undefined && this.stalenessOf(value));
    return stale.map(({ value }) => value.entry);
  }

  passedOver(scope: Scope<TagField>, reason: string): void {
    this.log.add(this.auditor.context.clock.now, this.auditor.culprits.served, scope, false, reason);
  }

  synced(): void {
    this.syncs++;
    if (this.unsynchronized.length === 0) return;
    for (const scope of this.unsynchronized) {
      // What was filled since the invalidation began may have come through an entry that it removes.
      for (const slot of this.shadow.select(scope))
        if (slot.value.sparedBy === undefined || slot.value.doomedBy !== undefined) this.shadow.drop(slot);
    }
    this.unsynchronized = [];
  }

  dropped({ tag, first }: CacheEntry<Value>): void {
    const slot = this.shadow.peek(tag, first);
    if (slot) this.shadow.drop(slot);
  }

  cleared(): void {
    this.shadow.clear();
    this.unsynchronized = [];
  }

  forgetTag(tag: number, spare?: Labels): ReturnType<TaggedWatch['forgetTag']> {
    const all = this.shadow.select({ cause: '', tag: this.shadow.unpack(tag) });
    const slots = spare ? all.filter((slot) => !hasMarks(slot, spare)) : all;
    const misses = slots.slice(0, 1).flatMap(({ value }) => this.nearMisses(value));
    for (const slot of slots) this.shadow.drop(slot);
    return {
      count: slots.length,
      unsynchronized: slots.every(({ value }) => value.doomedBy !== undefined),
      misses,
    };
  }

  review(occasion: Occasion): void {
    const { tags, inReach } = this.policy;
    for (const slot of [...this.shadow.entries]) {
      const { entry, suspectAt, doomedBy } = slot.value;
      if (occasion === 'end' && (suspectAt === undefined || doomedBy !== undefined)) continue;
      if (tags?.isLive(slot.tag) === false || inReach?.(entry) === false) continue;
      const stale = this.stalenessOf(slot.value);
      const when =
        occasion === 'end'
          ? 'the device has used it, and no invalidation followed'
          : 'a checkpoint says that all changes are complete';
      if (stale) this.report(slot, stale, when);
    }
  }

  reused(slot: Slot<Value>, table: number, use: string): void {
    if (slot.slot < 0 || this.policy.tags?.isLive(slot.tag) === false) return;
    const stale = this.stalenessOf(slot.value);
    if (stale) this.report(slot, stale, `its table at ${hex(table)} has been reused as ${use}`, 'table-reused');
  }

  persist(state: State, format: CacheFormat<Value>): void {
    const { shadow, auditor, policy } = this;
    const slots = shadowFormat(format);
    shadow.persist(state.within('remembered'), slots);
    state.child('invalidations', this.log);
    this.unsynchronized = state.list('unsynchronized', this.unsynchronized, MAX_UNSYNCHRONIZED, scopeCodec<TagField>);
    this.syncs = state.integer('syncs', this.syncs);
    const own = [...auditor.tables].filter(([, { watch }]) => watch === this).sort(([a], [b]) => a - b);
    const tables = state.list<[number, TableHolder]>('tables', own, MAX_TABLES, (each, table) => [
      each.integer('address', table?.[0]),
      { watch: this, slot: slots.entry(each, 'entry', table?.[1].slot as Slot<Value>) },
    ]);
    for (const [address, holder] of tables) auditor.tables.set(address, holder);
    if (policy.tags?.watches[0] === this) policy.tags.persist(state.within('tags'), format.descriptors);
  }

  private remember(entry: CacheEntry<Value>): Slot<Value> {
    const remembered = {
      entry,
      device: undefined,
      currentAt: this.log.count,
      doomedBy: undefined,
      sparedBy: undefined,
      suspectAt: undefined,
      overtook: undefined,
    };
    return this.shadow.fill(entry.tag, entry.first, entry.span, remembered, entry.provenance, entry.marks);
  }

  /** Whether a walk has only read again what is remembered. Its result then need not outlive the TLB's own entry. */
  private repeats({ entry, doomedBy, sparedBy }: Remembered<Value>, { provenance, marks }: CacheEntry<Value>): boolean {
    if (this.policy.kind !== 'tlb' || (doomedBy ?? sparedBy) !== undefined) return false;
    if (provenance.length === 0 || provenance.length !== entry.provenance.length) return false;
    if (!hasMarks(entry, marks)) return false;
    for (let index = 0; index < provenance.length; index++) {
      const { address, words } = provenance[index];
      const old = entry.provenance[index];
      if (address !== old.address) return false;
      for (let word = 0; word < words.length; word++) if (words[word] !== old.words[word]) return false;
    }
    return this.policy.inReach?.(entry) !== false;
  }

  private outlives(remembered: Remembered<Value>): boolean {
    return (
      remembered.doomedBy === undefined &&
      this.policy.inReach?.(remembered.entry) !== false &&
      this.stalenessOf(remembered) !== undefined
    );
  }

  private stalenessOf(remembered: Remembered<Value>): Staleness | undefined {
    for (const descriptor of remembered.entry.provenance) {
      const now = this.auditor.changeOf(descriptor);
      const change = now && this.policy.judge(descriptor, now, remembered.entry);
      if (now && change && change !== 'harmless') return { change, descriptor, now };
    }
    remembered.currentAt = this.log.count;
    remembered.suspectAt = undefined;
    return undefined;
  }

  private nearMisses(remembered: Remembered<Value>): NearMiss[] {
    return this.log.nearMisses(remembered, this.shadow.unpack(remembered.entry.tag));
  }

  private report(slot: Slot<Value>, { descriptor, now }: Staleness, when: string, given?: Rule): void {
    const { kind, section } = this.policy;
    const { entry, device } = slot.value;
    const misses = this.nearMisses(slot.value);
    const rule = given ?? misses.at(0)?.rule ?? `stale-${kind}`;
    if (!this.auditor.context.sanitizer.inDryRun) this.shadow.drop(slot);
    this.auditor.violation(
      rule,
      section,
      this.shadow.name,
      () => {
        const { lines, facts } = describeChange(descriptor, now);
        const headline = `The ${NOUNS[kind]} may still hold an old entry for ${this.nameOf(entry)}${device ? `, used by ${device}` : ''}, and ${when}.`;
        return {
          message: [headline, ...lines].join('\n'),
          misses: misses.map(({ text }) => text),
          needed: this.policy.remedy(entry, this.shadow.unpack(entry.tag)),
          facts: { ...this.factsOf(slot.value), descriptor: facts },
        };
      },
      blameWithMiss(this.auditor.culprits.change(descriptor, now), misses.at(0), rule),
    );
  }

  private reportMissingBreak(remembered: Remembered<Value>, { descriptor, now }: Staleness): void {
    const { entry } = remembered;
    this.auditor.violation(
      'break-before-make',
      this.policy.section,
      this.shadow.name,
      () => {
        const { lines, facts } = describeChange(descriptor, now);
        const headline = `The descriptor for ${this.nameOf(entry)} took a new valid value while the old one could be cached.`;
        return {
          message: [headline, ...lines].join('\n'),
          needed: `an invalid descriptor first, then ${this.policy.remedy(entry, this.shadow.unpack(entry.tag))}, and only then the new one`,
          facts: { ...this.factsOf(remembered), descriptor: facts },
        };
      },
      this.auditor.culprits.change(descriptor, now),
    );
  }

  private factsOf({ entry, device }: Remembered<Value>): { cache: string; device?: string; address?: string } {
    return { cache: this.shadow.name, device, ...(this.translates && { address: this.nameKey(entry.first) }) };
  }

  private nameOf(entry: CacheEntry<Value>): string {
    const tag = this.shadow.unpack(entry.tag);
    const labels = formatLabels(tag);
    return (
      this.policy.name?.(entry, tag) ??
      `${this.nameRange(entry.first, entry.first + entry.span - 1)}${labels && ` (${labels})`}`
    );
  }

  private nameKey(key: number): string {
    return this.policy.nameKey?.(key) ?? hex(this.translates ? addressOf(key) : key);
  }

  private nameRange(first: number, last: number): string {
    if (first === last) return this.nameKey(first);
    const end = this.translates && !this.policy.nameKey ? hex(addressOf(last, PAGE_SIZE - 1)) : this.nameKey(last);
    return `${this.nameKey(first)} to ${end}`;
  }
}
