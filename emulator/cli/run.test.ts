import { execFile } from 'node:child_process';
import { closeSync, ftruncateSync, readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { EventFd } from '../native/eventfd.js';
import { QtestClient } from '../qtest/testing/client.js';
import { packagePath } from '../util/paths.js';
import { startRun } from '../util/testing/run.js';
import { VfioUserClient } from '../vfio-user/client.js';
import {
  frame,
  heldBy,
  irqPayload,
  mapPayload,
  memoryFile,
  pack,
  RawClient,
  writePayload,
} from '../vfio-user/testing.js';

const PATIENCE = { timeout: 20_000 };

async function start(line: string) {
  const run = await startRun(...line.split(' '));
  onTestFinished(run.close);
  return run;
}

test.each(['SIGINT', 'SIGTERM'])('--qtest serves an untouched machine, and %s ends it cleanly', async (signal) => {
  const run = await start('smmuv3 --device edu --qtest 1234');
  const bus = new QtestClient(run.path('1234'));
  const edu = 0x20000000 + (1 << 15);
  expect([0, 4, 0x10].map((offset) => bus.read(edu + offset, 4))).toEqual([0x11e81234, 0x00100000, 0]);
  expect(bus.command('clock_step 5')).toBe('5');
  process.kill(run.pid, signal);
  expect([await run.ended, run.stderr(), readdirSync(run.path('.'))]).toEqual([0, '', []]);
  bus.close();
});

test.each([
  ['smmuv3 --assign edu0', 'Expected ID=SOCKET'],
  ['smmuv3 --assign edu=a', 'there is no device "edu"; did you mean'],
  ['smmuv3 --device dma-engine,id=pf --assign pf.vf0=a', 'numvfs=N'],
  ['smmuv3 --device edu,id=e --assign e=a --assign 00:01.0=b', 'e is assigned twice'],
  ['smmuv3 --device edu,id=e --assign e=a --qtest ./a', 'the socket ./a is named twice'],
  ['smmuv3 --device edu,id=e --assign e=a --qtest missing/b', 'Cannot listen on missing/b'],
  ['vtd --device edu,id=a,addr=1.0 --device edu,id=b,addr=1.1 --assign a=a --assign b=b', 'cannot isolate b from a'],
  ['vtd --assign firmware0=a', 'direct mapping'],
])('run %s is refused, and leaves no socket', async (line, message) => {
  const run = await start(line);
  expect([await run.ended, run.stderr(), readdirSync(run.path('.'))]).toEqual([
    2,
    expect.stringContaining(message),
    [],
  ]);
});

test("the manual's example driver runs as printed", async () => {
  const example = packagePath('docs/examples/edu-driver.ts');
  expect(readFileSync(packagePath('docs/vfio-user.md'), 'utf8')).toContain(readFileSync(example, 'utf8'));
  const run = await start('smmuv3 --device edu,id=edu --assign edu=edu.sock');
  const args = ['--import', 'tsx', example, run.path('edu.sock')];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: packagePath() });
  expect(stdout).toBe('through an IOMMU\n');
});

test('1,000 clients that misbehave and leave cost nothing, and disturb no other', async () => {
  const run = await start('smmuv3 --device dma-engine,id=pf,numvfs=2 --assign pf.vf0=a --assign pf.vf1=b');
  const neighbour = await VfioUserClient.connect(run.path('b'));
  onTestFinished(() => neighbour.close());
  await neighbour.region(0).write32(0x0c, 0x600d);
  const before = heldBy(run.pid);

  const eventfd = new EventFd();
  const fill = [
    writePayload(7, 4, pack(6)),
    writePayload(0, 0x100, pack(3, 0, 0n, 0n, 4096, -1)),
    writePayload(0, 0x140, pack(1)),
  ];
  const endings: ((client: RawClient, fd: number) => Promise<unknown>)[] = [
    async () => undefined,
    (client, fd) => client.send(frame(2, mapPayload(0x200000, 4096)).subarray(0, 30), [fd]),
    (client, fd) => client.errno(13, pack(), Array(40).fill(fd)),
    (client) => client.send(pack(0, -1, 0, 0)),
    async (client, fd) => {
      ftruncateSync(fd, 0);
      await client.send(Buffer.concat(fill.map((payload) => frame(10, payload, 0x10))));
      await expect(client.next()).rejects.toThrow('hung up');
    },
  ];
  for (let i = 0; i < 1000; i++) {
    const client = await RawClient.negotiate(run.path('a'));
    const fd = memoryFile(1 << 20);
    await client.call(2, mapPayload(0, 1 << 20), [fd]);
    await client.call(8, irqPayload(0x24, 2, 0, 1), [eventfd.fd]);
    await endings[i % endings.length](client, fd);
    client.close();
    closeSync(fd);
  }
  eventfd.close();

  await vi.waitFor(() => expect(heldBy(run.pid)).toEqual(before), PATIENCE);
  expect(await neighbour.region(0).read32(0x0c)).toBe(0x600d);
  expect(run.stderr()).toContain('pf.vf0: dropped the client: a file that it had mapped shrank');
  expect(run.stderr()).not.toMatch(/sanitizer|pf\.vf1/);
});

test('an idle server with a client sleeps', async () => {
  const run = await start('vtd --assign edu0=a --qtest q');
  const client = await VfioUserClient.connect(run.path('a'));
  onTestFinished(() => client.close());
  expect(await client.region(0).read32(0)).toBe(0x010000ed);
  await sleep(100);
  // Counts that do not depend on how busy the host is: a thread that polls is running, or has been switched out.
  const status = () => readFileSync(`/proc/${run.pid}/status`, 'utf8').match(/^State:\s+\S|ctxt_switches:.*/gm);
  await vi.waitFor(async () => {
    const before = status();
    await sleep(300);
    expect([status(), before?.[0]]).toEqual([before, 'State:\tS']);
  }, PATIENCE);
});
