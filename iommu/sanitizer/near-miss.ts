/**
 * A cache's recent invalidations, and why each did not remove a given entry.
 *
 * The log is a ring of scopes. For a stale entry, each invalidation since the entry was last up to date is compared
 * with it: it was never waited for, came too early, missed the range or named another tag. The misses are ranked by how
 * much they say about the cause, and the best one chooses the rule of the finding.
 */
import { NO_PLACE, type Place } from '../../devices/core/cpu-observer.js';
import type { State } from '../../devices/core/state.js';
import { scopeCodec } from '../common/cache-format.js';
import type { Scope } from '../common/cache.js';
import type { Blame } from './places.js';
import type { Remembered } from './policy.js';
import type { Rule } from './rules.js';
import { formatLabels, formatTime, formatValue } from './wording.js';

const REMEMBERED = 1024;
const SHOWN = 3;
/** A range that ends further away than one table's worth of entries was meant for something else. */
const NEAR_ENTRIES = 512;

interface Logged {
  readonly number: number;
  readonly time: number;
  readonly scope: Scope<string>;
  /** Whether it selected any entry at all. */
  readonly hit: boolean;
  /** Why it was not applied to this cache. */
  readonly passedOver: string | undefined;
  /** It is not stored: a number stands for a place only within one boot. */
  readonly place: Place;
}

export interface NearMiss {
  readonly rule: Rule | undefined;
  readonly text: string;
  readonly place: Place;
}

/** The stores that changed an entry, and the invalidation that came nearest: first, if the rule is named for it. */
export function blameWithMiss(stores: readonly Blame[], miss: NearMiss | undefined, rule: Rule): Blame[] {
  const invalidation = miss ? [{ role: 'the invalidation that missed', place: miss.place }] : [];
  return miss?.rule === rule ? [...invalidation, ...stores] : [...stores, ...invalidation];
}

/** The more a miss says about the cause, the earlier it comes. */
const RANKS: (Rule | undefined)[] = [
  'invalidation-not-synchronized',
  'invalidation-too-narrow',
  'invalidation-wrong-tag',
  'invalidation-out-of-order',
  undefined,
];

export class InvalidationLog {
  /** How many there have been; also the number of the last one. */
  count = 0;
  private ring: Logged[] = [];

  constructor(
    private readonly nameRange: (first: number, last: number) => string,
    private readonly keysAreAddresses: boolean,
  ) {}

  add(time: number, place: Place, scope: Scope<string>, hit: boolean, passedOver?: string): void {
    this.ring[this.count % REMEMBERED] = { number: ++this.count, time, scope, hit, passedOver, place };
  }

  persist(state: State): void {
    this.count = state.integer('count', this.count);
    this.ring = state.list('recent', this.ring, REMEMBERED, (each, logged) => ({
      number: each.integer('number', logged?.number),
      time: each.number('time', logged?.time),
      scope: each.value('scope', logged?.scope, scopeCodec<string>),
      hit: each.boolean('hit', logged?.hit),
      passedOver: each.optional('passedOver', logged?.passedOver, (name, reason) => each.string(name, reason)),
      place: logged?.place ?? NO_PLACE,
    }));
    state.check(this.ring.length === Math.min(this.count, REMEMBERED), 'some invalidations are missing');
  }

  /** The best explanation first. */
  nearMisses(remembered: Remembered<unknown>, tag: Readonly<Record<string, number>>): NearMiss[] {
    const misses = this.ring
      .filter(({ number }) => number > remembered.currentAt || number === remembered.sparedBy)
      .flatMap((logged) => {
        const verdict = this.judge(logged, remembered, tag);
        return verdict ? [{ logged, ...verdict }] : [];
      })
      .sort(
        (a, b) => RANKS.indexOf(a.rule) - RANKS.indexOf(b.rule) || a.gap - b.gap || a.logged.number - b.logged.number,
      );
    return misses
      .slice(0, SHOWN)
      .map(({ logged, rule, why }) => ({ rule, text: `${this.name(logged)}: ${why}`, place: logged.place }));
  }

  private name({ scope: { cause, first, last, tag, marks }, time }: Logged): string {
    const range = first === undefined ? '' : ` for ${this.nameRange(first, last ?? first)}`;
    const labels = formatLabels({ ...tag, ...marks });
    return `${cause}${range}${labels && ` (${labels})`} at ${formatTime(time)}`;
  }

  private judge(
    { number, scope, hit, passedOver }: Logged,
    { entry, doomedBy, sparedBy, overtook }: Remembered<unknown>,
    tag: Readonly<Record<string, number>>,
  ): { rule: Rule | undefined; why: string; gap: number } | undefined {
    if (number === doomedBy) {
      return {
        rule: 'invalidation-not-synchronized',
        why: 'it covers the entry, but nothing has waited for it to complete',
        gap: 0,
      };
    }
    if (number === sparedBy && overtook) {
      const why = "it came while the IOMMU's own TLB could still hand out the old translation";
      return { rule: 'invalidation-out-of-order', why, gap: 0 };
    }
    if (number === sparedBy) {
      // A wider one takes in entries that are up to date as a matter of course.
      const aimed = scope.first === entry.first && scope.last !== undefined && scope.last < entry.first + entry.span;
      const why = 'it came before the descriptor changed, and hardware may fetch a valid descriptor again at any time';
      return { rule: aimed ? 'invalidation-out-of-order' : undefined, why, gap: 0 };
    }

    const gap = Math.max(
      0,
      (scope.first ?? 0) - (entry.first + entry.span - 1),
      entry.first - (scope.last ?? Infinity),
    );
    const wrongTags = differences(scope.tag, tag);
    const wrongMarks = differences(scope.marks, entry.marks ?? {});
    if (gap > 0) {
      if (passedOver || wrongTags.length > 0 || gap > NEAR_ENTRIES * entry.span) return undefined;
      const why = `its range ${entry.first > (scope.last ?? Infinity) ? 'ends before' : 'starts after'} the entry`;
      return {
        rule: this.keysAreAddresses ? 'invalidation-too-narrow' : hit ? undefined : 'invalidation-wrong-tag',
        why,
        gap,
      };
    }
    // One that found entries of its own was most likely meant for those.
    if (wrongTags.length > 0)
      return hit || passedOver ? undefined : { rule: 'invalidation-wrong-tag', why: wrongTags.join('; '), gap };
    if (passedOver) return { rule: 'invalidation-too-narrow', why: passedOver, gap };
    if (wrongMarks.length > 0) {
      if (scope.first === undefined && (hit || !entry.marks)) return undefined;
      return {
        rule: this.keysAreAddresses ? 'invalidation-too-narrow' : 'invalidation-wrong-tag',
        why: wrongMarks.join('; '),
        gap,
      };
    }
    if (scope.span === undefined || scope.span === entry.span) return undefined;
    return { rule: 'invalidation-too-narrow', why: 'its level hint is for entries of another size', gap };
  }
}

function differences(asked: Scope<string>['tag'], actual: Readonly<Record<string, number | undefined>>): string[] {
  return Object.entries(asked ?? {}).flatMap(([name, value]) =>
    value === undefined || value === actual[name]
      ? []
      : [`it names ${name} ${formatValue(value)}, and the entry has ${formatValue(actual[name] ?? 'none')}`],
  );
}
