import assert from 'node:assert/strict';
import { DmaEngine, scenario, type PageFault } from 'iommulab';

const devices = ['dma-engine'];
const ats = { devices, needs: ['pci', 'ats'] };
const pri = { devices, needs: ['pci', 'pri'] };

export default [
  scenario('dma-engine: ATS asks once for a page, and an unmap takes just that page', ats, async (context) => {
    const { machine, host, device } = context;
    const engine = new DmaEngine(device.endpoint);
    const domain = host.attachNewDomain(device);
    const [kept, gone] = [0x10000, 0x11000].map((iova) => domain.map({ iova, size: 4096 }));
    await device.fill(0x10000, 1, 8192);
    await device.fill(0x10000, 2, 8192);
    const counters = machine.counters(device.id);
    assert.deepEqual([counters['ats.requests'], counters['atc.hits'], engine.atc.entries], [2, 2, 2]);

    domain.unmap(gone);
    assert.equal(engine.atc.entries, 1);
    await assert.rejects(device.fill(0x10000, 3, 8192), { fault: 'translation', iova: 0x11000n });
    assert.deepEqual([kept.bytes[0], gone.bytes[0]], [3, 2]);
  }),

  scenario('dma-engine: a large page takes one entry of the ATC', ats, async ({ host, device }) => {
    const engine = new DmaEngine(device.endpoint);
    const { iova, physical } = host.attachNewDomain(device).map({ iova: 2 ** 21, size: 2 ** 21 });
    const { status, output } = await engine.run({ opcode: 'translate', source: iova + 0x12345n, length: 2 ** 16 });
    assert.deepEqual([status, output, engine.atc.entries], ['done', BigInt(physical + 0x12345), 1]);
  }),

  scenario('dma-engine: page requests come in groups, and the transfer goes on after each', pri, async (context) => {
    const { host, device } = context;
    const groups: number[] = [];
    const memory = host.allocate(10 * 4096);
    const domain = host.attachNewDomain(device, {
      onPageFault({ pages }) {
        groups.push(pages.length);
        for (const { iova } of pages)
          domain.map({ iova, size: 4096, physical: memory.physical + Number(iova) - 0x10000 });
        return 'success';
      },
    });
    const fill = { opcode: 'fill', destination: 0x10000, length: 10 * 4096, pattern: 0x07070707, group: 4 } as const;
    assert.equal((await new DmaEngine(device.endpoint).run(fill)).status, 'done');
    assert.deepEqual(groups, [4, 4, 2]);
    assert.ok(memory.bytes.every((byte) => byte === 7));
  }),

  scenario('dma-engine: a refused group is narrowed down to its bad page', pri, async ({ host, device }) => {
    const domain = host.attachNewDomain(device, {
      onPageFault({ pages }) {
        if (pages.some(({ iova }) => iova === 0x12000n)) return 'invalid';
        for (const { iova } of pages) domain.map({ iova, size: 4096 });
        return 'success';
      },
    });
    const read = { opcode: 'checksum', source: 0x10000, length: 4 * 4096, group: 4 } as const;
    const { status, faultAddress, bytesDone } = await new DmaEngine(device.endpoint).run(read);
    assert.deepEqual([status, faultAddress, bytesDone], ['pageInvalid', 0x12000n, 8192]);
  }),

  scenario(
    'dma-engine: channels share the credits for page requests',
    { ...pri, devices: ['dma-engine,priCapacity=3'] },
    async ({ host, device }) => {
      const faults: PageFault[] = [];
      host.attachNewDomain(device, { onPageFault: (fault) => void faults.push(fault) });
      const channels = new DmaEngine(device.endpoint).channels.slice(0, 3);
      channels.forEach((channel, index) =>
        channel.start({ opcode: 'fill', destination: 0x10000 * (index + 1), length: 8192, group: 2 }),
      );
      host.run(1e6);
      const sizes = (): number[] => faults.map(({ pages }) => pages.length);
      assert.deepEqual(sizes(), [2, 1]);

      faults[1].respond('invalid');
      assert.equal((await channels[1].finish()).status, 'pageInvalid');
      await host.until('the third channel to get the credit', () => faults.length === 3);
      assert.equal(faults[2].iova, 0x30000n);

      faults[0].respond('failure');
      for (const index of [0, 2]) assert.equal((await channels[index].finish()).status, 'pageFailure');
      faults[2].respond('failure');
    },
  ),
];
