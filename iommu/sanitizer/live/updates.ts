/**
 * `unsafe-update`: what a fetch of a configuration structure could see while software changes it.
 *
 * Hardware reads an entry in pieces, each at any moment since the last invalidation of it was complete. So the stores to
 * an entry are kept until then, and after each one the pieces of its present value are mixed with those of its earlier
 * values. Each mixture must be invalid, or act like the value at the start, or like the present one. Stores that all go
 * to the same bytes are never torn, unless the model says that one finishes a set-up. Any invalidation of the cache
 * counts, and so a wrong one hides the fault from this rule: it is for the rules on stale entries.
 */
import type { CpuObserver } from '../../../devices/core/cpu-observer.js';
import type { Auditor } from '../auditor.js';
import { formatWords } from '../wording.js';
import { differ, entryName, type EntryStore, type StructureRules } from './kind.js';
import { showChange, type LiveRule } from './rule.js';
import type { Visibility } from './visibility.js';

const MAX_UPDATES = 2 ** 12;
const MAX_STEPS = 64;

interface Update {
  steps: EntryStore[];
  /** The place of each step among all stores. */
  numbers: number[];
  reported: boolean;
}

export class TornUpdates implements LiveRule {
  /** By the entry's address. */
  private readonly updates = new Map<number, Update>();
  private stores = 0;
  /** By cache: how many stores came before its last invalidation, and before its last complete one. */
  private readonly invalidations = new Map<string, { asked: number; complete: number }>();

  constructor(
    private readonly auditor: Auditor,
    private readonly cpu: CpuObserver,
    private readonly visibility: Visibility,
  ) {}

  stored(change: EntryStore): void {
    const { table, address } = change;
    const { structure } = table.kind;
    if (!structure) return;
    let update = this.openUpdate(address);
    if (update?.steps[0].table !== table || (structure.validFirst && this.hasSettled(update, change))) {
      if (!update && this.updates.size >= MAX_UPDATES) this.makeRoom();
      this.updates.set(address, (update = { steps: [], numbers: [], reported: false }));
    }
    if (update.steps.length >= MAX_STEPS) return void this.updates.delete(address);
    update.steps.push(change);
    update.numbers.push(++this.stores);
    if (!update.reported) this.judge(update, structure);
  }

  invalidated(cache: string): void {
    const counts = this.invalidations.get(cache);
    if (counts) counts.asked = this.stores;
    else this.invalidations.set(cache, { asked: this.stores, complete: 0 });
  }

  synchronized(): void {
    for (const counts of this.invalidations.values()) counts.complete = counts.asked;
  }

  checkpoint(): void {
    this.updates.clear();
  }

  /** Drops the steps that a complete invalidation has covered only now, so that an invalidation visits no entry. */
  private openUpdate(address: number): Update | undefined {
    const update = this.updates.get(address);
    if (!update) return undefined;
    const complete = this.invalidations.get(update.steps[0].table.kind.cache)?.complete ?? 0;
    const covered = update.numbers.findLastIndex((number) => number <= complete) + 1;
    update.steps.splice(0, covered);
    update.numbers.splice(0, covered);
    if (update.steps.length > 0) return update;
    this.updates.delete(address);
    return undefined;
  }

  private makeRoom(): void {
    for (const address of this.updates.keys()) this.openUpdate(address);
    if (this.updates.size > MAX_UPDATES / 2) this.updates.clear();
  }

  /** An entry that needed no invalidation to become valid is complete once its CPU has gone on to other things. */
  private hasSettled({ steps }: Update, { table: { kind }, before, after, store }: EntryStore): boolean {
    if (kind.isValid(steps[0].before) || !kind.isValid(before)) return false;
    if (kind.structure?.finishes) return !kind.isValid(after) || !kind.structure.finishes(before, after);
    const last = steps[steps.length - 1].store;
    const isOneSequence = this.cpu.sees.barriers && last.cpu === store.cpu && last.epoch === store.epoch;
    return !kind.isValid(after) || !(store.continues || isOneSequence);
  }

  private judge(update: Update, { fetchBytes, validFirst, remedy, finishes }: StructureRules): void {
    const last = update.steps[update.steps.length - 1];
    const { kind } = last.table;
    const [start, now] = [update.steps[0].before, last.after];
    const values = [start, ...update.steps.map(({ after }) => after)];
    const masks = values.filter((words) => kind.isValid(words)).map((words) => kind.used(words));
    const steps = update.steps.filter(({ before, after }) =>
      masks.some((mask) => before.some((word, index) => (word ^ after[index]) & mask[index])),
    );
    const isLate = finishes !== undefined && !kind.isValid(start) && kind.isValid(last.before);
    const isInPlace = ({ store }: EntryStore): boolean =>
      store.address === steps[0].store.address && store.size === steps[0].store.size;
    if (!isLate && steps.every(isInPlace)) return;
    if (!kind.isValid(last.before) && kind.isValid(now)) this.visibility.madeValid(last, steps);
    // Where hardware is said to see a wide atomic store whole, no mixture cuts through it.
    const pieceBytes = validFirst ? Math.max(fetchBytes, ...steps.map(({ store }) => store.size)) : fetchBytes;
    const torn = mixtures(values, pieceBytes / 4, validFirst).find(
      (words) => kind.isValid(words) && differ(kind, words, start) && differ(kind, words, now),
    );
    if (!torn) return;
    update.reported = true;

    const opening = kind.isValid(start) ? undefined : steps.find(({ after }) => kind.isValid(after));
    const closing = steps.find(({ before, after }) => kind.isValid(before) && !kind.isValid(after));
    const [fault, text] = opening
      ? opening === last
        ? ['made valid too soon', 'was filled and made valid with no complete invalidation in between']
        : ['made valid first', 'was made valid before its other words were written']
      : closing === steps[0]
        ? ['changed too soon', 'was made invalid and changed further with no complete invalidation in between']
        : ['changed in pieces', `was ${closing ? 'cleared' : 'rewritten'} piece by piece while it was valid`];
    const first = opening ?? (closing === steps[0] ? last : steps[0]);
    const other = first === last ? steps[0] : last;
    this.auditor.violation(
      'unsafe-update',
      kind.section,
      `${kind.name} ${fault}`,
      () => {
        const { lines, facts } = showChange(last, start, now);
        const reading = `Hardware may read it at any moment, ${8 * pieceBytes} bits at a time, and so see a mixture:`;
        const message = [`The ${entryName(last)} ${text}.`, reading, lines, `  seen ${formatWords(torn)}`].join('\n');
        return { message, needed: remedy, facts };
      },
      [
        { role: opening ? 'the store that made it valid' : 'the store that tore it', place: first.store.place },
        { role: 'another store of the same update', place: other.store.place },
      ],
    );
  }
}

/** Each earlier value, alone and with one piece exchanged with the present value, in both directions. */
function mixtures(values: readonly Uint32Array[], pieceWords: number, validFirst: boolean): Uint32Array[] {
  const now = values[values.length - 1];
  const mixed = values.slice(0, -1);
  for (const old of values.slice(0, -1)) {
    for (let at = 0; at < now.length; at += pieceWords) {
      const isInPiece = (index: number): boolean => index >= at && index < at + pieceWords;
      if (old.every((word, index) => !isInPiece(index) || word === now[index])) continue;
      const mix = (base: Uint32Array, piece: Uint32Array): Uint32Array =>
        base.map((word, index) => (isInPiece(index) ? piece[index] : word));
      if (!validFirst || at > 0) mixed.push(mix(old, now));
      if (!validFirst || at === 0) mixed.push(mix(now, old));
    }
  }
  return mixed;
}
