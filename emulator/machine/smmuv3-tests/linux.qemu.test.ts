import { expect, test } from 'vitest';
import { runLinux } from '../../linux/testing.js';

const only = (...patterns) => patterns.flatMap((pattern) => ['--test', pattern]);

/** The names of the tests that were skipped, once nothing has failed and nothing was found. */
async function skippedIn(args) {
  const run = await runLinux(['smmuv3', ...args]);
  const failures = run.tests.filter(({ status }) => status === 'failed');
  expect([failures, run.findings, run.status], run.stderr).toEqual([[], [], 0]);
  return run.skipped;
}

test("Debian's kernel uses the whole SMMU on two CPUs, and recovers from its faults", async () => {
  const tests = only(
    'smmuv3/features',
    'smmuv3/modes',
    'smmuv3/recovery',
    'DMA API:',
    'IOMMU API:',
    'PASID:',
    'ATS:',
    'VFIO:',
  );
  expect(await skippedIn(['--cpus', '2', ...tests])).toEqual([]);
});

test('it flushes lazily on stage 2 alone, with wired interrupts', async () => {
  const hardware = ['stage1=false', 'msi=false', 'rangeInvalidation=false'].flatMap((each) => [
    '--set',
    `smmu0.${each}`,
  ]);
  const devices = ['dma-engine', 'nvme'].flatMap((type) => ['--device', type]);
  const tests = only('smmuv3/features', 'smmuv3/modes', 'VFIO:');
  expect(
    await skippedIn([...hardware, ...devices, '--append', 'iommu.strict=0', '--caches', 'lazy', ...tests]),
  ).toEqual([]);
});
