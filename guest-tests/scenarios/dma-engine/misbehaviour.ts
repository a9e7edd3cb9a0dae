import assert from 'node:assert/strict';
import { DmaEngine, scenario, type Fault } from 'iommulab';

const devices = ['dma-engine'];

export default [
  scenario('dma-engine: a stray write after an unmap is caught', { devices }, async ({ host, device }) => {
    const faults: Fault[] = [];
    host.faults.subscribe((fault) => faults.push(fault));
    const engine = new DmaEngine(device.endpoint);
    const domain = host.attachNewDomain(device);
    const page = domain.map({ iova: 0x10000, size: 4096 });
    assert.equal(await engine.stray(page.iova, 0x11), true);

    const late = engine.stray(page.iova, 0x22, { delay: 500_000 });
    domain.unmap(page);
    await late;
    await host.until('the report', () => faults.length > 0);
    assert.deepEqual([faults[0].iova, faults[0].device, page.bytes[0]], [page.iova, device.id, 0x11]);
  }),

  scenario(
    'dma-engine: a forged translated request is refused without ATS',
    { devices: ['dma-engine,ats=false'], needs: ['pci'] },
    async ({ host, device }) => {
      const engine = new DmaEngine(device.endpoint);
      const secret = host.allocate(4096);
      host.attachNewDomain(device);
      const forged = { destination: secret.physical, length: 4, pattern: 0xff, forgeTranslated: true };
      assert.equal((await engine.run({ opcode: 'fill', ...forged })).status, 'fault');
      assert.equal(await engine.stray(secret.physical, 0xff, { translated: true }), false);
      assert.equal(secret.bytes[0], 0);
    },
  ),

  scenario(
    'dma-engine: with ATS, the IOMMU trusts a forged translated request',
    { devices, needs: ['pci', 'ats'] },
    async ({ host, device }) => {
      const secret = host.allocate(4096);
      host.attachNewDomain(device);
      await new DmaEngine(device.endpoint).stray(secret.physical, 0xff, { translated: true });
      assert.equal(secret.bytes[0], 0xff);
    },
  ),

  scenario(
    'dma-engine: an invalidation that is never answered times out, and the IOMMU works on',
    { devices: ['dma-engine,id=deaf', 'dma-engine,id=other'], needs: ['pci', 'ats'] },
    async ({ machine, host, device }) => {
      const engine = new DmaEngine(device.endpoint);
      const domain = host.attachNewDomain(device);
      const page = domain.map({ size: 4096 });
      await device.fill(page.iova, 1, 1);

      engine.ignoreInvalidations(true);
      domain.unmap(page);
      assert.ok(machine.counters('deaf')['ats.unanswered'] > 0);
      host.pciDevice('deaf').reset('flr');

      const others = host.attachNewDomain('other');
      const { iova } = others.map({ size: 4096 });
      await host.testDevice('other').fill(iova, 1, 1);
      others.unmap({ iova, size: 4096 });
      await assert.rejects(host.testDevice('other').fill(iova, 1, 1), { fault: 'translation' });
    },
  ),
];
