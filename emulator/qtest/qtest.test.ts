import { once } from 'node:events';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { assert, expect, onTestFinished, test, vi } from 'vitest';
import { createBoard } from '../../devices/core/board.js';
import { Ram } from '../../devices/core/ram.js';
import { temporaryFolder } from '../util/cleanup.js';
import { serveQtest } from './server.js';

const ECAM = { base: 0x20000000, size: 1 << 20 };

async function start() {
  const board = createBoard();
  board.memory.mapRam('ram', 0, new Ram(16 << 20));
  const folder = temporaryFolder();
  const path = join(folder.path, 'qtest');
  const server = await serveQtest(path, { board, ecam: ECAM });
  onTestFinished(() => {
    server.close();
    folder.remove();
  });
  const run = async (...lines: string[]) =>
    (await text(connect(path).end(`${lines.join('\n')}\n`))).trimEnd().split('\n');
  return { board, path, server, run };
}

test('a wrong command fails and the next one runs', async () => {
  const { run } = await start();
  const replies = await run(
    ...['frobnicate 1', '', 'readl', 'readl 12z', 'readl 089', 'writeq 0 0x10000000000000000', 'write 0 2 0xzz11'],
    ...['b64write 0 1 !', 'read 0 0x4000001', 'memset 0 -1 0', '\x1b[2J', 'readl  0\r'],
  );
  expect(replies).toEqual([
    "FAIL Unknown command 'frobnicate'",
    "FAIL Unknown command ''",
    'FAIL Argument 1 is missing',
    "FAIL '12z' is not a number",
    "FAIL '089' is not a number",
    "FAIL '0x10000000000000000' does not fit in 64 bits",
    'FAIL The data is not 0x and hex digits',
    'FAIL The data is not base64',
    'FAIL The size is over 64 MiB',
    'FAIL The size is over 1 GiB',
    "FAIL Unknown command '[2J'",
    'OK 0x0000000000000000',
  ]);
});

test('a model that throws fails one command', async () => {
  const { board, run } = await start();
  board.memory.mapMmio('broken', 0x9000000, 4, { read: () => assert.fail('no\nread'), write: () => undefined });
  expect(await run('readl 0x9000000', 'endianness')).toEqual(["FAIL A model threw 'no?read'", 'OK little']);
});

test('only the clock commands advance time, and interrupts show once intercepted', async () => {
  const { board, run } = await start();
  const line = board.interrupts.wire('device', 'irq', 35, 'level');
  const later = board.clock.timer('later', () => line.set(false));
  const now = board.clock.timer('now', () => (line.set(true), later.arm(700)));
  board.memory.mapMmio('device', 0x9000000, 4, { read: () => 0, write: () => now.arm() });
  expect(await run('writel 0x9000000 1', 'clock_step', 'clock_step', 'clock_step 0', 'clock_set 5')).toEqual([
    'OK',
    'OK 700',
    'FAIL No timer is pending',
    'FAIL A step of 0 does not advance the clock',
    'FAIL The clock is already at 700',
  ]);
  expect(await run('irq_intercept_in /machine/gic', 'writel 0x9000000 1', 'clock_step 699', 'clock_step 1')).toEqual([
    ...['OK', 'IRQ raise 35', 'OK', 'OK 1399', 'IRQ lower 35', 'OK 1400'],
  ]);
});

test('ports 0xcf8 and 0xcfc lead to ECAM', async () => {
  const { board, run } = await start();
  board.memory.mapMmio('ecam', ECAM.base, ECAM.size, { read: (offset) => offset, write: () => undefined });
  expect(await run('inl 0xcfc', 'outl 0xcf8 0x80000910', 'inw 0xcfe', 'outl 0xcf8 0x80010000', 'inb 0xcfc')).toEqual([
    ...['OK 0xffffffff', 'OK', 'OK 0x9012', 'OK', 'OK 0x00ff'],
  ]);
});

test('many commands sent ahead, and long lines, are answered in order', async () => {
  const { run } = await start();
  const data = Buffer.alloc(3 << 20, 'iommulab').toString('hex');
  const count = 30_000;
  const pairs = Array.from({ length: count }, (_, i) => `writel 0x800000 ${i}\nreadl 0x800000`);
  const replies = await run(`write 0 ${3 << 20} 0x${data}`, pairs.join('\n'), `read 0 ${3 << 20}`);
  expect(replies).toHaveLength(2 * count + 2);
  expect(pairs.every((_, i) => Number(replies[2 * i + 2].slice(3)) === i)).toBe(true);
  expect(replies.at(-1) === `OK 0x${data}`).toBe(true);
});

test('an endless line is dropped, not stored', async () => {
  const { path } = await start();
  const socket = connect(path);
  const block = Buffer.alloc(1 << 20, 'x');
  for (let i = 0; i < 130; i++) if (!socket.write(block)) await once(socket, 'drain');
  expect(await text(socket.end('\nendianness\n'))).toBe('FAIL The line is over 134217984 bytes\nOK little\n');
});

test('a client that does not read is held back, and others go on', async () => {
  const { board, path, run } = await start();
  const slow = connect(path).pause();
  slow.end(`${'read 0 0x100000\n'.repeat(20)}writel 0 7\n`);
  await sleep(200);
  expect(await run('readl 0')).toEqual(['OK 0x0000000000000000']);
  expect((await text(slow)).length).toBe(20 * ((2 << 20) + 6) + 3);
  expect(board.memory.read(0, 4)).toBe(7);
});

test('the socket is private, and neither a live one nor a file is replaced', async () => {
  const { board, path, server, run } = await start();
  expect(statSync(path).mode & 0o777).toBe(0o600);
  await expect(serveQtest(path, { board })).rejects.toThrow(`Cannot listen on ${path}: the socket is in use`);
  expect(await run('endianness')).toEqual(['OK little']);
  server.close();
  expect(existsSync(path)).toBe(false);
  writeFileSync(path, 'notes');
  await expect(serveQtest(path, { board })).rejects.toThrow('not a socket');
  expect(readFileSync(path, 'utf8')).toBe('notes');
  await expect(serveQtest(join(path, 'x'.repeat(108)), { board })).rejects.toThrow('longer than 107 bytes');
});

test('held commands wait, go one at a time, and are all answered in the end', async () => {
  const { board, server, run } = await start();
  server.hold(true);
  const replies = run('writel 0 1', 'writel 0 2', 'writel 0 3', 'readl 0');
  await vi.waitFor(() => expect(server.step()).toBe(true), 20_000);
  await sleep(50);
  expect([board.memory.read(0, 4), server.step(), board.memory.read(0, 4)]).toEqual([1, true, 2]);
  server.hold(false);
  expect(await replies).toEqual(['OK', 'OK', 'OK', 'OK 0x0000000000000003']);
  expect(server.step()).toBe(false);
});
