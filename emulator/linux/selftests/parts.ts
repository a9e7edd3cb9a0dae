/** What kselftest and KUnit share: a test that finds its parts in the guest, and results from KTAP. */
import type { Guest } from '../guest/guest.js';
import { type Outcome, outcomeOf, Output } from '../guest/jobs.js';
import type { Conclusion, Prepared } from '../guest/prepared.js';
import type { GuestTest } from '../image/guest-test.js';
import { isWanted } from '../image/selftest-names.js';
import type { KtapResult } from './ktap.js';

const MAX_LISTING = 4 << 20;
const MAX_SHOWN_LINES = 200;

/** A part of a test, unless it is not wanted. It can be run again in another boot from this alone. */
export function partOf(whole: GuestTest, name: string): GuestTest | undefined {
  const path = `${whole.name}/${name}`;
  const below = (whole.wanted ?? [path]).filter((each) => isWanted(path, [each]));
  if (below.length === 0) return undefined;
  return { ...whole, name: path, wanted: below.map((each) => (each.length > path.length ? each : path)) };
}

export function consistsOf(whole: GuestTest, parts: readonly Prepared[]): Conclusion {
  if (parts.length > 0) return { status: 'passed', parts };
  return outcomeOf(`the kernel has no test ${(whole.wanted ?? [whole.name]).join(' or ')}`);
}

/** Runs a command whose output is longer than a test's may be. */
export async function capture(
  guest: Guest,
  command: string,
  timeoutS: number,
): Promise<{ status?: number; text: string }> {
  const output = new Output(MAX_LISTING);
  const status = await guest.run({ command, onOutput: output.add }, timeoutS);
  return { status, text: output.text };
}

export function skipsItself(reason: string | undefined): Outcome {
  return { status: 'skipped', message: `it skips itself: ${reason || 'no reason is given'}` };
}

/** @param complaint Picks the line that says why a case failed. */
export function outcomeOfCase(
  { status, remark, lines, parts }: KtapResult,
  complaint: (lines: readonly string[]) => string | undefined,
): Outcome {
  if (status === 'passed') return { status };
  if (status === 'skipped') return skipsItself(remark || parts.at(0)?.remark);
  return {
    ...outcomeOf(complaint(lines) ?? (remark || 'it failed')),
    output: lines.slice(0, MAX_SHOWN_LINES).join('\n'),
  };
}
