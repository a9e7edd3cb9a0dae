/**
 * Runs a folder of the kernel's tools/testing/selftests. Each program lists its cases, and is then started once for each.
 * So a case has a stretch of the kernel's log, a checkpoint and a time-out of its own, as any other guest test has.
 */
import { readFileSync } from 'node:fs';
import type { Guest } from '../guest/guest.js';
import { type Outcome, outcomeOf, quote } from '../guest/jobs.js';
import type { Conclusion, Installed, Prepared } from '../guest/prepared.js';
import type { Cpio } from '../image/cpio.js';
import type { GuestTest } from '../image/guest-test.js';
import type { Program } from './build.js';
import { firstComplaint, listedCases } from './harness.js';
import { parseKtap } from './ktap.js';
import { capture, consistsOf, outcomeOfCase, partOf, skipsItself } from './parts.js';

const KSFT_SKIP = 4;

/** The exit status cannot tell a skip from a pass, nor the last line what went wrong. */
function concludeCase(name: string, outcome: Outcome): Outcome {
  const result = parseKtap(outcome.output ?? '').find((each) => each.name === name);
  if (!result) return outcome.status === 'passed' ? { ...outcome, ...outcomeOf('it printed no result') } : outcome;
  return result.status !== 'failed' && outcome.status === 'failed' ? outcome : outcomeOfCase(result, firstComplaint);
}

async function listCases(guest: Guest, test: GuestTest, start: string): Promise<Conclusion> {
  const { status, text } = await capture(guest, `${start} -l`, test.timeoutS);
  const names = listedCases(text);
  if (!names) {
    const reason = text
      .split('\n')
      .at(-1)
      ?.replace(/^.*# SKIP /, '');
    if (status === KSFT_SKIP) return skipsItself(reason);
    return { ...outcomeOf('the program does not list its cases for the option -l'), output: text };
  }
  const cases = names.flatMap((name): Prepared[] => {
    const part = partOf(test, name);
    const conclude = (outcome: Outcome): Promise<Outcome> => Promise.resolve(concludeCase(name, outcome));
    return part ? [{ test: part, command: `${start} -r ${quote(name)}`, modules: [], conclude }] : [];
  });
  return consistsOf(test, cases);
}

/** @param setUp The script that runs before each start of a program, in the same shell. */
export function installKselftests(setUp: Installed, programs: readonly Program[], archive: Cpio): Installed {
  const parts = programs.flatMap((program): Prepared[] => {
    const test = partOf(setUp.test, program.name);
    if (!test) return [];
    if ('error' in program) return [{ test, outcome: outcomeOf(program.error) }];
    const path = `/${test.name}`;
    archive.file(path, readFileSync(program.path), 0o755);
    const start = `${setUp.command}; exec ${quote(path)}`;
    return [{ test, command: 'true', modules: [], conclude: (_, guest) => listCases(guest, test, start) }];
  });
  return {
    ...setUp,
    conclude: (outcome) => Promise.resolve(outcome.status === 'passed' ? consistsOf(setUp.test, parts) : outcome),
  };
}
