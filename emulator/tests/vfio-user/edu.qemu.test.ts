/** QEMU's own vfio-user client drives an assigned edu. The test plays that QEMU's guest, over qtest. */
import { expect, onTestFinished, test, vi } from 'vitest';
import { startRun } from '../../util/testing/run.js';
import { startQtestQemu } from '../testing/qtest-qemu.js';

const PATIENCE = { timeout: 30_000, interval: 10 };
/** QEMU's virt machine, with the device in slot 1. Its RAM is within edu's reach only with a wider `dma_mask`. */
const [CONFIG, BAR, RAM, PENDING_SPIS, INTA_SPI] = [0x3f008000, 0x10000000, 0x40000000, 0x8000204, 4];
const EDU_BUFFER = 0x40000;

test.each([
  ['smmuv3', 'shared memory', ['-object', 'memory-backend-memfd,id=m,size=64M,share=on', '-M', 'memory-backend=m']],
  ['smmuv3', 'messages', []],
  ['vtd', 'shared memory', ['-object', 'memory-backend-memfd,id=m,size=64M,share=on', '-M', 'memory-backend=m']],
])('through %s, with DMA by %s', async (board, _, memory) => {
  const run = await startRun(board, '--device', 'edu,id=edu,dma_mask=0xffffffff', '--assign', 'edu=edu.sock');
  onTestFinished(run.close);
  const device = { driver: 'vfio-user-pci', addr: '1', socket: { type: 'unix', path: run.path('edu.sock') } };
  const qemu = await startQtestQemu('arm64', [
    '-M',
    'virt,highmem=off',
    '-m',
    '64M',
    ...memory,
    '-device',
    JSON.stringify(device),
  ]);
  onTestFinished(qemu.close);
  const { bus } = qemu;
  const transfer = async (source: number, destination: number, command: number) => {
    [source, destination, 4000, command].forEach((value, i) => bus.write64(BAR + 0x80 + 8 * i, BigInt(value)));
    await vi.waitFor(() => expect(bus.read(BAR + 0x98, 4) & 1).toBe(0), PATIENCE);
  };
  const eventually = (read: () => unknown, value: unknown) => vi.waitFor(() => expect(read()).toEqual(value), PATIENCE);

  expect(bus.read(CONFIG, 4)).toBe(0x11e81234);
  bus.write(CONFIG + 0x10, 4, BAR);
  bus.write(CONFIG + 4, 2, 6);
  const data = Uint8Array.from({ length: 4000 }, (_, i) => i % 251);
  bus.writeBytes(RAM + 0x200800, data);
  await transfer(RAM + 0x200800, EDU_BUFFER, 5);
  await eventually(() => bus.read(PENDING_SPIS, 4), 1 << INTA_SPI);
  bus.write(BAR + 0x64, 4, 0x100);
  await eventually(() => bus.read(PENDING_SPIS, 4), 0);

  // The guest's MSI goes to its own RAM, where the test can see it.
  const msi = CONFIG + bus.read(CONFIG + 0x34, 1);
  bus.write(msi + 4, 4, RAM + 0x300000);
  bus.write(msi + 12, 2, 0x4321);
  bus.write(msi + 2, 2, 1);
  await transfer(EDU_BUFFER, RAM + 0x400c00, 7);
  await eventually(() => bus.read(RAM + 0x300000, 4), 0x4321);
  expect(bus.readBytes(RAM + 0x400c00, 4000)).toEqual(data);
  expect([run.stderr(), qemu.log()]).toEqual(['', '']);

  await transfer(EDU_BUFFER, 0x50000000, 3);
  await vi.waitFor(() => expect(run.stderr()).toMatch(/translation fault .* a write at 0x50000000 by edu\n/), PATIENCE);
});
