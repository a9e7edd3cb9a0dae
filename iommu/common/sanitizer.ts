/** Collects what the IOMMU models find wrong with their drivers. */
import { Subject, type Observable } from 'rxjs';
import type { Clock } from '../../devices/core/clock.js';
import type { JsonObject } from '../../devices/core/component.js';
import type { Frame } from '../../devices/core/frame.js';
import type { State } from '../../devices/core/state.js';
import { type Blame, type Namer, Places } from '../sanitizer/places.js';
import type { Rule } from '../sanitizer/rules.js';

export const SANITIZE_MODES = ['off', 'warn', 'error'] as const;
export type SanitizeMode = (typeof SANITIZE_MODES)[number];

/** At a checkpoint, software says that it has nothing under way. At the end it may have been cut short. */
export type Occasion = 'checkpoint' | 'end';

/** So that a guest cannot use up the host's memory. */
const MAX_FINDINGS = 1000;

export interface Finding extends JsonObject {
  /** A stable name. */
  rule: string;
  /** The id of the IOMMU. */
  iommu: string;
  message: string;
  /** The virtual time of the first occurrence. */
  time: number;
  /** How many occurrences have this cause. */
  count: number;
  /** Under Linux: the calls that led to the store or register write at fault, innermost first. */
  stack?: Frame[];
}

/** @internal A finding at its first occurrence. */
export interface Draft {
  readonly finding: Finding;
  /** If it waits for its stacks: resolves once it has them, to false if it has folded into an earlier finding. */
  readonly stands?: Promise<boolean>;
}

export class Sanitizer {
  readonly enabled: boolean;
  /** Each finding once, when it first occurs. Under Linux it comes a moment later, with its stack. */
  readonly events: Observable<Finding>;
  /** @internal */
  readonly drafts = new Subject<Draft>();
  /** @internal While `wouldFind` runs, a review must change nothing. */
  inDryRun = false;
  /** @internal Gives more text for an occurrence's cause, to keep apart some that would fold. */
  distinguish: ((rule: Rule, iommu: string, message: () => string) => string) | undefined;
  private foundInDryRun = false;
  private reviewing = false;
  /** The message of the last finding of each cause that was set aside. */
  private readonly setAsideByCause = new Map<string, string>();
  private readonly subject = new Subject<Finding>();
  private places: Places | undefined = undefined;
  /** Several keys may lead to one finding. */
  private readonly byCause = new Map<string, Finding>();
  private readonly reviews: ((occasion: Occasion) => void)[] = [];

  constructor(
    readonly mode: SanitizeMode,
    private readonly clock: Clock,
    private readonly suppressed: readonly Rule[] = [],
  ) {
    this.enabled = mode !== 'off';
    this.events = this.subject.asObservable();
  }

  get findings(): Finding[] {
    return [...new Set(this.byCause.values())];
  }

  /** Whether the findings so far fail the run. */
  get failed(): boolean {
    return this.mode === 'error' && this.byCause.size > 0;
  }

  /** @internal Whether findings get stacks. If not, a rule need not work out whom it blames. */
  get namesPlaces(): boolean {
    return this.places !== undefined;
  }

  /** @internal From now on findings have stacks, and fold by them. */
  nameWith(namer: Namer): void {
    if (this.enabled) this.places = new Places(namer);
  }

  /** @internal Resolves when each finding so far has its stacks, and has been announced. */
  async settled(): Promise<void> {
    await this.places?.settled();
  }

  /**
   * @internal Occurrences with one rule, IOMMU, `cause` and place fold into one finding, which `explain` words once.
   * @param blamed The place at fault, and then any others that belong to the story.
   */
  report(
    rule: Rule,
    iommu: string,
    cause: string,
    explain: () => JsonObject & { message: string },
    blamed: readonly Blame[] = [],
  ): void {
    if (!this.checks(rule)) return;
    const whole = `${rule} ${iommu} ${cause}${this.distinguish?.(rule, iommu, () => explain().message) ?? ''}`;
    const key = this.places?.keyOf(whole, blamed) ?? whole;
    // Each review comes upon a lasting state again, which is no new occurrence.
    if (this.reviewing && this.setAsideByCause.has(key) && this.setAsideByCause.get(key) === explain().message) return;
    const known = this.byCause.get(key);
    if (this.inDryRun) this.foundInDryRun ||= !known;
    else if (known) known.count++;
    else if (this.byCause.size < MAX_FINDINGS) {
      const finding = { rule, iommu, ...explain(), time: this.clock.now, count: 1 };
      this.byCause.set(key, finding);
      const stands = this.places?.name(finding, key, whole, blamed, () => this.foldOrAnnounce(key, finding));
      this.drafts.next({ finding, stands });
      if (!stands) this.subject.next(finding);
    }
  }

  /** @internal Whether a rule gives findings. */
  checks(rule: Rule): boolean {
    return this.enabled && !this.suppressed.includes(rule);
  }

  /** @internal Takes a finding out, so that it fails nothing and the next occurrence of its cause is a new finding. */
  setAside(finding: Finding): void {
    for (const [key, each] of this.byCause) {
      if (each !== finding) continue;
      this.byCause.delete(key);
      this.setAsideByCause.set(key, this.places?.firstMessage(key) ?? finding.message);
    }
  }

  /** @internal */
  onReview(review: (occasion: Occasion) => void): void {
    this.reviews.push(review);
  }

  /** @internal Whether a checkpoint now would bring a new finding. */
  wouldFind(): boolean {
    this.inDryRun = true;
    this.foundInDryRun = false;
    this.review('checkpoint');
    this.inDryRun = false;
    return this.foundInDryRun;
  }

  /** @internal The findings so far, which are not announced again. */
  persist(state: State): void {
    state.map('findings', this.byCause, MAX_FINDINGS, (each, entry) => {
      const { rule, iommu, message, time, count, ...facts }: Partial<Finding> = entry?.[1] ?? {};
      const head = {
        rule: each.string('rule', rule),
        iommu: each.string('iommu', iommu),
        message: each.string('message', message),
      };
      // The head comes first in a JSON line, and no stored fact may replace it.
      const finding = {
        ...head,
        ...each.json('facts', facts),
        ...head,
        time: each.number('time', time),
        count: each.integer('count', count),
      };
      return [each.string('cause', entry?.[0]), finding];
    });
  }

  /** @internal */
  review(occasion: Occasion): void {
    this.reviewing = true;
    if (this.enabled) for (const review of this.reviews) review(occasion);
    this.reviewing = false;
  }

  /** Returns whether a finding that has just got its stacks is one of its own. */
  private foldOrAnnounce(key: string, finding: Finding): boolean {
    const twin = this.places?.twinOf(finding, this.findings);
    if (twin) {
      twin.count += finding.count;
      this.byCause.set(key, twin);
    } else this.subject.next(finding);
    return !twin;
  }
}
