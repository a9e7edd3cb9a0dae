/**
 * The places in the code that a finding blames. A rule gives them as numbers, which is all that a model knows. Putting
 * names to them takes a while and must not hold up the guest, so a finding is announced only once that is done.
 *
 * Findings fold in two steps. At once, occurrences with one cause and one whole stack are the same. Once named, those
 * whose stacks end in one line are the same too, since one bug is reached by many callers. Past a few lines for one
 * cause the rest fold into the last, so that a bug in shared code does not fill the report.
 */
import { NO_PLACE, type Place } from '../../devices/core/cpu-observer.js';
import { formatFrame, type Frame } from '../../devices/core/frame.js';
import type { Finding } from '../common/sanitizer.js';

const MAX_STACKS_OF_A_CAUSE = 64;
const MAX_LINES_OF_A_CAUSE = 4;
const FRAMES_SHOWN = 16;

export interface Blame {
  /** What the code did there, as a heading for its stack: `the store that changed the descriptor`. */
  readonly role: string;
  readonly place: Place;
  /** It is the best that is known, and may not be the act at fault. Findings do not fold by such a place. */
  readonly circumstantial?: boolean;
}

export interface NamedStack {
  /** Innermost first. */
  readonly frames: Frame[];
  /** Those that are worth reading. */
  readonly shown: readonly Frame[];
}

/** Starts to name a place, and never fails. It is called while the place is still known to the CPUs. */
export type Namer = (place: Place) => Promise<NamedStack>;

interface Origin {
  readonly cause: string;
  /** The line that it blames, if it folds by one. */
  readonly site: string;
}

function stackText(role: string, { shown }: NamedStack): string[] {
  const more = shown.length - FRAMES_SHOWN;
  return [
    `${role[0].toUpperCase()}${role.slice(1)}:`,
    ...shown.slice(0, FRAMES_SHOWN).map((frame) => `  ${formatFrame(frame)}`),
    ...(more > 0 ? [`  and ${more} more`] : []),
  ];
}

/** Without lines, a function counts as one place. */
function siteOf(frame: Frame | undefined): string {
  return frame ? formatFrame({ ...frame, offset: undefined }) : '';
}

export class Places {
  private readonly stacksByCause = new Map<string, Set<Place>>();
  private readonly origins = new WeakMap<Finding, Origin>();
  private readonly firstMessages = new Map<string, string>();
  private last: Promise<unknown> = Promise.resolve();

  constructor(private readonly namer: Namer) {}

  /** Occurrences with one key are one finding. */
  keyOf(cause: string, blamed: readonly Blame[]): string {
    const first = blamed.find(({ place }) => place !== NO_PLACE);
    if (!first || first.circumstantial) return cause;
    const stacks = this.stacksByCause.get(cause) ?? new Set();
    if (stacks.size < MAX_STACKS_OF_A_CAUSE) this.stacksByCause.set(cause, stacks.add(first.place));
    return `${cause} at ${stacks.has(first.place) ? first.place : 'other places'}`;
  }

  /** Adds the stacks to a finding, and then calls `done`. Findings are done in the order in which they came. */
  name<T>(finding: Finding, key: string, cause: string, blamed: readonly Blame[], done: () => T): Promise<T> {
    this.firstMessages.set(key, finding.message);
    const known = blamed.filter(
      ({ place }, index) => place !== NO_PLACE && blamed.findIndex((other) => other.place === place) === index,
    );
    const naming = Promise.all([Promise.all(known.map(({ place }) => this.namer(place))), this.last]);
    const result = naming.then(([stacks]) => {
      const named = known.map((blame, index) => ({ ...blame, ...stacks[index] })).filter(({ frames }) => frames.length);
      const [first, ...others] = named;
      if (named.length > 0) {
        const message = [finding.message, ...named.flatMap((each) => stackText(each.role, each))].join('\n');
        const related = others.map(({ role, frames }) => ({ role, stack: frames }));
        Object.assign(finding, { message, stack: first.frames, role: first.role }, related.length > 0 && { related });
      }
      this.origins.set(finding, {
        cause,
        site: named.length === 0 || first.circumstantial ? '' : siteOf(first.shown[0]),
      });
      return done();
    });
    this.last = result;
    return result;
  }

  /** What the first occurrence with a key said, before it had stacks. */
  firstMessage(key: string): string | undefined {
    return this.firstMessages.get(key);
  }

  /** The earlier finding into which one that has just been named folds, if any. */
  twinOf(finding: Finding, all: readonly Finding[]): Finding | undefined {
    const { cause, site } = this.origins.get(finding) ?? {};
    const kin = all.filter((other) => other !== finding && this.origins.get(other)?.cause === cause);
    const twin = kin.find((other) => this.origins.get(other)?.site === site);
    return twin ?? (kin.length >= MAX_LINES_OF_A_CAUSE ? kin.at(-1) : undefined);
  }

  /** Resolves when no finding is waiting for its names. */
  async settled(): Promise<void> {
    for (let awaited; awaited !== this.last;) await (awaited = this.last);
  }
}
