/** For the project's own tests: runs `iommulab linux` as a user would. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import type { Finding } from '../../../iommu/common/sanitizer.js';
import type { FaultSummary, Known, TestResult } from '../../util/test-result.js';
import { COMMAND } from '../../util/testing/command.js';
import type { Share } from '../coverage/index.js';
import { BOOT_TEST, LEAK_TEST } from '../verdict/names.js';

export interface LinuxRun {
  readonly status: number | null;
  /** The names of the tests with each result. `passed` leaves out the boot itself and the scan for leaks. */
  readonly passed: string[];
  readonly failed: string[];
  readonly skipped: string[];
  readonly tests: TestResult[];
  readonly findings: Finding[];
  readonly known: Known[];
  readonly unmatched: FaultSummary[];
  readonly notes: string[];
  readonly coverage?: Share[];
  readonly stdout: string;
  readonly stderr: string;
}

/** Runs `iommulab linux ARGS --json`. It throws if no results come. */
export async function runLinux(args: readonly string[], env: NodeJS.ProcessEnv = {}): Promise<LinuxRun> {
  const child = spawn(process.execPath, [COMMAND, 'linux', ...args, '--json'], {
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...process.env, ...env },
  });
  const [stdout, stderr] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]);
  assert.ok(stdout, `iommulab linux ended with status ${child.exitCode} and no results:\n${stderr}`);
  const { tests, findings, known, unmatched, notes, coverage } = JSON.parse(stdout) as LinuxRun;
  const named = (status: TestResult['status']): string[] =>
    tests.filter((test) => test.status === status).map(({ name }) => name);
  const passed = named('passed').filter((name) => name !== BOOT_TEST && name !== LEAK_TEST);
  return {
    status: child.exitCode,
    passed,
    failed: named('failed'),
    skipped: named('skipped'),
    tests,
    findings,
    known,
    unmatched,
    notes,
    coverage,
    stdout,
    stderr,
  };
}

/** Asserts a clean run in which exactly these tests passed, in any order. A failure shows what the others said. */
export function expectPassed(run: LinuxRun, names: readonly string[]): void {
  const others = run.tests
    .filter(({ status }) => status !== 'passed')
    .map(({ status, name, output, message }) => [`${status}: ${name}`, output, message].filter(Boolean).join('\n'));
  const details = [...others, run.stderr].join('\n\n');
  assert.equal(run.status, 0, `the run ended with status ${run.status}\n${details}`);
  const [actual, expected] = [run.passed, names].map((list) => list.toSorted().join('\n'));
  assert.equal(actual, expected, `these passed:\n${actual}\n\nand not these:\n${expected}\n\n${details}`);
}
