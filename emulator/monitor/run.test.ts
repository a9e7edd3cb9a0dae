import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { EDU, EDU_BUFFER, EDU_COMMAND } from '../../devices/endpoints/edu/registers.js';
import { TESTDEV } from '../../devices/endpoints/iommu-testdev/registers.js';
import { startRun } from '../util/testing/run.js';
import { VfioUserClient } from '../vfio-user/client.js';
import { listenTo, monitorCommand, startMonitored } from './testing.js';

const PATIENCE = { timeout: 30_000, interval: 10 };

async function start(line: string, ...more: string[]) {
  const run = await startMonitored(...more, ...line.split(' '));
  onTestFinished(run.close);
  const request = run.client.request.bind(run.client);
  return {
    ...run,
    request,
    device: async (id: string) => (await request('topology')).devices.find((device) => device.id === id),
    async assign(device: string) {
      await request('assign', { device, socket: run.path(device) });
      const client = await VfioUserClient.connect(run.path(device));
      onTestFinished(() => client.close());
      if (client.bus === 'pci') await client.config.write16(4, 6);
      return client;
    },
    /** Its commands do not block, unlike QtestClient's. */
    qtest() {
      const socket = connect(run.path('q')).on('error', () => undefined);
      const replies: string[] = [];
      createInterface(socket).on('line', (line) => replies.push(line));
      const send = (...lines: string[]) => socket.write(`${lines.join('\n')}\n`);
      const call = async (...all: (string | string[])[]) => {
        const lines = all.flat();
        send(lines.join('\n'));
        await vi.waitFor(() => expect(replies.length).toBe(lines.length), PATIENCE);
        return replies.splice(0);
      };
      return { replies, send, call };
    },
  };
}

async function testdevWrite(client: VfioUserClient, iova: number) {
  const registers = client.region(0);
  const values = { iovaLow: iova, physicalLow: iova, length: 16, doorbell: 1 };
  for (const [name, value] of Object.entries(values)) await registers.write32(TESTDEV[name as 'length'], value);
  await registers.read32(TESTDEV.trigger);
}

