import { expect, test } from 'vitest';
import { cleanRun, only } from './clean-run.js';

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
  const { skipped } = await cleanRun('--cpus', '2', ...tests);
  expect(skipped).toEqual([]);
});

test('it flushes lazily on stage 2 alone, with wired interrupts', async () => {
  const hardware = ['stage1=false', 'msi=false', 'rangeInvalidation=false'].flatMap((each) => [
    '--set',
    `smmu0.${each}`,
  ]);
  const devices = ['dma-engine', 'nvme'].flatMap((type) => ['--device', type]);
  const tests = only('smmuv3/features', 'smmuv3/modes', 'VFIO:');
  const { skipped } = await cleanRun(
    ...hardware,
    ...devices,
    '--append',
    'iommu.strict=0',
    '--caches',
    'lazy',
    ...tests,
  );
  expect(skipped).toEqual([]);
});
