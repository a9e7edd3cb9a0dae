import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { createMachine } from '../../machine/create.js';
import { boardNames } from '../../machine/file/file.js';
import { Host } from '../host.js';
import { DmaEngine } from './dma-engine.js';

function boot(board: string, ...devices: string[]) {
  const host = new Host(createMachine(board, { devices }));
  return { host, device: host.testDevice() };
}

test.each(boardNames())('it is the test device of %s, with its interrupt', async (board) => {
  const { host, device } = boot(board, 'dma-engine');
  const { iova, bytes } = host.attachNewDomain(device).map({ size: 3 * 4096 });
  await device.fill(iova + 1n, 0xab, 5000);
  await device.copy(iova, iova + 6000n, 5002);
  expect([bytes[6000], bytes[6001], bytes[11000], bytes[11001]]).toEqual([0, 0xab, 0xab, 0]);
  expect(await device.checksum(iova, bytes.length)).toBe(crc32(bytes));

  let interrupts = 0;
  device.onInterrupt(() => interrupts++);
  device.raiseInterrupt();
  device.raiseInterrupt();
  expect(interrupts).toBe(2);
});

test.each(['smmuv3', 'vtd'])(
  'each of 1,024 VFs has an address space of its own on %s',
  async (board) => {
    const { host } = boot(board, 'dma-engine,id=pf,numvfs=1024');
    const vfs = host.pciDevice('pf').virtualFunctions;
    const pages = vfs.map((vf) => host.attachNewDomain(vf).map({ iova: 0x10000, size: 4096 }));
    const engines = vfs.map((vf) => new DmaEngine(vf));
    for (const engine of engines) {
      engine.channels[0].start({ opcode: 'fill', destination: 0x10000, length: 2, pattern: engine.number });
    }
    host.run(1e6);
    expect(pages.map(({ bytes }) => bytes[0] + 256 * bytes[1])).toEqual(Array.from({ length: 1024 }, (_, n) => n + 1));

    host.pciDevice('pf').setNumVfs(0);
    expect(host.machine.counters('pf').descriptors).toBe(1024);
    await expect(engines[5].run({ opcode: 'nop' })).rejects.toThrow('pf.vf5 does not answer');
  },
  120_000,
);

test('a descriptor that does not fit its fields is refused', async () => {
  const { device } = boot('smmuv3', 'dma-engine');
  const engine = new DmaEngine(device.endpoint);
  await expect(engine.run({ opcode: 'fill', pasid: 2 ** 20 })).rejects.toThrow(/pasid must .* at most 20 bits/);
  await expect(engine.run({ opcode: 'fill', destination: -1 })).rejects.toThrow(/destination must/);
  await expect(engine.run({ opcode: 'move' as 'copy' })).rejects.toThrow('no opcode move');
  await expect(device.fill(0, 0, 1, { privileged: true })).rejects.toThrow(/without one/);
});

test('impossible numbers of VFs are refused', () => {
  expect(() => boot('smmuv3', 'dma-engine,numvfs=1025')).toThrow(/numvfs.*from 0 to 1024/);
  expect(() => boot('smmuv3', 'dma-engine,numvfs=3,totalvfs=2')).toThrow(/only totalvfs=2/);
  expect(() => boot('smmuv3', 'dma-engine,bus=platform,numvfs=1')).toThrow(/has no VFs/);
});
