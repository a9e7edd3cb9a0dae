import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { beforeAll, expect, test, vi } from 'vitest';
import { decodeAll } from '../host/testing/eventful-run.js';
import { killOnExit, temporaryFolder } from '../util/cleanup.js';
import { COMMAND, iommulab } from '../util/testing/command.js';
import { startRun } from '../util/testing/run.js';

const folder = temporaryFolder().path;
const RECORD = ['test', 'an unmapped page stops', '--machine', 'all', '--seed', '3', '--trace'];
const bytesOf = (name) => readFileSync(join(folder, name));
const trace = (...args) => iommulab(['trace', ...args], folder);
const linesOf = ({ stdout }) => stdout.split('\n').filter(Boolean);
const eventsOf = (...args) => linesOf(trace(...args, '--json')).map((line) => JSON.parse(line));

function variant(change) {
  const bytes = bytesOf('all.trace');
  writeFileSync(join(folder, 'other.trace'), change(bytes));
  return trace('other.trace', '--json');
}

let all;
beforeAll(() => {
  expect(iommulab([...RECORD, 'all.trace'], folder).status).toBe(0);
  all = eventsOf('all.trace');
});

test('one seed gives one file, byte for byte', () => {
  iommulab([...RECORD, 'again.trace'], folder);
  expect(bytesOf('again.trace').equals(bytesOf('all.trace'))).toBe(true);
});

test.each(['run', 'describe', 'linux'])('%s with a mistyped machine leaves an earlier trace alone', (command) => {
  writeFileSync(join(folder, 'earlier.trace'), 'kept');
  expect(iommulab([command, 'smmu3', '--trace', 'earlier.trace'], folder).status).toBe(2);
  expect(bytesOf('earlier.trace').toString()).toBe('kept');
});

test('the filters combine, and a PCI address names a device', () => {
  const picked = eventsOf(
    'all.trace',
    '--run',
    'vtd:',
    '--device',
    '0000:00:02.0',
    '--kind',
    'dma,Fault',
    '--address',
    '0x1_0000+4K',
  );
  const wanted = all.filter(
    ({ run, device, kind, address }) =>
      run.startsWith('vtd:') && device === 'engine0' && ['dma', 'fault'].includes(kind) && address === '0x10000',
  );
  expect([picked, new Set(picked.map(({ kind }) => kind)).size]).toEqual([wanted, 2]);
});

test('a fault is a line under the label of its run, with its walk if asked', () => {
  const lines = linesOf(trace('all.trace', '--run', '1', '--kind', 'fault', '--walks'));
  expect(lines.slice(0, 2)).toEqual([
    '== smmuv3: an unmapped page stops answering (seed 3)',
    expect.stringMatching(/^0\.\d{9} {2}smmu0 +fault +F_TRANSLATION: write at 0x10000 by engine1 \(stream 0x10000\)$/),
  ]);
  expect(lines).toContain('    Outcome: faulted with F_TRANSLATION');
});

test('the summary counts what the events say', () => {
  const { runs, events, kinds, dma, faults, cut } = JSON.parse(trace('all.trace', '--summary', '--json').stdout);
  const count = (wanted) => all.filter(({ kind }) => kind === wanted).length;
  expect([runs, events, kinds.walk, cut]).toEqual([5, all.length, count('walk'), false]);
  expect(faults.reduce((sum, row) => sum + row.count, 0)).toBe(count('fault'));
  expect(dma).toContainEqual({ name: 'engine1', transfers: 2, faulted: 1, bytesRead: 0, bytesWritten: 64 });
  expect(trace('all.trace', '--summary').stdout).toMatch(/^ {2}smmu0 F_TRANSLATION by engine1 +1$/m);
});