describe('under the host stack', () => {
  test.each(['smmuv3', 'vtd', 'mt8173', 'dra7'])(
    '%s: a device is assigned, its map and its fault are shown, and it is given back',
    async (board) => {
      const run = await start(`${board} --device iommu-testdev,id=t`);
      const { request } = run;
      const client = await run.assign('t');
      const { groups, iommus } = await request('topology');
      expect(groups).toContainEqual(expect.objectContaining({ devices: ['t'], owner: 'user' }));
      expect(await run.device('t')).toMatchObject({ driver: 'vfio', socket: run.path('t') });

      await client.map(0x10000, client.allocate(8192));
      await client.map(0x20000, client.allocate(4096));
      const first = await request('map', { device: 't', limit: 1 });
      expect(first.mappings).toMatchObject([{ iova: '0x10000', size: '0x2000', read: true, write: true }]);
      const second = await request('map', { device: 't', limit: 1, from: first.next });
      expect(second.mappings).toMatchObject([{ iova: '0x20000', size: '0x1000' }]);
      const { domains } = await request('domains', { device: 't' });
      expect(domains).toMatchObject([{ iommu: iommus[0].id, kind: 'translated', users: [{ device: 't' }] }]);

      await request('subscribe', { kinds: ['dma', 'fault'], addresses: { from: '0x11000', to: '0x30000' } });
      for (const iova of [0x10000, 0x11000]) await testdevWrite(client, iova);
      expect((await request('counters')).dma.bytesWritten).toBeGreaterThanOrEqual(32);
      expect((await request('activity')).samples[0].dma.bytesWritten).toBe(0);
      await testdevWrite(client, 0x30000);
      await request('unsubscribe');
      expect(run.events[0]).toMatchObject({ kind: 'dma', address: '0x11000', status: 'done' });
      expect(run.events).toContainEqual(expect.objectContaining({ kind: 'fault', address: '0x30000', device: 't' }));

      // The incident keeps the tables as they were.
      await client.map(0x30000, client.allocate(4096));
      const { incidents } = await request('history', { limit: 1 });
      expect(incidents).toMatchObject([{ number: 1, event: { kind: 'fault', address: '0x30000' } }]);
      expect((await request('incident', { number: 1 })).walk?.outcome.result).toMatch(/faulted|stalled/);
      expect((await request('explain', { device: 't', address: '0x30000' })).walk.outcome.result).toBe('translated');
      await vi.waitFor(() => expect(run.changes).toEqual(expect.arrayContaining(['topology', 'history'])), PATIENCE);

      await request('reattach', { device: 't' });
      expect([existsSync(run.path('t')), (await run.device('t'))?.driver]).toEqual([false, undefined]);
      await expect(client.reset()).rejects.toThrow();
      const again = await run.assign('t');
      const memory = again.allocate(4096);
      await again.map(0x10000, memory);
      await testdevWrite(again, 0x10000);
      expect(memory.readUInt32LE()).toBe(0x12345678);
    },
  );

  test('while it is paused a client is served, and what takes time waits for a step', async () => {
    const run = await start('smmuv3 --device edu,id=edu --paused');
    const { request } = run;
    const client = await run.assign('edu');
    const registers = client.region(0);
    const { time, state } = await request('status');
    await client.map(0x10000, client.allocate(4096));
    const values = {
      dmaSource: 0x10000,
      dmaDestination: EDU_BUFFER.address,
      dmaCount: 16,
      dmaCommand: EDU_COMMAND.run,
    };
    for (const [name, value] of Object.entries(values)) await registers.write64(EDU[name as 'dmaCount'], value);
    expect([state, (await request('step', { nanoseconds: 1 })).time]).toEqual(['paused', time + 1]);
    expect(await registers.read32(EDU.dmaCommand)).toBe(EDU_COMMAND.run);
    const stepped = await request('step');
    expect([stepped.state, await registers.read32(EDU.dmaCommand)]).toEqual(['paused', 0]);

    await registers.write64(EDU.dmaCommand, EDU_COMMAND.run);
    await request('resume');
    await vi.waitFor(async () => expect(await registers.read32(EDU.dmaCommand)).toBe(0), PATIENCE);
    await request('reset', { device: 'edu' });
    expect(await registers.read32(EDU.dmaCount)).toBe(0);
  });

  test('devices come and go, but not from under a client unless by surprise', async () => {
    const run = await start('vtd --device root-port,id=port');
    const { request } = run;
    expect(await request('plug', { spec: 'dma-engine,id=pf' })).toEqual({ device: 'pf' });
    for (const count of [3, 2]) await request('vfs', { device: '01:00.0', count });
    expect(await run.device('pf')).toMatchObject({ bus: 'port', vfs: { enabled: 2 } });

    await request('detach', { device: 'pf.vf0' });
    const blocked = request('assign', { device: 'pf.vf0', socket: run.path('missing/s') });
    await expect(blocked).rejects.toThrow('Cannot listen');
    expect(await run.device('pf.vf0')).toMatchObject({ pf: 'pf', driver: 'vfio' });
    await request('reattach', { device: 'pf.vf0' });

    await run.assign('pf.vf1');
    await expect(request('vfs', { device: 'pf', count: 0 })).rejects.toThrow('pf.vf1 is assigned');
    await expect(request('unplug', { device: 'pf' })).rejects.toThrow('pf.vf1 is assigned');
    await request('unplug', { device: 'pf', surprise: true });
    expect((await request('topology')).devices.map(({ id }) => id)).toEqual(['port']);
    expect(existsSync(run.path('pf.vf1'))).toBe(false);
  });

  test('an injected fault strikes', async () => {
    const run = await start('smmuv3 --device iommu-testdev,id=t');
    const client = await run.assign('t');
    await client.map(0x10000, client.allocate(4096));
    await run.request('inject', { fault: 'walk-abort' });
    await testdevWrite(client, 0x10000);
    expect((await run.request('counters')).counters.smmu0['injected.walk-abort']).toBe(1);
  });

  test('1,024 VFs are listed whole, and their domains page by page', async () => {
    const run = await start('smmuv3 --device root-port,id=port --device dma-engine,id=pf,bus=port,totalvfs=1024');
    await run.request('vfs', { device: 'pf', count: 1024 });
    const { devices, groups } = await run.request('topology');
    expect([devices.length, groups.length]).toEqual([1026, 1026]);
    expect((await run.request('domains')).next).toBeDefined();
    const { stdout } = await monitorCommand([run.address, 'domains', '--json']);
    expect(JSON.parse(stdout).domains.length).toBe(1025);
  });
});

