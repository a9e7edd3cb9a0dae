/** The M4U's faults, ports, flushes, address extensions and gates. */
import assert from 'node:assert/strict';
import { scenario } from 'iommulab';
import { baseOf, GiB, MiB, PAGE, whileClosed } from '../short-descriptor/soc.js';

const iommu = 'm4u';
const two = ['dma-engine,id=a,larb=1,port=7', 'dma-engine,id=b,larb=5,port=30'];
const IOVA = 0x12340000;
const PT_BASE = 0x000;

export default [
  scenario('M4U: a fault names its layer, direction, larb and port', { iommu, devices: two }, async ({ host }) => {
    const [a, b] = [host.testDevice('a'), host.testDevice('b')];
    host.attachNewDomain(a).map({ iova: IOVA, size: PAGE });
    await assert.rejects(a.fill(IOVA + PAGE + 8, 0, 4), {
      iova: BigInt(IOVA + PAGE),
      write: true,
      details: { larb: 1, port: 7, mmu: 0, layer: 1 },
    });
    await assert.rejects(b.checksum(IOVA + MiB, 4), {
      iova: BigInt(IOVA + MiB),
      write: false,
      details: { larb: 5, port: 30, mmu: 0, layer: 0 },
    });
  }),

  scenario('M4U: all masters share one table', { iommu, devices: two }, async ({ host }) => {
    const [a, b] = [host.testDevice('a'), host.testDevice('b')];
    assert.equal(a.group, b.group);
    const page = host.attachNewDomain(a).map({ size: PAGE });
    await a.fill(page.iova, 0xa, 1);
    await b.copy(page.iova, page.iova + 1n, 1);
    assert.equal(page.bytes[1], 0xa);
  }),

  scenario('M4U: faulting accesses meet in the protect buffer', { iommu }, async ({ host, device }) => {
    const page = host.attachNewDomain(device).map({ iova: IOVA, size: PAGE });
    await assert.rejects(device.fill(IOVA + MiB, 0x77, 16), { fault: 'translation' });
    await assert.rejects(device.copy(IOVA + 2 * MiB, IOVA, 32), { fault: 'translation' });
    assert.deepEqual([page.bytes[15], page.bytes[16]], [0x77, 0]);
  }),

  scenario('M4U: a walk that aborts is a fault of its own', { iommu }, async ({ machine, host, device }) => {
    const page = host.attachNewDomain(device).map({ size: PAGE });
    machine.inject('walk-abort');
    await assert.rejects(device.fill(page.iova, 1, 4), { fault: 'walk', reason: 'tableWalk' });
    await device.fill(page.iova, 2, 4);
    assert.equal(page.bytes[0], 2);
  }),

  scenario(
    'M4U: an unmap waits for its range flush, and flushes everything if that never ends',
    { iommu, set: { 'm4u0.rangeFlushTime': 300_000 } },
    async ({ machine, host, device }) => {
      const domain = host.attachNewDomain(device);
      const pages = [domain.map({ size: PAGE }), domain.map({ size: PAGE })];
      for (const [lost, page] of pages.entries()) {
        await device.fill(page.iova, 1, 4);
        const [started, { fullFlushes }] = [machine.clock.now, machine.counters('m4u0')];
        if (lost) machine.inject('lost-invalidation');
        domain.unmap(page);
        assert.ok(machine.clock.now - started >= 300_000);
        assert.equal(machine.counters('m4u0').fullFlushes - fullFlushes, lost);
        await assert.rejects(device.fill(page.iova, 2, 4), { fault: 'translation' });
      }
    },
  ),

  scenario(
    'M4U: the larb places its 32-bit addresses in any 4 GiB of 16',
    { iommu, needs: ['iova-regions'], devices: ['dma-engine,larb=18,port=2'] },
    async ({ host, device }) => {
      for (const region of [1, 2, 3]) {
        const domain = host.attachNewDomain(device, { format: { region } });
        const page = domain.map({ iova: region * 4 * GiB + IOVA, size: PAGE });
        await device.fill(IOVA, region, 4);
        assert.equal(page.bytes[0], region);
        domain.unmap(page);
        await assert.rejects(device.fill(IOVA, 0, 4), {
          iova: page.iova,
          details: { larb: 18, port: 2, mmu: 0, layer: 0 },
        });
      }
    },
  ),

  scenario(
    "M4U: in 4GB mode, the M4U's upper addresses are the CPU's lower ones",
    { iommu, needs: ['4gb-mode'], set: { 'infracfg.fourGigabyteMode': true } },
    async ({ machine, host, device }) => {
      const domain = host.attachNewDomain(device);
      const page = domain.map({ iova: IOVA, size: PAGE });
      await device.fill(IOVA, 4, 4);
      assert.equal(page.bytes[0], 4);
      assert.ok(machine.counters('m4u0').remapped > 0);
      await assert.rejects(device.fill(IOVA + PAGE, 0, 4), { fault: 'translation' });
      assert.throws(() => domain.map({ size: PAGE, physical: 0x20000000 }), { code: 'ERANGE' });
    },
  ),

  ...['m4u-clock', 'smi-clock'].map((gate) =>
    scenario(
      `M4U: nothing passes while ${gate} is off, and nothing is lost`,
      { iommu, suppress: ['unclocked-access'] },
      async ({ machine, host, device }) => {
        const page = host.attachNewDomain(device).map({ size: PAGE });
        await device.fill(page.iova, 1, 4);
        await whileClosed(machine, gate, () => assert.rejects(device.fill(page.iova, 2, 4), { fault: 'unreported' }));
        assert.equal(page.bytes[0], 1);
        await device.fill(page.iova, 3, 4);
        assert.equal(page.bytes[0], 3);
      },
    ),
  ),

  scenario('M4U: power-off loses the table and the ports, until an attach', { iommu }, async (context) => {
    const { machine, host, device } = context;
    const domain = host.attachNewDomain(device);
    const memory = host.allocate(PAGE);
    const page = domain.map({ iova: memory.physical, size: PAGE });
    await device.fill(page.iova, 1, 4);
    for (const { id } of machine.describe().blocks) if (id.endsWith('-power')) await whileClosed(machine, id);
    assert.equal(machine.memory.read(baseOf(machine, 'm4u0') + PT_BASE, 4), 0);
    await device.fill(page.iova, 2, 4);
    assert.deepEqual([page.bytes[0], memory.bytes[0]], [1, 2]);

    device.group.detach();
    device.group.attach(domain);
    await device.fill(page.iova, 3, 4);
    assert.deepEqual([page.bytes[0], memory.bytes[0]], [3, 2]);
  }),
];
