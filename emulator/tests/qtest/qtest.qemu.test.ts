import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { createBoard } from '../../../devices/core/board.js';
import { Ram } from '../../../devices/core/ram.js';
import { serveQtest } from '../../qtest/server.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { type QtestQemu, startQtestQemu } from '../testing/qtest-qemu.js';

const RAM = 0x40000000;
let qemu: QtestQemu;

beforeAll(async () => {
  qemu = await startQtestQemu('arm64', ['-M', 'virt', '-m', '64M']);
});
afterAll(() => qemu?.close());

test('the client is a bus on a real QEMU', () => {
  const { bus } = qemu;
  const data = Uint8Array.from({ length: 1_200_000 }, (_, i) => i % 251);
  bus.writeBytes(RAM + 0x200000, data);
  for (let i = 0; i < 1000; i++) bus.write(RAM + 0x400000 + 4 * i, 4, -i);
  bus.write64(RAM + 0x500000, 0xfedcba9876543210n);
  expect(Buffer.compare(bus.readBytes(RAM + 0x200000, data.length), data)).toBe(0);
  expect(bus.read(RAM + 0x400000 + 4 * 999, 4)).toBe(2 ** 32 - 999);
  expect(bus.read(RAM + 0x500006, 2)).toBe(0xfedc);
  expect(bus.read64(RAM + 0x500000)).toBe(0xfedcba9876543210n);
  expect(() => bus.command('nonsense')).toThrow("FAIL Unknown command 'nonsense'");
});

test('our server answers a script as QEMU does', async () => {
  const script = [
    'endianness',
    'writeq 0x41000000 0x8877665544332211',
    'readb 0x41000001',
    'readw 0x41000001',
    'readl 0x41000004',
    'readq 1090519040',
    'writeb 0x41000000 0x1ff',
    'writew 0x41000002 010',
    'writel 0X41000004 -2',
    'read 0x41000000 9',
    'memset 0x41000010 8 0xAB',
    'write 0x41000010 4 0xc0FFe',
    'b64read 0x41000010 10',
    'b64write 0x41000010 2 AQIDBA==',
    'b64write 0x41000014 4 CQ==',
    'read 0x41000010 8',
    'readl 0x7000000000',
    'writel 0xffffffffffff0000 1',
    'inb 0x80',
    'inl 0x80',
    'outw 0x80 1',
    'clock_step 1000',
    'clock_set 5000',
    'clock_set 5000',
    'clock_step 0x10',
  ];
  const board = createBoard();
  board.memory.mapRam('ram', RAM, new Ram(64 << 20));
  const folder = temporaryFolder();
  const server = await serveQtest(join(folder.path, 's'), { board });
  const socket = connect(join(folder.path, 's'));
  await once(socket, 'connect');
  const ours = await text(socket.end(script.map((line) => `${line}\n`).join('')));
  server.close();
  folder.remove();
  expect(ours.trimEnd().split('\n')).toEqual(script.map((line) => `OK ${qemu.bus.command(line)}`.trimEnd()));
});

test('a QEMU that refuses its arguments says why', async () => {
  await expect(startQtestQemu('arm64', ['-M', 'virt', '-device', 'nothing'])).rejects.toThrow(
    /'nothing' is not a valid/,
  );
});
