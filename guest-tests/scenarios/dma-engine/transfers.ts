import assert from 'node:assert/strict';
import { crc32 } from 'node:zlib';
import { DmaEngine, scenario, type PageFault } from 'iommulab';

const devices = ['dma-engine'];

export default [
  scenario('dma-engine: a ring fills, copies and checksums across pages', { devices }, async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const { iova, bytes } = domain.map({ size: 8 * 4096, pageSize: 4096 });
    const results = await new DmaEngine(device.endpoint).channels[2].runRing([
      { opcode: 'fill', destination: iova + 4093n, length: 6000, pattern: 0x04030201 },
      { opcode: 'copy', source: iova + 4093n, destination: iova + 20001n, length: 6000 },
      { opcode: 'checksum', source: iova + 20001n, length: 6000 },
    ]);

    const expected = Uint8Array.from({ length: 6000 }, (_, index) => 1 + (index % 4));
    assert.deepEqual(
      results.map(({ status }) => status),
      ['done', 'done', 'done'],
    );
    assert.deepEqual([...bytes.subarray(20000, 26002)], [0, ...expected, 0]);
    assert.equal(results[2].output, BigInt(crc32(expected)));
  }),

  scenario(
    'dma-engine: a descriptor that faults says where, and its ring goes on',
    { devices, needs: ['read-only'] },
    async ({ host, device }) => {
      const domain = host.attachNewDomain(device);
      const open = domain.map({ iova: 0x10000, size: 4096 });
      domain.map({ iova: 0x11000, size: 4096, access: 'r' });
      const [write, read, last] = await new DmaEngine(device.endpoint).channels[0].runRing([
        { opcode: 'fill', destination: 0x10ff0, length: 64, pattern: 0xffffffff },
        { opcode: 'copy', source: 0x12008, destination: 0x10000, length: 64 },
        { opcode: 'fill', destination: 0x10100, length: 1, pattern: 7 },
      ]);

      const fault = { status: 'fault', cause: 'iommu', output: 0n };
      assert.deepEqual(write, { ...fault, bytesDone: 16, faultAddress: 0x11000n, write: true });
      assert.deepEqual(read, { ...fault, bytesDone: 0, faultAddress: 0x12008n, write: false });
      assert.equal(last.status, 'done');
      assert.deepEqual([open.bytes[0], open.bytes[0x100], open.bytes[4095]], [0, 7, 0xff]);
    },
  ),

  scenario(
    'dma-engine: a ring and each of its descriptors have a PASID of their own',
    { devices, needs: ['pasid'] },
    async ({ host, device }) => {
      const pasids = [0, 1, 2].map(() => host.allocatePasid(device));
      const pages = pasids.map((pasid) => host.attachNewDomain(device, { pasid }).map({ iova: 0x10000, size: 4096 }));
      await new DmaEngine(device.endpoint).channels[0].runRing(
        pasids.slice(1).map((pasid) => ({ opcode: 'fill', pasid, destination: 0x10000, length: 1, pattern: pasid })),
        { pasid: pasids[0] },
      );
      assert.deepEqual(
        pages.map(({ bytes }) => bytes[0]),
        [0, pasids[1], pasids[2]],
      );
    },
  ),

  scenario(
    'dma-engine: a stalled access holds its own channel alone, and then goes on',
    { devices: ['dma-engine,bus=platform'], needs: ['stall'] },
    async ({ host, device }) => {
      const faults: PageFault[] = [];
      const domain = host.attachNewDomain(device, { onPageFault: (fault) => void faults.push(fault) });
      const first = domain.map({ iova: 0x10000, size: 4096 });
      const [stalled, other] = new DmaEngine(device.endpoint).channels;

      stalled.start({ opcode: 'fill', destination: 0x10ffe, length: 4, pattern: 0x04030201 });
      await host.until('the stall', () => faults.length > 0);
      assert.equal(stalled.state, 'dma');
      assert.equal((await other.run({ opcode: 'nop' })).status, 'done');

      const second = domain.map({ iova: 0x11000, size: 4096 });
      faults[0].respond('success');
      assert.equal((await stalled.finish()).status, 'done');
      assert.deepEqual([...first.bytes.subarray(4094), ...second.bytes.subarray(0, 3)], [1, 2, 3, 4, 0]);
    },
  ),
];
