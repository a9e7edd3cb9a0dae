import { expect, test } from 'vitest';
import { runLinux } from '../../linux/testing/command.js';

function expectClean(run) {
  expect(run.tests.filter(({ status }) => status === 'failed')).toEqual([]);
  expect([run.status, run.findings], run.stderr).toEqual([0, []]);
}

test('the test kernel passes on every variant, with iommufd and the recovery paths', async () => {
  const run = await runLinux(['vtd', '--test-kernel', 'amd64', '--thorough']);
  expectClean(run);
  const wanted = [
    'hardware info',
    'invalidations of both stages',
    'fault queue',
    'dirty tracking',
    'after its time-out',
    'after an error',
  ];
  for (const kind of wanted) expect(run.passed.join('\n')).toContain(kind);
});

test('16 domain IDs outlast more binds, removals and hot-plugs than that', async () => {
  const devices = ['dma-engine', 'root-port,id=slot0'].flatMap((device) => ['--device', device]);
  const run = await runLinux([
    'vtd',
    '--test-kernel',
    'amd64',
    ...devices,
    '--set',
    'vtd0.domainIds=16',
    '--test',
    'vtd/domain-ids',
  ]);
  expectClean(run);
  expect(run.passed).toHaveLength(3);
});
