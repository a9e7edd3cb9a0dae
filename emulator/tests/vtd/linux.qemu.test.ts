import { expect, test } from 'vitest';
import { expectPassed, runLinux } from '../../linux/testing/command.js';

/** Debian's stable kernel has no iommufd, SVA or dma_iova_*, and x86 has no platform engine. */
const MAY_SKIP = /iommufd|SVA:|dma_iova:|platform device/;

test("Debian's kernel passes the guest tests in scalable mode with lazy flushing", async () => {
  const tests = ['drivers.sh', 'edu-vfio', 'generic/', 'nvme/', 'vtd/modes', 'vtd/rmrr'].flatMap((path) => [
    '--test',
    path,
  ]);
  const run = await runLinux(['vtd', '--append', 'intel_iommu=sm_on iommu.strict=0', ...tests]);
  expect(run.tests.filter(({ status }) => status === 'failed')).toEqual([]);
  expect([run.status, run.findings], run.stderr).toEqual([0, []]);
  expect(run.skipped.filter((name) => !MAY_SKIP.test(name))).toEqual([]);
  for (const kind of ['PASID: each', 'nvme: virtual functions', 'RMRR', 'interrupts are remapped', 'INTx'])
    expect(run.passed.join('\n')).toContain(kind);
});

test('in legacy mode with strict flushing, 16 domain IDs outlast more binds than that', async () => {
  const run = await runLinux([
    ...['vtd', '--device', 'dma-engine', '--device', 'iommu-testdev,id=firmware0', '--set', 'vtd0.domainIds=16'],
    ...['--append', 'intel_iommu=sm_off iommu.strict=1'],
    ...['vtd/modes', 'vtd/rmrr', 'bound and unbound', 'handed out again'].flatMap((path) => ['--test', path]),
  ]);
  expectPassed(run, [
    'VT-d: DMA takes the mode that the kernel was given, and interrupts are remapped',
    'VT-d: a device reaches its RMRR and nothing else, and VFIO refuses it',
    'VT-d: a device is bound and unbound more often than there are domain IDs',
    'DMA API: an address that is handed out again leads to the new buffer',
  ]);
});
