/** What can be wrong with a test. Each problem is judged on its own, so that a known one cannot cover for another. */
import type { Frame } from '../../../devices/core/frame.js';
import type { Checker } from '../kernel/checkers.js';

export interface Problem {
  /**
   * `failure`: the test itself failed, or the guest ended under it. `log`: a line of the kernel's log that was not
   * expected. `report`: the kernel's report of a bug in itself, with a backtrace.
   */
  readonly kind: 'failure' | 'log' | 'report';
  /** The one line that says what it is. */
  readonly title: string;
  /** All that is shown of it. */
  readonly text: string;
  /** Introduces a report that is more than a part of the kernel's log. */
  readonly lead?: string;
  /** The kernel's checker that made the report. */
  readonly checker?: Checker;
  /** The frames of all backtraces in a report. */
  readonly stack?: readonly Frame[];
}

const MAX_SHOWN = { failure: Infinity, log: 40, report: 10 };

export function failure(text: string): Problem {
  return { kind: 'failure', title: text.split('\n', 1)[0], text };
}

/** The message of a failed test. Reports are shown whole, and of those with one title only the first. */
export function describeProblems(problems: readonly Problem[]): string {
  const ofKind = (kind: Problem['kind']): Problem[] => problems.filter((problem) => problem.kind === kind);
  const limited = (kind: Problem['kind'], texts: string[], what: string): string[] => {
    const more = texts.length - MAX_SHOWN[kind];
    return more > 0 ? [...texts.slice(0, -more), `(and ${more} more ${what})`] : texts;
  };
  const repeats = new Map<string, { text: string; count: number }>();
  for (const { title, text, checker } of ofKind('report')) {
    // Leaks differ in their backtraces alone.
    const key =
      checker === 'kmemleak' ? text.slice(text.indexOf('backtrace')) : title.replace(/CPU[:#] ?\d+|PID: \d+/g, '');
    const earlier = repeats.get(key);
    if (earlier) earlier.count++;
    else repeats.set(key, { text, count: 1 });
  }
  const reports = [...repeats.values()].map(({ text, count }) =>
    count > 1 ? `${text}\n(and ${count - 1} more like it)` : text,
  );
  const lines = ofKind('log').map(({ text }) => text);
  const fromLog = [limited('log', lines, 'lines').join('\n'), ...limited('report', reports, 'reports')].filter(Boolean);
  const heading = problems.find(({ lead }) => lead)?.lead ?? "unexpected in the kernel's log:";
  const failures = ofKind('failure').map(({ text }) => text);
  return [...failures, ...(fromLog.length > 0 ? [heading, fromLog.join('\n\n')] : [])].join('\n');
}
