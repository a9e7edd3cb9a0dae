import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { hex } from '../../devices/core/bits.js';
import { rangesOf, spacesOf } from '../explain/address-map.js';
import { withWalks } from '../explain/incidents.js';
import { bareMessage } from '../explain/kernel-log.js';
import { formatLoggedFaults } from '../explain/text.js';
import { createMachine, decodeKernelLog, formatExplanation, Host, saveSnapshot } from '../index.js';
import { boardNames } from '../machine/file/file.js';
import { monitorCommand } from '../monitor/testing.js';
import { differences, restoredCopy } from '../snapshot/testing/copies.js';
import { temporaryFolder } from '../util/cleanup.js';
import { packagePath } from '../util/paths.js';
import { COMMAND, iommulab } from '../util/testing/command.js';
import { startRun } from '../util/testing/run.js';

const folder = temporaryFolder();
afterAll(() => folder.remove());

function lab(board, options = {}) {
  const machine = createMachine(board, { devices: ['dma-engine,id=engine'], ...options });
  const host = new Host(machine);
  return { machine, host, device: host.testDevice(), domain: host.attachNewDomain('engine') };
}

const flatten = (steps) => steps.flatMap((step) => [step, ...flatten(step.steps ?? [])]);

describe.each(boardNames())('on %s', (board) => {
  test('an explanation names where a DMA really goes, and leaves no mark', async () => {
    const { machine, device, domain } = lab(board);
    domain.map({ iova: 0x10000, size: 0x2000 });
    await device.fill(0x11010, 0xab, 4);
    const before = restoredCopy(machine);
    const events = [];
    machine.trace.events.subscribe((event) => events.push(event));

    const mapped = machine.explain({ device: 'engine', address: 0x11010n, write: true });
    expect(mapped).toMatchObject({ device: 'engine', address: '0x11010', target: 'RAM' });
    expect(machine.memory.read(Number(mapped.outcome.physical), 4)).toBe(0xabababab);
    expect(mapped.caches).not.toEqual([]);
    const hole = machine.explain({ device: 'engine', address: '0x1_2000' });
    expect(hole.outcome.result).not.toBe('translated');
    expect(flatten(hole.steps).filter(({ decisive }) => decisive)).toHaveLength(1);
    expect(formatExplanation(hole)).toMatch(/>>> \S+ decides/);

    const { ranges, next } = rangesOf(spacesOf(machine, 'engine')[0], 0, 1);
    expect(ranges[0]).toMatchObject({ iova: '0x10000', read: true, write: true });
    expect(next === undefined || next > 0x10).toBe(true);
    expect(events).toEqual([]);
    expect(differences(machine, before)).toEqual([]);
  });

  test('a stale entry shows as another answer from the caches', async () => {
    const { machine, device, domain } = lab(board);
    domain.map({ iova: 0x10000, size: 0x1000 });
    await device.fill(0x10000, 1, 4);
    const access = { device: 'engine', address: 0x10000, write: true };
    const { outcome, steps } = machine.explain(access);
    const leaf = flatten(steps).findLast(({ address }) => address);
    machine.memory.write(Number(leaf.address), 4, 0);

    const stale = machine.explain(access);
    expect(stale.outcome.result).not.toBe('translated');
    expect(stale.cachedOutcome).toMatchObject({ result: 'translated', physical: outcome.physical });
    expect(formatExplanation(stale)).toContain('By the caches');
  });
});

test('an access that the fabric stops names the register, and what the IOMMU would have done', () => {
  const explanation = createMachine('vtd', { devices: ['edu'] }).explain({ device: '00:01.0', address: 0x1000 });
  expect(explanation).toMatchObject({
    device: 'edu0',
    outcome: { fault: 'bus-master' },
    iommuOutcome: { result: 'bypassed' },
  });
  expect(formatExplanation(explanation)).toContain('>>> BusMaster=0 decides');
});

test('a device in front of no IOMMU reaches the address that it names', () => {
  const machine = createMachine('mt8173', { devices: ['dma-engine,id=engine,iommu=none'] });
  expect(machine.explain({ device: 'engine', address: 2n ** 63n })).toMatchObject({
    outcome: { result: 'bypassed', physical: hex(2n ** 63n) },
    target: 'nothing',
  });
});

