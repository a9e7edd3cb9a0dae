import { existsSync, readdirSync, readFileSync, statSync, symlinkSync, lstatSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { createMachine, defineDevice, Host, loadMachine, saveSnapshot } from '../../index.js';
import { writeRecords } from '../../snapshot/file.js';
import { differences } from '../../snapshot/testing/copies.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { packagePath } from '../../util/paths.js';
import { iommulab } from '../../util/testing/command.js';

let folder, path;
beforeEach(() => {
  folder = temporaryFolder();
  path = join(folder.path, 'lab.snapshot');
});
afterEach(() => folder.remove());

function saved(options = {}) {
  const machine = createMachine('smmuv3', { devices: ['edu'], ...options });
  machine.memory.write(0x4000_0000, 4, 0x1234);
  saveSnapshot(machine, path);
  return machine;
}

test('a file holds a machine with its memory, its hot-plugged devices and its armed faults', async () => {
  const devices = ['root-port,id=a', 'root-port,id=b', 'edu,id=old,bus=a', 'dma-engine,numvfs=2'];
  const machine = createMachine('vtd', { devices, caches: 'lazy', seed: 7, set: { 'vtd0.cachingMode': true } });
  const host = new Host(machine);
  host.unplug('old', { surprise: true });
  host.plug('dma-engine,id=old,bus=b');
  machine.inject('device-removal,target=old,after=100');
  const page = host.attachNewDomain('old').map({ iova: 0x5000, size: 3 * 2 ** 20 });
  await host.testDevice('old').fill(0x5000, 0xab, 64);
  page.bytes.fill(0xcd, 64);

  expect(saveSnapshot(machine, path)).toBe(statSync(path).size);
  const restored = await loadMachine(path);
  expect(differences(machine, restored)).toEqual([]);
  expect(restored.describe()).toEqual(machine.describe());
  expect(statSync(path).size).toBeLessThan(100_000);
});

test('a save that fails leaves the earlier file as it was, and nothing beside it', () => {
  saved();
  const before = readFileSync(path);
  function* failing() {
    yield { recipe: '{}' };
    throw new Error('no space');
  }
  expect(() => writeRecords(path, failing())).toThrow('no space');
  expect(readFileSync(path)).toEqual(before);
  expect(readdirSync(folder.path)).toEqual(['lab.snapshot']);
});

test('a save goes through a link, and replaces nothing but a plain file', () => {
  const machine = saved();
  const link = join(folder.path, 'link');
  symlinkSync(path, link);
  saveSnapshot(machine, link);
  expect(lstatSync(link).isSymbolicLink()).toBe(true);
  expect(() => saveSnapshot(machine, folder.path)).toThrow('not a plain file');
  expect(() => saveSnapshot(machine, join(folder.path, 'no/such'))).toThrow('no such file or directory');
});

test('a damaged, a cut and a newer file each say which they are', async () => {
  saved();
  const whole = readFileSync(path);
  const attempt = (bytes) => (writeFileSync(path, bytes), expect(loadMachine(path)).rejects);
  for (const at of [3, 13, 22, 100, whole.length - 30, whole.length - 1])
    await attempt(whole.with(at, whole[at] ^ 0x10)).toThrow('is damaged');
  for (const length of [6, 19, 200, whole.length - 12])
    await attempt(whole.subarray(0, length)).toThrow('is cut short');
  const newer = Buffer.from(whole);
  newer.writeUInt32LE(2, 12);
  newer.writeUInt32LE(crc32(newer.subarray(0, 16)), 16);
  await attempt(newer).toThrow('is a snapshot of the newer version 2');
  const { status, stderr } = iommulab(['explain', path, 'edu0', '0']);
  expect([status, stderr]).toEqual([2, expect.stringContaining('newer version 2')]);
});

test.each([
  [{}, { caches: 'hoard' }, 'saved with --caches faithful'],
  [{ seed: 3 }, { seed: 4 }, 'saved with --seed 3'],
  [{ sanitize: 'off' }, { sanitize: 'error' }, 'saved with --sanitize off'],
  [{}, { devices: ['edu'] }, '--device and --set cannot change'],
])('a machine saved with %j is not restored with %j', async (then, now, message) => {
  saved(then);
  await expect(loadMachine(path, now)).rejects.toThrow(message);
});

test('what findings do may change, and faults may be injected', async () => {
  saved({ sanitize: 'warn' });
  expect((await loadMachine(path, { sanitize: 'error' })).sanitizer.mode).toBe('error');
  const silent = await loadMachine(path, { sanitize: 'off' });
  silent.sanitizer.report('stale-tlb', 'smmu0', 'a cause', () => ({ message: 'text' }));
  expect(silent.sanitizer.findings).toEqual([]);
  expect(silent.memory.read(0x4000_0000, 4)).toBe(0x1234);
  await expect(loadMachine(path, { inject: ['walk-abrt'] })).rejects.toThrow('walk-abort');
});

test('a device that does not store its state is refused by name', () => {
  const mute = defineDevice({
    name: 'mute',
    summary: '',
    pci: () => ({ vendorId: 1, deviceId: 1, classCode: 0, create: () => ({}) }),
  });
  const machine = createMachine('smmuv3', { devices: ['mute'], deviceTypes: [mute] });
  expect(() => saveSnapshot(machine, path)).toThrow(/cannot save a snapshot.*mute0/);
  expect(existsSync(path)).toBe(false);
});

test("a snapshot imports no module itself: the user names their device type's file", () => {
  const scenario = join(folder.path, 'save.ts');
  writeFileSync(
    scenario,
    `import { saveSnapshot, scenario } from 'iommulab';
     export default scenario('saves', ({ machine }) => void saveSnapshot(machine, 'lab.snapshot'));`,
  );
  const example = (name) => packagePath('docs/examples', name);
  expect(iommulab(['test', scenario, '--machine', example('stamper.yaml')], folder.path).status).toBe(0);
  const refused = iommulab(['explain', path, 'stamper0', '0']);
  expect([refused.status, refused.stderr]).toEqual([2, expect.stringContaining('--module')]);
  const { stdout } = iommulab(['explain', path, 'stamper0', '0', '--module', example('stamper.ts')]);
  expect(stdout).toContain('stamper0 reads 0x0');
});

test.each([['test', '--machine'], ['linux']])(
  '%s refuses a snapshot, since it boots software of its own',
  (...command) => {
    saved();
    const { status, stderr } = iommulab([...command, path]);
    expect([status, stderr]).toEqual([2, expect.stringContaining('is a snapshot')]);
  },
);
