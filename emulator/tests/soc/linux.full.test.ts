import { expect, test } from 'vitest';
import { runLinux } from '../../linux/testing/command.js';

test.each([
  ['mt8173', ['--test-kernel', 'arm64']],
  ['mt8192', ['--test-kernel', 'arm64']],
  ['dra7', []],
])('Linux passes on each variant of %s, with no finding', async (board, kernel) => {
  const run = await runLinux([board, ...kernel, '--thorough']);
  expect(run.tests.filter(({ status }) => status === 'failed')).toEqual([]);
  expect([run.status, run.findings], run.stderr).toEqual([0, []]);
  expect(run.passed.filter((name) => name.startsWith('short descriptors:')).length).toBeGreaterThanOrEqual(3);
});