test.each([
  [{ device: 'edu', address: 0 }, 'did you mean edu0?'],
  [{ device: 'smmu0', address: 0 }, 'name a device that does DMA'],
  [{ device: 'edu0', address: 2n ** 64n }, 'address: expected an address of up to 64 bits'],
  [{ device: 'edu0', address: 0, pasid: 2 ** 20 }, 'pasid: expected'],
])('a wrong question is refused: %#', (access, message) => {
  expect(() => createMachine('smmuv3').explain(access)).toThrow(message);
});

test('a storm of faults gets a bounded number of walks, and later ones get theirs again', () => {
  const explained = withWalks(createMachine('smmuv3'));
  const fault = { kind: 'fault', source: 'smmu0', device: 'edu0', streamId: 8, address: 0n, write: false, time: 0 };
  expect(Array.from({ length: 1000 }, () => explained(fault)).filter(({ walk }) => walk)).toHaveLength(256);
  expect(explained({ ...fault, time: 1e9 }).walk).toBeDefined();
});

test('a DMA that strays into the interrupt range is explained as the fault that it was', async () => {
  const { machine, device } = lab('vtd');
  const [explained, walks] = [withWalks(machine), []];
  machine.trace.of('fault').subscribe((event) => walks.push([event.name, explained(event).walk.outcome.fault]));
  await device.fill(0xfee0_0000, 1, 64).catch(() => undefined);
  expect(walks).toEqual([['IR.29', 'IR.29']]);
});

const DMAR =
  'DMAR: [DMA Read NO_PASID] Request device [00:02.0] fault addr 0x7000 [fault reason 0x06] PTE Read access is not set';

test.each([
  '',
  '[   12.345678] ',
  '<3>[12.345678][    C1] ',
  '[  +0.000123] ',
  '[ 1.500000 <    0.100000>] ',
  '[Mon Jan  6 10:11:12 2025] ',
  '[Jan 6 10:11] ',
  '2025-01-06T10:11:12,123456+01:00 ',
  'Jan  6 10:11:12 some-host kernel: [   12.345678] ',
  '2025-01-06T10:11:12.123456+00:00 some-host kernel: ',
  'kern  :err   : [   12.345678] ',
  '3,1021,12345678,-;',
  '01-06 10:11:12.123     0     0 E         : ',
  '<3>[   12.345678]-(2)[117:kworker/2:1]',
  '> > [   12.345678] ',
  '\x1b[32m[   12.345678] \x1b[0m\x1b[33m',
  '\t[\u00a0\u00a0 12.345678] ',
])('the prefix %j is passed over', (prefix) => {
  expect(bareMessage(`${prefix}${DMAR} `)).toBe(DMAR);
  expect(decodeKernelLog(`noise\r\n${prefix}${DMAR}\r\n`)).toMatchObject([{ iommu: 'vtd', line: 2 }]);
});

const EVENT = [
  'event 0x10 received:',
  '0x0000030000000010',
  '0x0000020000000000',
  '0x00000000fedcb040',
  '0x0000000000000000',
];
const SMMU = EVENT.map((text) => `arm-smmu-v3 2b400000.iommu: ${text}`);

test.each([
  ['on one line', SMMU.map((text) => `[   12.345678] ${text}`).join(' ')],
  ['wrapped within its timestamps', `> [${SMMU.map((text) => ` 12.345678] ${text}`).join(' [\n>')}`],
  ['from Xen', EVENT.map((text) => `(XEN) SMMUv3: /smmu@2b400000:  ${text}`).join('\n')],
])('an event is whole %s', (_, text) => {
  const summary = expect.stringMatching(/2b400000.* a write by StreamID 0x300 at 0xfedcb040/);
  expect(decodeKernelLog(`\nnoise\n${text}`)).toMatchObject([{ line: 3, summary }]);
});

test('faults that share a line are all found, however long it is', () => {
  const fault = '[ 1.000000] mtk-iommu 10205000.iommu: fault type=0x5 iova=0x7000 pa=0x0 larb=0 port=0 layer=1 read ';
  expect(decodeKernelLog(fault.repeat(50)).map(({ line }) => line)).toEqual(Array(50).fill(1));
});

