import { expect, test } from 'vitest';
import { runLinux } from '../../linux/testing/command.js';

/** How many tests of each kind must have run, so that none is skipped unseen. */
const GENERIC = { 'DMA API:': 5, 'IOMMU API:': 7, 'short descriptors:': 1 };

test.each([
  ['mt8173', { ...GENERIC, 'M4U:': 4 }, []],
  ['mt8192', { ...GENERIC, 'M4U:': 4 }, []],
  ['dra7', { ...GENERIC, 'OMAP:': 5 }, ['--set', 'dsp1.mmusEnabled=false']],
])("Debian's kernel translates, faults and suspends on %s", async (board, wanted, options) => {
  const run = await runLinux([board, ...options]);
  expect(run.tests.filter(({ status }) => status === 'failed')).toEqual([]);
  expect([run.status, run.findings], run.stderr).toEqual([0, []]);
  for (const [kind, count] of Object.entries(wanted)) {
    expect(run.passed.filter((name) => name.startsWith(kind)).length, kind).toBeGreaterThanOrEqual(count);
  }
});
