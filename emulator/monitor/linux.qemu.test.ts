import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { killOnExit, temporaryFolder } from '../util/cleanup.js';
import { COMMAND } from '../util/testing/command.js';
import { addressIn, listenTo } from './testing.js';

const PATIENCE = { timeout: 300_000, interval: 50 };

/** It ends once the monitor has plugged in the device `last`. */
const SCRIPT = `until lab devices | grep -qx last; do echo tick; usleep 100000; done
echo "VFs: $(cat "$(lab get pf sysfs)/sriov_numvfs")"`;

test("under Linux the monitor stops the CPUs, and reads and changes the guest's own sysfs", async () => {
  const folder = temporaryFolder();
  onTestFinished(folder.remove);
  writeFileSync(join(folder.path, 'script.sh'), SCRIPT);
  const args = 'linux smmuv3 --device root-port --device dma-engine,id=pf --run script.sh --monitor 0 --paused';
  const child = spawn(process.execPath, [COMMAND, ...args.split(' ')], { cwd: folder.path });
  onTestFinished(killOnExit(child));
  const ended = once(child, 'close');
  let [stdout, stderr] = ['', ''];
  child.stdout.on('data', (text) => (stdout += text));
  child.stderr.on('data', (text) => (stderr += text));
  await vi.waitFor(() => expect(addressIn(stderr)).toBeDefined(), PATIENCE);
  const { client, changes, events } = await listenTo(addressIn(stderr)!);
  const request = client.request.bind(client);

  const first = await vi.waitFor(() => request('status'), PATIENCE);
  expect(first).toMatchObject({ driver: 'linux', state: 'paused' });
  await expect(request('snapshot', { path: 'saved' })).rejects.toThrow("cannot hold Linux's CPUs");
  await request('subscribe', { kinds: ['command'] });
  await request('resume');
  await vi.waitFor(() => expect(stdout).toContain('tick'), PATIENCE);
  expect(events.map(({ name }) => name)).toContain('CMD_SYNC');

  await request('vfs', { device: 'pf', count: 2 });
  await request('detach', { device: 'pf.vf1' });
  await request('reset', { device: 'pf.vf1' });
  const { devices, groups } = await request('topology');
  expect(devices.find(({ id }) => id === 'pf.vf1')).toMatchObject({ driver: 'vfio-pci', group: expect.any(Number) });
  expect(groups).toContainEqual(expect.objectContaining({ devices: ['pf.vf1'], owner: 'user' }));
  expect(groups).toContainEqual(expect.objectContaining({ devices: ['pf'], owner: 'kernel', domain: 'DMA' }));
  expect((await request('domains', { device: 'pf' })).domains).toMatchObject([{ kind: 'translated' }]);
  await request('reattach', { device: 'pf.vf1' });
  expect((await request('topology')).devices.find(({ id }) => id === 'pf.vf1')?.driver).toBeUndefined();
  await expect(request('reattach', { device: 'pf.vf1' })).rejects.toThrow('pf.vf1: it is not detached');
  expect(changes).toContain('topology');

  const paused = await request('pause');
  await sleep(200);
  const printed = stdout;
  await sleep(500);
  expect([stdout, await request('status')]).toEqual([printed, paused]);
  await expect(request('detach', { device: 'pf.vf0' })).rejects.toThrow('it is paused');
  expect((await request('topology')).groups.length).toBe(groups.length);
  expect((await request('step', { count: 20 })).time).toBeGreaterThan(paused.time + 15e6);

  await request('plug', { spec: 'edu,id=last' });
  await request('resume');
  await ended;
  expect([child.exitCode, stdout.split('\n').at(-2)], stderr).toEqual([0, 'VFs: 2']);
});