test('a storm in a log is folded, and its meaning told once', () => {
  const text = formatLoggedFaults(decodeKernelLog([DMAR, DMAR.replace('7000', '8000'), DMAR, DMAR].join('\n')));
  expect(text.match(/^line.*|No permission|the same as.*/gm)).toEqual([
    'line 1: vtd: LGN.3 (3 times, up to line 4)',
    'No permission',
    'line 2: vtd: LGN.3',
    'the same as at line 1.',
  ]);
});

describe('the command', () => {
  test('explains an access, and lists what a device can reach, in a snapshot', () => {
    const { machine, domain } = lab('vtd');
    const { iova } = domain.map({ iova: 0x10000, size: 0x1000, access: 'r' });
    const path = join(folder.path, 'lab.snapshot');
    saveSnapshot(machine, path);
    const expected = machine.explain({ device: 'engine', address: iova, write: true });
    const args = ['explain', path, 'engine', '0x10000', '--write'];
    expect(iommulab(args).stdout).toBe(`${formatExplanation(expected)}\n`);
    expect(JSON.parse(iommulab([...args, '--json']).stdout)).toEqual(expected);
    expect(iommulab(args.slice(0, 3)).stdout).toMatch(/0x10000 +0x1000 +0x\w+ +r-/);
    expect(iommulab(args.slice(0, 2))).toMatchObject({ status: 2, stderr: expect.stringContaining('name a device') });
  });

  test('asks a running machine', async () => {
    const run = await startRun('smmuv3', '--monitor', '0');
    try {
      await expect.poll(run.stderr).toContain('http://');
      const [address] = /http:\S+/.exec(run.stderr());
      expect(iommulab(['explain', address, 'edu0', '0x1000']).stdout).toContain('edu0 reads 0x1000');
      expect(iommulab(['explain', address, 'edu', '0']).status).toBe(2);
      const listed = await monitorCommand([address, 'map', 'edu0']);
      const env = { IOMMULAB_MONITOR: address };
      const command = [COMMAND, 'explain', '-', 'edu0'];
      expect(spawnSync(process.execPath, command, { env, encoding: 'utf8' })).toMatchObject({ ...listed, status: 0 });
    } finally {
      run.close();
    }
  });

  test('decodes a log from a file with noise in it, from its argument and from standard input', () => {
    const path = join(folder.path, 'console.log');
    writeFileSync(path, Buffer.concat([Buffer.from('boot\xff\0\n', 'latin1'), Buffer.from(DMAR)]));
    const piped = spawnSync(process.execPath, [COMMAND, 'explain'], { input: `\n${DMAR}` });
    const { stdout } = iommulab(['explain', path]);
    expect(stdout).toMatch(/^line 2: vtd: [^]*00:02\.0/);
    expect([piped.stdout.toString(), iommulab(['explain', `\n${DMAR}`]).stdout]).toEqual([stdout, stdout]);
    expect(iommulab(['explain', 'nothing of note'])).toMatchObject({ status: 2, stdout: '' });
    expect(iommulab(['explain', packagePath('emulator/trace/samples/version-1.trace')]).stderr).toContain('--walks');
  });

  test('is not needed when a scenario fails: that prints the walk as it was at the fault', () => {
    const path = join(folder.path, 'fails.ts');
    writeFileSync(
      path,
      `import { scenario } from 'iommulab';
       export default [
         scenario('faults', async ({ host, device }) => {
           const domain = host.attachNewDomain(device);
           await device.fill(0x30000, 1, 8).finally(() => domain.map({ iova: 0x30000, size: 4096 }));
         }),
         scenario('does not fault', async ({ host, device }) => {
           await device.fill(host.attachNewDomain(device).map({ iova: 0x40000, size: 4096 }).iova, 1, 8);
           throw new Error('it went through');
         }),
       ];`,
    );
    const junit = join(folder.path, 'junit.xml');
    const { stdout } = iommulab(['test', path, '--junit', junit]);
    expect(stdout).toMatch(/as things were then:\n.* writes 0x30000.*\n.*faulted with F_TRANSLATION/);
    expect(stdout).toMatch(/The last DMA, as things are now:\n.* writes 0x40000.*\n.*translated to/);
    expect(readFileSync(junit, 'utf8')).toContain('V=0 decides');
  });
});
