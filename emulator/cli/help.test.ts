import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { temporaryFolder } from '../util/cleanup.js';
import { iommulab } from '../util/testing/command.js';
import { createProgram } from './program.js';

const folder = temporaryFolder().path;

beforeAll(() => {
  iommulab(['test', 'an unmapped page', '--trace', 'run.trace'], folder);
  writeFileSync(join(folder, 'key.yaml'), 'version: 1\nname: a\ncpu: arm64\nrma: []\n');
  writeFileSync(join(folder, 'value.yaml'), 'version: 1\nname: a\ncpu: amr64\n');
});

test.each([[], ...createProgram().commands.map((command) => [command.name()])].map((words) => [words]))(
  'iommulab %j --help has examples',
  (words) => {
    const example = expect.stringMatching(new RegExp(`^Examples:\\n +(.*\\| )?iommulab ${words}`, 'm'));
    expect(iommulab([...words, '--help'])).toMatchObject({ status: 0, stdout: example });
  },
);

test.each([
  ['command', 'tset', 'test'],
  ['option', 'test --machien vtd', '--machine'],
  ['cache mode', 'test --caches haord', 'hoard'],
  ['sanitizer mode', 'run vtd --sanitize wran', 'warn'],
  ['board', 'describe smmu3', 'smmuv3'],
  ['board for tests', 'test --machine vdt', 'vtd'],
  ['board for Linux', 'linux MT8173', 'mt8173'],
  ['device type', 'describe vtd --device eud', 'edu'],
  ['property of a device', 'describe vtd --device nvme,numvf=2', 'numvfs'],
  ['property of an IOMMU', 'describe smmuv3 --set smmu0.stag2=off', 'stage2'],
  ['property of the root complex', 'describe smmuv3 --set pci.busses=4', 'buses'],
  ['value of a property', 'describe smmuv3 --set smmu0.preset=mmu600', 'mmu-600'],
  ['id in --set', 'describe smmuv3 --set smu0.stage2=off', 'smmu0'],
  ['id of the root complex', 'describe smmuv3 --set pcie.buses=4', 'pci'],
  ['id of a bridge', 'describe vtd --device root-port,id=port --device nvme,bus=prot', 'port'],
  ['id in --assign', 'run vtd --assign nmve0=a.sock', 'nvme0'],
  ['id in explain', 'explain vtd nmve0 0', 'nvme0'],
  ['id in a trace', 'trace run.trace --device engnie1', 'engine1'],
  ['rule', 'test --suppress stale-tbl', 'stale-tlb'],
  ['fault to inject', 'test --inject walk-abrot', 'walk-abort'],
  ['key of a fault', 'test --inject walk-abort,aftr=3', 'after'],
  ['scenario', 'test unmaped', '"unmapped"'],
  ['guest test', 'linux smmuv3 --list --test hotplgu', '"hotplug"'],
  ['variant', 'linux mt8173 --list --variant hording-caches', '"hoarding caches"'],
  ['test kernel', 'linux smmuv3 --test-kernel amr64', 'arm64'],
  ['kind of event', 'trace run.trace --kind dma,faults', 'fault'],
  ['run in a trace', 'trace run.trace --run unmaped', '"unmapped"'],
  ['command of the monitor', 'monitor - topolgy', 'topology'],
  ['key in a machine file', 'describe key.yaml', 'ram'],
  ['value in a machine file', 'describe value.yaml', 'arm64'],
])('a mistyped %s gets a suggestion', (_, line, meant) => {
  const { status, stderr } = iommulab(line.split(' '), folder);
  expect([status, stderr.toLowerCase()]).toEqual([2, expect.stringContaining(`did you mean ${meant}?`)]);
});
