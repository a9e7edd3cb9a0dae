import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, ftruncateSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { GiB, MiB } from '../../../devices/core/bits.js';
import { createBoard } from '../../../devices/core/board.js';
import { Domain } from '../../../devices/core/cpu-observer.js';
import { Ram } from '../../../devices/core/ram.js';
import { addon } from '../../native/addon.js';
import { packagePath } from '../../util/paths.js';
import { compileGuestProgram, findQemu } from '../tools/index.js';
import { buildPlugin } from './find-plugin.js';
import { Plugin } from './plugin.js';
import { HEADER, RING_EVENTS } from './shared-state.js';

// As testing/racers.c has them.
const [CPUS, FLOOD, TABLES, ENTRIES] = [8, 10000, 20, 16];
const [GO, COUNTERS, ROOT] = [0x40400000, 0x40401000, 0x40402000];
const SIZE = 16 * MiB;

test('eight CPUs lose no store to a full ring or a new table, and QEMU ends when we go', async () => {
  const flags = ['-nostdlib', '-Wl,-N,-Ttext=0x40200000,--build-id=none,--no-warn-rwx-segments'];
  const payload = await compileGuestProgram('arm64', [packagePath('emulator/linux/cpu/testing/racers.c')], { flags });
  const { command, args, env } = await findQemu('arm64');
  const ramFd = addon().memfd();
  ftruncateSync(ramFd, SIZE);
  const { memory, cpu } = createBoard();
  memory.mapRam('ram', GiB, new Ram(SIZE, { chunk: () => addon().map(ramFd, 0, SIZE) as ArrayBuffer }));

  const writes: string[] = [];
  let [finish, fail]: ((error?: unknown) => void)[] = [];
  const finished = new Promise((...settle) => ([finish, fail] = settle));
  const plugin = new Plugin(cpu, {
    path: buildPlugin(),
    cpu: 'arm64',
    ram: memory.regions,
    registers: { base: 0x09000000, size: 4096 },
    ramFd: 3,
    firstFd: 4,
    write: (address, bytes, asCpu) =>
      asCpu(() => writes.push(`${cpu.access?.cpu} wrote ${bytes.readUInt32LE()}`) === CPUS && finish()),
    onError: fail,
  });

  let counted = 0;
  cpu.watch(COUNTERS, 8 * CPUS, {
    store({ cpu: index, address, before, after }) {
      const { header } = plugin['state'];
      while (counted === 0 && Atomics.load(header, HEADER.head) < RING_EVENTS) addon().poll(-1, 0, 5);
      const [from, to] = [before, after].map((bytes) => bytes[0] + 256 * bytes[1]);
      if (address !== COUNTERS + 8 * index || to !== from + 1) fail(new Error(`CPU ${index}: ${from} to ${to}`));
      if (++counted === CPUS * FLOOD) memory.write(GO, 4, 1);
    },
  });
  const tables = [];
  cpu.watch(ROOT, 8 * CPUS, {
    links: true,
    store({ after }) {
      const address = Buffer.from(after).readUInt32LE();
      const words = new Uint32Array(2 * ENTRIES);
      const table = { stores: 0 };
      const { exact } = cpu.watch(address, 4096, { store: () => table.stores++ })!;
      cpu.read(address, words);
      const barrier = cpu.barrierAfter(cpu.line(address)!.store!);
      tables.push([address, Object.assign(table, { exact, barrier, filled: words.filter(Boolean).length })]);
    },
  });

  const qemu = spawn(
    command,
    [
      ...[...args, '-nodefaults', '-display', 'none', '-M', 'virt,memory-backend=ram', '-cpu', 'neoverse-n1'],
      ...['-object', `memory-backend-file,id=ram,size=${SIZE},share=on,mem-path=/proc/self/fd/3`],
      ...['-smp', String(CPUS), '-m', `${SIZE}B`, '-kernel', payload, ...plugin.qemuArguments],
    ],
    { env: { ...process.env, ...env }, stdio: ['ignore', 'ignore', 'pipe', ramFd, ...plugin.descriptors] },
  );
  const errors = text(qemu.stderr!);
  const ended = once(qemu, 'exit');
  void errors.then((message) => fail(new Error(message)));
  const poller = setInterval(() => cpu.drain(), 20);
  onTestFinished(() => {
    clearInterval(poller);
    qemu.kill('SIGKILL');
    plugin.close();
    closeSync(ramFd);
  });
  await finished;

  expect(writes.sort()).toEqual(Array.from({ length: CPUS }, (_, index) => `${index} wrote ${index}`));
  expect(tables).toHaveLength(CPUS * TABLES);
  for (const [address, table] of tables) {
    const barrier = address & 4096 ? Domain.outer : Domain.none;
    expect(table).toEqual({ exact: true, filled: 1, stores: ENTRIES - 1, barrier });
  }

  qemu.stdio.at(-1)!.destroy();
  expect(await ended).toEqual([1, null]);
  expect(await errors).toContain('the process with the models has gone');
});
