import assert from 'node:assert/strict';
import { DmaEngine, scenario, type Host, type Mapping } from 'iommulab';

const SIZE = 64 * 4096;
const twoVfs = { devices: ['dma-engine,id=pf,numvfs=2'], needs: ['pci'] };

function written({ bytes }: Mapping): number {
  const end = bytes.indexOf(0);
  return end < 0 ? bytes.length : end;
}

/** Has a function fill a page every 100 µs, and returns once it has done some. */
function startSlowFill(host: Host, id: string): Mapping {
  const mapping = host.attachNewDomain(id).map({ size: SIZE });
  const [channel] = new DmaEngine(host.device(id)).channels;
  channel.start({ opcode: 'fill', destination: mapping.iova, length: SIZE, pattern: 0xffffffff, delay: 100 });
  host.wait('the first pages', () => written(mapping) > 4096);
  return mapping;
}

function assertStopped(host: Host, ...mappings: Mapping[]): void {
  const before = mappings.map(written);
  host.run(20e6);
  assert.deepEqual(mappings.map(written), before);
  assert.ok(before.every((bytes) => bytes < SIZE));
}

export default [
  scenario(
    'dma-engine: each VF has an address space of its own, past function 7 too',
    { devices: ['dma-engine,id=pf,numvfs=10'], needs: ['pci'] },
    async ({ host }) => {
      const vfs = host.pciDevice('pf').virtualFunctions;
      const pages = vfs.map((vf) => host.attachNewDomain(vf).map({ iova: 0x10000, size: 4096 }));
      for (const vf of vfs) await host.testDevice(vf).fill(0x10000, new DmaEngine(vf).number, 1);
      assert.deepEqual(
        pages.map(({ bytes }) => bytes[0]),
        [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
      );
    },
  ),

  scenario('dma-engine: VFs that are disabled in mid-DMA stop, and come back as new', twoVfs, async ({ host }) => {
    const mapping = startSlowFill(host, 'pf.vf1');
    host.pciDevice('pf').setNumVfs(0);
    assertStopped(host, mapping);

    const [, again] = host.pciDevice('pf').setNumVfs(2);
    const page = host.attachNewDomain(again).map({ size: 4096 });
    await host.testDevice(again).fill(page.iova, 5, 1);
    assert.equal(page.bytes[0], 5);
  }),

  scenario('dma-engine: a reset of the PF stops its own DMA and that of its VFs', twoVfs, ({ host }) => {
    const mappings = ['pf.vf0', 'pf'].map((id) => startSlowFill(host, id));
    host.pciDevice('pf').reset('flr');
    assertStopped(host, ...mappings);
  }),

  scenario('dma-engine: a reset of one VF leaves the DMA of the other alone', twoVfs, ({ host }) => {
    const [reset, other] = ['pf.vf0', 'pf.vf1'].map((id) => startSlowFill(host, id));
    host.pciDevice('pf.vf0').reset('flr');
    assertStopped(host, reset);
    assert.equal(written(other), SIZE);
  }),
];