test('the export has a named process for each run, a named thread for each source, and a time for each event', () => {
  expect(trace('all.trace', '--perfetto', 'out/x.json')).toMatchObject({ status: 0, stdout: '' });
  const { traceEvents } = JSON.parse(bytesOf('out/x.json'));
  const named = (what) => traceEvents.filter(({ ph, name }) => ph === 'M' && name === what);
  const processes = new Map(named('process_name').map(({ pid, args }) => [pid, args.name]));
  const threads = new Map(named('thread_name').map(({ pid, tid, args }) => [`${pid} ${tid}`, args.name]));
  const instants = traceEvents.filter(({ ph }) => ph === 'i');
  expect(
    instants.map(({ pid, tid, cat, args }) => [processes.get(pid), threads.get(`${pid} ${tid}`), cat, args.time]),
  ).toEqual(all.map(({ run, source, kind, time }) => [run, source, kind, time]));
  // In microseconds, and moved by no more than it takes to come after the one before.
  const places = instants.map(({ ts }) => Math.round(ts * 1000));
  expect(places).toEqual(
    all.map(({ run, time }, at) => (all[at - 1]?.run === run && places[at - 1] >= time ? places[at - 1] + 1 : time)),
  );
  expect(traceEvents).toContainEqual(
    expect.objectContaining({ ph: 'C', name: 'smmu0 tlb.misses', args: { total: 1 } }),
  );
});

test('a file that is cut short reads up to the cut, and says so', () => {
  const result = variant((bytes) => bytes.subarray(0, 30_000));
  expect(result).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('is cut short: it stops after 30000 bytes'),
  });
  const events = linesOf(result).map((line) => JSON.parse(line));
  expect([events.length > 100, events]).toEqual([true, all.slice(0, events.length)]);
});

test.each([
  ['is damaged at byte', (bytes) => bytes.fill(0x55, 30_000, 30_004)],
  ['is not an iommulab trace', () => 'version: 1\n'],
  ['is empty', () => ''],
  [
    'is a trace of the newer version 2',
    (bytes) => {
      bytes[12] = 2;
      bytes.writeUInt32LE(crc32(bytes.subarray(0, 16)), 16);
      return bytes;
    },
  ],
])('a file is refused if it %s', (message, change) => {
  expect(variant(change)).toMatchObject({ status: 2, stderr: expect.stringContaining(`other.trace ${message}`) });
});

test.each([
  [['absent.trace'], 'cannot read absent.trace: no such file or directory'],
  [['all.trace', '--address', '9-8'], 'The range is empty'],
  [['all.trace', '--run', '6'], 'no run "6"; it has 5'],
  [['all.trace', '--perfetto', './all.trace'], 'is the trace itself'],
])('a wrong call names its cause: %j', (args, message) => {
  expect(trace(...args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(message) });
});

test('a disk that fills up fails the command, and keeps what was written', () => {
  const limited = ['-c', 'ulimit -f 64; exec "$@"', 'sh', process.execPath, COMMAND, ...RECORD, 'full.trace'];
  expect(spawnSync('sh', limited, { cwd: folder, encoding: 'utf8' })).toMatchObject({
    status: 2,
    stdout: expect.stringContaining('5 passed'),
    stderr: 'iommulab: cannot write full.trace: file too large; the trace stops here\n',
  });
  expect(decodeAll(bytesOf('full.trace')).at(-1).kind).toBe('cut');
});

test.each([
  ['SIGTERM', 'end'],
  ['SIGKILL', 'cut'],
])('after %s, the trace of a machine has its accesses and then its %s', async (signal, last) => {
  const run = await startRun('smmuv3', '--qtest', 'q.sock', '--trace', 'run.trace');
  const records = () => decodeAll(readFileSync(run.path('run.trace')));
  const socket = connect(run.path('q.sock')).on('error', () => undefined);
  socket.write('readl 0x24000000\n');
  const access = expect.objectContaining({ kind: 'mmio', source: 'smmu0', address: 0x24000000n });
  await vi.waitFor(() => expect(records()).toContainEqual(access), 60_000);
  process.kill(run.pid, signal);
  await run.ended;
  expect(records().at(-1).kind).toBe(last);
  run.close();
});

test('--serve prints the address of the page', async () => {
  const child = spawn(process.execPath, [COMMAND, 'trace', 'all.trace', '--serve'], { cwd: folder });
  killOnExit(child);
  const [url] = await once(child.stdout, 'data');
  expect((await fetch(String(url).trim())).headers.get('content-type')).toContain('text/html');
  child.kill();
  expect(await once(child, 'exit')).toEqual([0, null]);
});
