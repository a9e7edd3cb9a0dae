import { expect, test } from 'vitest';
import { cleanRun } from './clean-run.js';

/** Tests that Debian's kernel skips, and that a test kernel must not. */
const NEEDS_TEST_KERNEL: unknown = expect.arrayContaining(
  ['SVA: stalls bring in', 'SMMU: a stalled access', "SMMU: a process's page faults"].map((name): unknown =>
    expect.stringContaining(name),
  ),
);

const DIRTY_FAULT = 'smmuv3-dirty-clear-not-invalidated';

test('the test kernel is clean in every variant of the board', async () => {
  const { passed, known } = await cleanRun('--test-kernel', 'arm64', '--thorough');
  expect(passed).toEqual(NEEDS_TEST_KERNEL);
  expect(known.map(({ fault }) => fault.id)).toContain(DIRTY_FAULT);
});

test.each(['arm64-16k', 'arm64-64k'])('the %s kernel is clean, with SVA and dirty tracking', async (kernel) => {
  const { passed, known } = await cleanRun('--test-kernel', kernel);
  expect(passed).toEqual(NEEDS_TEST_KERNEL);
  expect(known.map(({ fault }) => fault.id)).toContain(DIRTY_FAULT);
});