describe('under a qtest client', () => {
  const ECAM = 0x20000000 + (1 << 15);

  test('no driver touches the machine, and the monitor says so', async () => {
    const run = await start('smmuv3 --device root-port,id=port --qtest q');
    await expect(run.request('reset', { device: 'port' })).rejects.toThrow('a qtest client plays the CPU');
    await run.request('plug', { spec: 'edu,id=edu' });
    expect(await run.request('topology')).toMatchObject({ groups: [], note: expect.stringContaining('qtest') });
    expect(await run.request('status')).toMatchObject({ driver: 'qtest', time: 0 });
    expect(await run.qtest().call(`readl ${ECAM + 0x18}`)).toEqual(['OK 0x0000000000000000']);
  });

  test('its commands wait while the machine is paused, and a step is one of them', async () => {
    const run = await start('smmuv3 --qtest q --paused');
    const { replies, send } = run.qtest();
    send('clock_step 5', 'clock_step 6', 'clock_step 7');
    await vi.waitFor(async () => expect((await run.request('step')).time).toBe(5), PATIENCE);
    expect((await run.request('step')).time).toBe(11);
    await vi.waitFor(() => expect(replies).toEqual(['OK 5', 'OK 11']), PATIENCE);
    await run.request('resume');
    await vi.waitFor(() => expect(replies.at(-1)).toBe('OK 18'), PATIENCE);
  });

  test('a subscriber that does not read loses events, and is told how many', async () => {
    const run = await start('smmuv3 --device iommu-testdev,id=t --qtest q');
    const { call } = run.qtest();
    const BAR = 0x28000000;
    const registers = { iovaLow: 0x40000000, physicalLow: 0x40000000, length: 4 };
    await call(
      [`writel ${ECAM + 0x10} ${BAR}`, `writew ${ECAM + 4} 6`],
      Object.entries(registers).map(([name, value]) => `writel ${BAR + TESTDEV[name as 'length']} ${value}`),
    );
    const [filtered, reader] = [await listenTo(run.address), await listenTo(run.address)];
    await run.request('subscribe');
    await filtered.client.request('subscribe', { kinds: ['mmio'], devices: ['00:01.0'] });
    await reader.client.request('subscribe', { devices: ['smmu0'] });
    const bounds: string[] = [];
    for (const [name, { client }] of Object.entries({ run, filtered })) {
      client.notices.subscribe((notice) => 'atMost' in notice && bounds.push(name));
      client.hold(true);
    }

    const rounds = 40_000;
    const round = [`writel ${BAR + TESTDEV.doorbell} 1`, `readl ${BAR + TESTDEV.trigger}`];
    await call(Array<string[]>(rounds).fill(round).flat(), 'readl 0x24000000');
    await vi.waitFor(() => expect(reader.events).toMatchObject([{ kind: 'mmio', source: 'smmu0' }]), PATIENCE);
    for (const { client, lost } of [run, filtered]) {
      client.hold(false);
      await client.request('unsubscribe');
      expect(lost()).toBeGreaterThan(0);
    }
    // A round is two accesses, a DMA and its read-back.
    const totals = [run, filtered, reader].map(({ events, lost }) => events.length + lost());
    // No event is made for a subscriber that is behind, so its count takes in the SMMU's, which it did not ask for.
    expect([totals, bounds]).toEqual([[4 * rounds + 1, 2 * rounds + 1, 1], ['filtered']]);
  });

  test('a snapshot runs on in another process, without the host stack', async () => {
    const run = await start('smmuv3 --device edu,id=edu --qtest q');
    await run.qtest().call('writel 0x40000000 0xcafe', `writel ${ECAM + 0x10} 0x28000000`, 'clock_step 9');
    const { path, omitted } = await run.request('snapshot', { path: 'saved' });
    expect([path, omitted]).toEqual([run.path('saved'), ['the qtest clients']]);

    const driven = await start('--qtest q', path);
    expect(await driven.qtest().call(`readl ${ECAM + 0x10}`, 'clock_step 1')).toEqual([
      'OK 0x0000000028000000',
      'OK 10',
    ]);
    const alone = await start('--paused', path);
    expect(await alone.request('status')).toMatchObject({ driver: 'none', time: 9 });
    expect((await alone.request('memory', { address: '0x40000000', length: 2 })).data).toBe('feca');
    await expect(alone.request('detach', { device: 'edu' })).rejects.toThrow('a snapshot holds the hardware alone');
    const assigned = await startRun(path, '--assign', 'edu=s');
    onTestFinished(assigned.close);
    expect([await assigned.ended, assigned.stderr()]).toEqual([2, expect.stringContaining('needs the host stack')]);
  });
});

test('the command line prints tables, JSON and events, and gives the cause of a refusal', async () => {
  const run = await start('smmuv3 --device dma-engine,id=pf,numvfs=1');
  const env = { IOMMULAB_MONITOR: run.address };
  const command = (...args: string[]) => monitorCommand(['-', ...args], { env, cwd: run.path('.') });
  await command('assign', 'pf.vf0', 'a\u001b[2Jb');
  const [topology, explain, typo, refused, stray, stale] = await Promise.all([
    command('topology'),
    command('explain', 'pf', '4K', '--write', '--json'),
    command('topolgy'),
    command('vfs', 'pf', '8'),
    command('pause', '--write'),
    monitorCommand([`${run.address}0`]),
  ]);
  expect(topology.stdout).toMatch(/^ {2}pf\.vf0 +dma-engine +00:01\.1 +smmu0 +0x9 +\d+ +user +vfio +.*a\\u001b\[2Jb$/m);
  expect(JSON.parse(explain.stdout).walk).toMatchObject({ address: '0x1000', write: true });
  const causes = ['did you mean topology?', '7 VFs at most', '--write does not go with pause', 'token is missing or'];
  expect([typo, refused, stray, stale]).toEqual(
    causes.map((cause) => ({ status: 2, stdout: '', stderr: expect.stringContaining(cause) })),
  );

  let events: Awaited<ReturnType<typeof command>> | undefined;
  void command('events', '--kind', 'mmio', '--device', 'pf', '--limit', '2', '--json').then((ran) => (events = ran));
  await vi.waitFor(async () => {
    await run.request('reset', { device: 'pf.vf0' });
    expect(events?.status).toBe(0);
  }, PATIENCE);
  const lines = events!.stdout.trimEnd().split('\n');
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([{ kind: 'mmio' }, { kind: 'mmio' }]);
});
