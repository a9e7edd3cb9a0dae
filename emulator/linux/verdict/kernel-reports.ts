/**
 * Finds the kernel's reports of its own bugs among the lines of its log, each from its first line to its last.
 *
 * A report is known by its title, such as `BUG: KASAN: ...`. It starts at the `cut here` or the rule of `=` just before
 * that. KASAN's ends with a second rule; one that began with `cut here`, and an oops, end with `end trace`; all others
 * end with their call trace. A report whose end never comes stops at the next title.
 */
import { checkerOf } from './checkers.js';
import type { Problem } from './problem.js';

export interface LogLine {
  readonly level: number;
  readonly text: string;
}

export interface KernelReport<Line> {
  readonly problem: Problem;
  /** The message of a `WARN()`, if it has one, and then the line with its title. */
  readonly heading: readonly Line[];
  readonly lines: readonly Line[];
  /** The log stops before its end. */
  readonly unfinished: boolean;
}

export const LEVEL = { error: 3, warning: 4, debug: 7 } as const;

const TITLE =
  /^(WARNING: |BUG: |BUG \S+ \(.*\): |kernel BUG at|Oops|Internal error|UBSAN|Unable to handle kernel|Unhandled fault|INFO: task .* blocked|INFO: trying to register non-static key|rcu: INFO|watchdog: BUG|irq \d+: nobody cared|\[ BUG: )/;
/** After the line that says what went wrong, this is no new report. */
export const OOPS = /^(Oops|Internal error|[a-z][^:]{0,200}: [\da-f]{4} \[#\d+\])/m;
const CUT_HERE = /^-+\[ cut here \]-+/;
/** What follows the title of a `WARN()` that has no message there. */
const AFTER_HEADING = /^(Modules linked in|CPU: )/;
const END_TRACE = /^---\[ end trace/;
const RULE = /^={20,}$/;
const FRAMED_BY_RULES = /^BUG: K(ASAN|FENCE|CSAN|MSAN)/;
const CALL_TRACE = /^(Call [tT]race|Backtrace):/;
/** A frame, or the registers that x86 and 32-bit Arm print between frames. */
const IN_CALL_TRACE = /^(\s|\[<|R\w{1,2}: |Code: |Exception stack|[\da-f]{4}: )/;
/** DMA-API debugging adds this after the end of its warning. */
const MAPPED_AT = /^(DMA-API: )?Mapped at:/;
const MAX_MESSAGE_LINES = 5;
const MAX_REPORT_LINES = 2000;

function isTitle({ level, text }: LogLine): boolean {
  return level <= LEVEL.warning && (TITLE.test(text) || OOPS.test(text));
}

/** @param from The first line that is not in an earlier report. */
function startOf(lines: readonly LogLine[], title: number, from: number): number {
  if (title > from && RULE.test(lines[title - 1].text)) return title - 1;
  for (let at = title - 1; at >= Math.max(from, title - 1 - MAX_MESSAGE_LINES); at--) {
    if (CUT_HERE.test(lines[at].text)) return at;
  }
  return title;
}

/** The index after its last line, and whether that was seen to be the last. */
function endOf(
  lines: readonly LogLine[],
  start: number,
  title: number,
  isForeign: (line: LogLine) => boolean,
): { end: number; finished: boolean } {
  const limit = Math.min(lines.length, title + MAX_REPORT_LINES);
  const afterFrames = (from: number): number => {
    let at = from;
    while (at < limit && (IN_CALL_TRACE.test(lines[at].text) || isForeign(lines[at]))) at++;
    return at;
  };
  const { text: titleText } = lines[title];
  let closing = FRAMED_BY_RULES.test(titleText) ? RULE : undefined;
  if (CUT_HERE.test(lines[start].text) || OOPS.test(titleText)) closing = END_TRACE;
  let traced = false;
  for (let at = title + 1; at < limit; at++) {
    const { text } = lines[at];
    const nextIsTitle = at + 1 < lines.length && isTitle(lines[at + 1]);
    if (closing?.test(text)) {
      const mapped = MAPPED_AT.test(lines.at(at + 1)?.text ?? '');
      return { end: mapped ? afterFrames(at + 2) : at + 1, finished: true };
    }
    if (OOPS.test(text) && !traced) closing = END_TRACE;
    else if (isTitle(lines[at]) || CUT_HERE.test(text) || (RULE.test(text) && nextIsTitle)) {
      return { end: at, finished: true };
    } else if (CALL_TRACE.test(text)) {
      traced = true;
      if (!closing) return { end: afterFrames(at + 1), finished: true };
    }
  }
  return { end: limit, finished: limit < lines.length };
}

/** @param isForeign Whether a line is some driver's, which another CPU or an interrupt has printed meanwhile. */
export function findReports<Line extends LogLine>(
  lines: readonly Line[],
  isForeign: (line: LogLine) => boolean,
): KernelReport<Line>[] {
  const reports: KernelReport<Line>[] = [];
  for (let at = 0, from = 0; at < lines.length; at++) {
    if (!isTitle(lines[at])) continue;
    const start = startOf(lines, at, from);
    const { end, finished } = endOf(lines, start, at, isForeign);
    // 32-bit Arm prints the message after the title.
    const isWarning = CUT_HERE.test(lines[start].text) && lines[at].text.startsWith('WARNING');
    const after = isWarning && at + 1 < end && !AFTER_HEADING.test(lines[at + 1].text) ? [lines[at + 1]] : [];
    // A kernel that dies of a corrupted list says why before the `cut here`.
    const before = start > from && checkerOf(lines[start - 1].text)?.checker === 'debug-list' ? [lines[start - 1]] : [];
    const heading = [...before, ...lines.slice(start + 1, at), ...after, lines[at]];
    const own = [
      ...before,
      ...lines.slice(start, at + 1),
      ...lines.slice(at + 1, end).filter((line) => !isForeign(line)),
    ];
    const title = heading.map(({ text }) => text).join(' ');
    const text = own.map((line) => line.text).join('\n');
    const problem = { kind: 'report', title, text, checker: checkerOf(title)?.checker } as const;
    reports.push({ problem, heading, lines: own, unfinished: !finished });
    from = end;
    at = end - 1;
  }
  return reports;
}

/** The reports in what the console shows of a kernel that has died. */
export function reportsOnConsole(text: string): Problem[] {
  const lines = text
    .split('\n')
    .map((line) => ({ level: LEVEL.error, text: line.replace(/^(\[[^\]A-Za-z]*[TC]?\d+\])+ ?/, '') }));
  return findReports(lines, () => false).map(({ problem }) => problem);
}
