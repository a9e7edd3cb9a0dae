/** The words for results, which text and JUnit share. */
import type { FaultSummary, Known, TestResult } from '../util/test-result.js';
import { formatFinding } from './observers.js';
import { indent, oneLine } from './output.js';

export function messageOf({ message, explanation }: TestResult): string {
  return [message, explanation].filter(Boolean).join('\n\n');
}

export function count(tests: readonly TestResult[], status: TestResult['status']): number {
  return tests.filter((test) => test.status === status).length;
}

export function suiteOf({ machine, variant }: Pick<TestResult, 'machine' | 'variant'>): string {
  return variant === undefined ? machine : `${machine} [${variant}]`;
}

/** The test in which a known fault showed, and how it did. */
export function partsOf(known: Known): { test: string; sign: string } {
  const suite = suiteOf(known);
  if ('rule' in known) return { test: `${suite}: ${known.test}`, sign: formatFinding(known) };
  return { test: `${suite}: ${known.name}`, sign: known.message ?? '' };
}

export function accountOf({ id, place, account }: FaultSummary): string {
  return `${id}, in ${place}\n${indent(account, 2)}`;
}

export function unmatchedNote({ id, origin }: FaultSummary): string {
  return (
    `The known fault ${id} did not show, though its kernel, hardware and test ran. ` +
    `If this kernel has the fix, narrow the versions of the entry at ${origin}.`
  );
}

/** The reasons for skips, the most frequent first, with those together that have the same advice. */
export function skipSummary(tests: readonly TestResult[]): string[] {
  const byAdvice = new Map<string, Map<string, number>>();
  for (const { status, message = 'no reason was given', advice = '' } of tests) {
    if (status !== 'skipped') continue;
    const reasons = byAdvice.get(advice) ?? new Map<string, number>();
    byAdvice.set(advice, reasons.set(message, (reasons.get(message) ?? 0) + 1));
  }
  // Reasons without advice come last, where none can be taken for theirs.
  const groups = [...byAdvice].sort(([a], [b]) => Number(!a) - Number(!b));
  return groups.flatMap(([advice, reasons]) => [
    ...[...reasons]
      .sort(([, a], [, b]) => b - a)
      .map(([reason, times]) => `${String(times).padStart(4)}  ${oneLine(reason)}`),
    ...(advice ? [`      -> ${advice}`] : []),
  ]);
}
