import { expect, test } from 'vitest';
import { cleanRun } from './clean-run.js';

/** Tests that Debian's kernel skips, and that a test kernel must not. */
const NEEDS_TEST_KERNEL: unknown = expect.arrayContaining(
  ['SVA: stalls bring in', 'iommufd: dirty tracking reports', "SMMU: a process's page faults"].map((name): unknown =>
    expect.stringContaining(name),
  ),
);

test('the test kernel is clean in every variant of the board', async () => {
  const { passed } = await cleanRun('--test-kernel', 'arm64', '--thorough');
  expect(passed).toEqual(NEEDS_TEST_KERNEL);
});

test.each(['arm64-16k', 'arm64-64k'])('the %s kernel is clean, with SVA and dirty tracking', async (kernel) => {
  const { passed } = await cleanRun('--test-kernel', kernel);
  expect(passed).toEqual(NEEDS_TEST_KERNEL);
});
