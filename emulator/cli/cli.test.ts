import { readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { temporaryFolder } from '../util/cleanup.js';
import { cachePath, packagePath } from '../util/paths.js';
import { iommulab } from '../util/testing/command.js';
import { asRefusal } from './main.js';

const folder = temporaryFolder().path;

function runOwn(source, ...args) {
  writeFileSync(
    join(folder, 'mine.ts'),
    `import assert from 'node:assert/strict';\nimport { scenario } from 'iommulab';\n${source}`,
  );
  return iommulab(['test', 'mine.ts', ...args], folder);
}

describe('iommulab test', () => {
  it.each(['faithful', 'hoard', 'lazy', 'off'])('passes every bundled scenario with --caches %s', (mode) => {
    const { status, stdout } = iommulab(['test', '--machine', 'all', '--json', '--caches', mode]);
    const { passed, tests, findings } = JSON.parse(stdout);
    expect([tests.filter((test) => test.status !== 'passed'), findings, status]).toEqual([[], [], 0]);
    expect(passed).toBeGreaterThan(12);
  });

  it('fails on a file that waits for ever as it loads', () => {
    expect(runOwn('await new Promise(() => {});')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('waits for a promise that nothing is left to settle'),
    });
  });

  it('splits into shards that are disjoint, complete and even, and may be empty', () => {
    const names = (...args) =>
      JSON.parse(iommulab(['test', '--json', ...args]).stdout).tests.map(({ machine, name }) => `${machine}: ${name}`);
    const all = ['--machine', 'all', '--list'];
    const shards = [1, 2, 3].map((index) => names(...all, '--shard', `${index}/3`));
    expect(shards.flat().sort()).toEqual(names(...all).sort());
    expect(shards[0].length - shards[2].length).toBeLessThanOrEqual(1);
    expect(names('--machine', 'all', '--shard', '2/100', '--seed', '9')).toEqual(names(...all, '--shard', '2/100'));
    expect(iommulab(['test', '--shard', '999/999'])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('0 passed'),
    });
  });

  it("reports a user's failures with their line, keeps their text as text, and goes on", () => {
    const { status, stdout, stderr } = runOwn(
      `export default [
        scenario('<b> & \\u001b[31m', (): void => { console.log('chatter'); assert.equal(1, 2); }),
        scenario('forgets to await', async () => { void Promise.reject(new Error('stray')); }),
        scenario('hangs', { timeout: 0.05 }, () => new Promise(() => setInterval(() => 0, 1000))),
        scenario('passes', { iommu: 'vtd' }, ({ machine }) => assert.equal(machine.name, 'vtd')),
      ];`,
      '--json',
      '--junit',
      'out/results.xml',
    );
    expect([status, stderr]).toEqual([1, 'chatter\n']);
    expect(JSON.parse(stdout)).toMatchObject({
      passed: 1,
      failed: 3,
      tests: [
        { machine: 'smmuv3', status: 'failed', message: expect.stringContaining('mine.ts:4:') },
        { message: expect.stringContaining('stray') },
        { message: 'it did not end within 0.05 s' },
        { machine: 'vtd', status: 'passed' },
      ],
    });
    expect(readFileSync(join(folder, 'out/results.xml'), 'utf8')).toContain('name="&#60;b&#62; &#38; \\u001b[31m"');
  });

  it('takes JavaScript with no package.json near it, a scenario with no time limit, and any chatter', () => {
    writeFileSync(join(folder, 'old.js'), 'module.exports = { pause: 20 };');
    writeFileSync(
      join(folder, 'plain.js'),
      `import { scenario } from 'iommulab';
      import old from './old.js';
      console.log('loading');
      export default scenario('waits', { timeout: Infinity }, () =>
        new Promise((done) => setTimeout(() => process.stdout.write('running', done), old.pause)));`,
    );
    const { stdout, stderr } = iommulab(['test', 'plain.js', '--json'], folder);
    expect([stderr, JSON.parse(stdout).passed]).toEqual(['loading\nrunning', 1]);
  });

  it("fails no bundled scenario for the devices that a user's machine has or lacks", () => {
    const board = readFileSync(packagePath('emulator/machine/boards/smmuv3.yaml'), 'utf8');
    const own = 'devices: [{ type: dma-engine, addr: 9, ats: false }]';
    writeFileSync(join(folder, 'mine.yaml'), `${board}${own}`);
    const resultOf = (...args) => JSON.parse(iommulab(['test', '--json', ...args], folder).stdout);
    expect(resultOf('--machine', 'mine.yaml', 'ats.', 'alias')).toMatchObject({ failed: 0, skipped: 0 });
    expect(resultOf('--device', 'iommu-testdev', 'an unmapped page stops').tests).toMatchObject([
      { status: 'skipped', message: 'smmuv3 has no dma-engine or edu' },
    ]);
  });

  it.each([
    ['smmuv3', 'SMMU:', 'smmu0.stage1=false'],
    ['vtd', 'VT-d:', 'vtd0.queuedInvalidation=false'],
  ])('fails none of the scenarios about %s for a feature that is switched off', (board, pattern, setting) => {
    const { status, stdout } = iommulab(['test', pattern, '--machine', board, '--set', setting]);
    expect([status, stdout]).toEqual([0, expect.stringMatching(/^[1-9]\d* passed, 0 failed/m)]);
  });

  it.each([
    ["export default scenario('a', { devcies: [] }, () => {});", '"a": devcies: unknown field; did you mean devices?'],
    ["export default scenario('a', { needs: 'pasid' }, () => {});", '"a": needs: expected a list'],
    ["export default scenario('a', { needs: ['pasdi'] }, () => {});", 'did you mean pasid?'],
    ["export default scenario('a', { machine: 'vdt' }, () => {});", 'did you mean vtd?'],
    ['export default 5;', 'the default export must be a scenario'],
    ['export default scenario(', 'cannot load mine.ts'],
  ])('refuses a file that holds no sound scenario (%#)', (source, message) => {
    expect(runOwn(source)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
  });
});

