import { expect, test } from 'vitest';
import { runLinux } from '../../linux/testing/command.js';

const count = (names: string[], start: string) => names.filter((name) => name.startsWith(start)).length;

test("the kernel's own tests pass, each case as a result", async () => {
  const run = await runLinux(['smmuv3', '--kernel-source', 'backports', '--test', 'selftests']);
  expect([run.tests.filter(({ status }) => status === 'failed'), run.findings, run.status]).toEqual([[], [], 0]);
  const least = {
    'iommu/iommufd/': 200,
    'iommu/iommufd_fail_nth/': 7,
    'vfio/vfio_dma_mapping_test/': 20,
    'vfio/vfio_pci_sriov_uapi_test/': 40,
    'kunit/arm-smmu-v3-kunit-test/': 20,
    'kunit/amdv1_iommu_test/': 3,
  };
  for (const [start, cases] of Object.entries(least)) {
    expect(count(run.passed, `selftests/${start}`), start).toBeGreaterThanOrEqual(cases);
  }
  expect(new Set(run.passed).size).toBe(run.passed.length);
});

test('a case that fails is named with its check, and a name that no case has fails', async () => {
  // Without huge pages of 2 MiB, the case cannot map its buffer.
  const name = 'selftests/iommu/iommufd/iommufd_mock_domain.one_domain_hugepage.basic';
  const wanted = [name, 'selftests/kunit/no_such'].flatMap((each) => ['--test', each]);
  const run = await runLinux([
    'smmuv3',
    '--kernel-source',
    'backports',
    '--append',
    'default_hugepagesz=1G',
    ...wanted,
  ]);
  expect(run.tests.slice(1)).toMatchObject([
    { name, status: 'failed', message: expect.stringMatching(/^iommufd\.c:\d+:basic:Expected/) },
    { name: 'selftests/kunit', status: 'failed', message: 'the kernel has no test selftests/kunit/no_such' },
  ]);
  expect(run.status).toBe(1);
});

test('without a source tree the run fails, and says how to get one', async () => {
  const run = await runLinux(['smmuv3', '--test', 'selftests']);
  expect([run.passed, run.status]).toEqual([[], 1]);
  const advice = run.tests.filter(({ status }) => status === 'skipped').map((each) => `${each.message} ${each.advice}`);
  expect(advice).toEqual(Array(3).fill(expect.stringContaining('--kernel-source')));
});

test.each(['smmuv3', 'vtd'])('on %s, the tests of what iommufd has gained since 6.12 run and pass', async (board) => {
  const files = ['pasid', 'map-file', 'dma-buf', ...(board === 'smmuv3' ? ['viommu'] : [])];
  const run = await runLinux([
    board,
    '--kernel-source',
    'backports',
    ...files.flatMap((file) => ['--test', `iommufd/${file}`]),
  ]);
  expect([run.failed, run.findings, run.status], run.stderr).toEqual([[], [], 0]);
  // An SMMU has one second stage for all PASIDs, and Linux leaves its PRI off.
  expect(run.skipped).toEqual(
    board === 'smmuv3'
      ? ["VT-d's first stage", 'page requests of a PASID'].map((text) => expect.stringContaining(text))
      : [],
  );
});
