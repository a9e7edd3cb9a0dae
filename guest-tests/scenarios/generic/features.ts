/** What several IOMMUs can do, and not all. */
import assert from 'node:assert/strict';
import { scenario, type PageFault } from 'iommulab';

const PAGE = 4096;
const IOVA = 0x10000;
const devices = ['dma-engine'];

export default [
  scenario('each PASID has an address space of its own', { needs: ['pasid'], devices }, async ({ host, device }) => {
    const pasids = [undefined, host.allocatePasid(device), host.allocatePasid(device)];
    const pages = pasids.map((pasid) => host.attachNewDomain(device, { pasid }).map({ iova: IOVA, size: PAGE }));
    for (const [index, pasid] of pasids.entries()) await device.fill(IOVA, index + 1, 4, { pasid });
    assert.deepEqual(
      pages.map(({ bytes }) => bytes[0]),
      [1, 2, 3],
    );

    device.group.detachPasid(1);
    await assert.rejects(device.fill(IOVA, 9, 4, { pasid: 1 }), { name: 'DmaError' });
    await device.fill(IOVA, 4, 4, { pasid: 2 });
    assert.deepEqual(
      pages.map(({ bytes }) => bytes[0]),
      [1, 2, 4],
    );
  }),

  scenario('a fault handler maps pages as the device asks', { needs: ['pri'], devices }, async ({ host, device }) => {
    const memory = host.allocate(2 * PAGE);
    const asked: bigint[] = [];
    const onPageFault = ({ iova }: PageFault): 'success' | 'invalid' => {
      const offset = Number(iova) - IOVA;
      asked.push(iova);
      if (offset >= memory.size) return 'invalid';
      domain.map({ iova, size: PAGE, physical: memory.physical + offset });
      return 'success';
    };
    const domain = host.attachNewDomain(device, { onPageFault });
    await device.fill(IOVA, 0x33, 2 * PAGE);
    assert.ok(memory.bytes.every((byte) => byte === 0x33));
    await assert.rejects(device.fill(0x12000, 0, 4), { fault: 'translation', iova: 0x12000n });
    assert.deepEqual(asked, [0x10000n, 0x11000n, 0x12000n]);
  }),

  scenario(
    'a detach refuses the page requests that still wait',
    { needs: ['pri'], devices },
    async ({ host, device }) => {
      const waiting: PageFault[] = [];
      host.attachNewDomain(device, { onPageFault: (fault) => void waiting.push(fault) });
      const refused = assert.rejects(device.fill(IOVA, 1, 4), { name: 'DmaError' });
      await host.until('a page request', () => waiting.length > 0);
      device.group.detach();
      assert.ok(waiting[0].answered);
      await refused;
    },
  ),

  scenario(
    'dirty tracking tells written pages from read ones',
    { needs: ['dirty-tracking'], devices },
    async ({ host, device }) => {
      const domain = host.attachNewDomain(device, { dirtyTracking: true });
      const range = domain.map({ iova: IOVA, size: 3 * PAGE });
      await device.fill(IOVA, 1, 3 * PAGE);
      domain.setDirtyTracking(true);
      for (let round = 0; round < 2; round++) {
        await device.copy(IOVA, IOVA + 2 * PAGE, 64);
        assert.deepEqual(domain.readDirty(range), [{ iova: 0x12000n, size: PAGE }]);
        assert.deepEqual(domain.readDirty(range), []);
      }
    },
  ),

  scenario(
    'an unmap in either stage stops a nested translation',
    { needs: ['nesting'], devices },
    async ({ host, device }) => {
      const parent = host.createDomain(device, { nestParent: true });
      const domain = host.attachNewDomain(device, { parent });
      const outer = [parent.map({ size: PAGE }), parent.map({ size: PAGE })];
      const inner = outer.map(({ iova }, index) =>
        domain.map({ iova: IOVA + index * PAGE, size: PAGE, physical: iova }),
      );
      await device.fill(IOVA, 1, 2 * PAGE);

      domain.unmap(inner[0]);
      parent.unmap(outer[1]);
      for (const { iova } of inner) await assert.rejects(device.fill(iova, 2, 4), { name: 'DmaError', iova });
      assert.deepEqual(
        outer.map(({ bytes }) => bytes[0]),
        [1, 1],
      );
    },
  ),
];