describe('iommulab describe', () => {
  it('lists the boards', () => {
    expect(iommulab(['describe']).stdout).toMatch(/^ {2}smmuv3 +\S/m);
  });

  it('gives the fields that scripts rely on', () => {
    const hex = expect.stringMatching(/^0x[\da-f]+$/);
    expect(JSON.parse(iommulab(['describe', 'smmuv3', '--json', '--device', 'edu']).stdout)).toMatchObject({
      name: 'smmuv3',
      ram: [{ base: '0x40000000', size: hex }],
      iommus: [{ id: 'smmu0', type: 'smmuv3', base: hex }],
      pci: { ecam: hex, window: { base: hex, size: hex } },
      devices: [{ id: 'edu0', type: 'edu', bdf: '00:01.0', iommu: 'smmu0', streamId: 8 }],
    });
  });
});

it.each([
  [['test', '--caches', 'big'], 'Allowed choices'],
  [['test', '--shard', '0/2'], 'with I from 1 to N'],
  [['test', '--shard', '3/2'], 'with I from 1 to N'],
  [['test', '--seed', 'x'], 'Expected a whole number'],
  [['test', 'no such words'], 'no scenario matches'],
  [['test', '--set', 'smmu0.stage2=perhaps'], 'expected true or false'],
  [['describe', 'absent.yaml'], 'cannot read absent.yaml: no such file or directory'],
  [['describe', 'smmuv3', '--dtb', '/dev/null/x'], 'cannot write /dev/null/x: not a directory'],
  [['run', 'vtd', '--qtest', 'absent/lab.sock'], 'there is no folder absent'],
  [['linux', 'vtd', '--kernel', '/dev/null/x'], 'There is no kernel image'],
  [['linux', 'vtd', '--modules', 'x'.repeat(300)], 'there is no folder'],
  [['describe', 'vtd', '--dtb', 'x.dtb'], 'ACPI tables describe it'],
])('a wrong call has exit status 2 and names the cause: %j', (args, message) => {
  expect(iommulab(args, folder)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(message) });
});

it.each([
  [{ syscall: 'open', code: 'EACCES', path: '/boot/vmlinuz' }, 'InputError', '/boot/vmlinuz: permission denied'],
  [{ syscall: 'mkdir', code: 'EROFS', path: cachePath('a') }, 'MissingToolError', 'IOMMULAB_CACHE names another'],
  [{ syscall: 'mkdtemp', code: 'ENOENT', path: '/none/a' }, 'MissingToolError', 'TMPDIR names another'],
  [{ syscall: 'write', code: 'ENOSPC' }, 'MissingToolError', 'write: no space left'],
])('a file error that no command foresees is a refusal too: %j', (fields, name, message) => {
  const error = Object.assign(new Error(), fields, { errno: -constants.errno[fields.code] });
  expect(asRefusal(error)).toMatchObject({ name, message: expect.stringContaining(message) });
});
