import { expect } from 'vitest';
import { runLinux, type LinuxRun } from '../../linux/testing/command.js';

export const only = (...patterns: string[]): string[] => patterns.flatMap((pattern) => ['--test', pattern]);

/** Runs Linux on the smmuv3 board, and expects no failure and no finding. */
export async function cleanRun(...args: string[]): Promise<LinuxRun> {
  const run = await runLinux(['smmuv3', ...args]);
  const failures = run.tests.filter(({ status }) => status === 'failed');
  expect([failures, run.findings, run.status], run.stderr).toEqual([[], [], 0]);
  return run;
}
