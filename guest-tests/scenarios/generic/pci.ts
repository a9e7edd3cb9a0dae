/** The IOMMU behind a PCIe fabric. */
import assert from 'node:assert/strict';
import { scenario } from 'iommulab';

const PAGE = 4096;
const IOVA = 0x10000;
const needs = ['pci'];

export default [
  scenario(
    'devices behind a PCI bridge share a group and a domain',
    { needs, devices: ['pci-bridge,id=bridge', 'edu,id=a,bus=bridge,addr=1', 'edu,id=b,bus=bridge,addr=2'] },
    async ({ host }) => {
      assert.deepEqual(
        host.device('a').group.devices.map(({ id }) => id),
        ['bridge', 'a', 'b'],
      );
      const page = host.attachNewDomain('a').map({ iova: IOVA, size: PAGE });
      await host.testDevice('b').fill(IOVA, 7, 4);
      assert.equal(page.bytes[0], 7);
      await assert.rejects(host.testDevice('b').fill(0x20000, 7, 4), { fault: 'translation', iova: 0x20000n });
    },
  ),

  scenario(
    'each virtual function has its own domain',
    { needs, devices: ['dma-engine,id=pf,numvfs=2'] },
    async ({ host }) => {
      const functions = ['pf', 'pf.vf0', 'pf.vf1'].map((id) => host.testDevice(id));
      const pages = functions.map((device) => host.attachNewDomain(device).map({ iova: IOVA, size: PAGE }));
      await Promise.all(functions.map((device, index) => device.fill(IOVA, index + 1, 4)));
      assert.deepEqual(
        pages.map(({ bytes }) => bytes[0]),
        [1, 2, 3],
      );

      host.pciDevice('pf').setNumVfs(0);
      host.pciDevice('pf').setNumVfs(1);
      await assert.rejects(host.testDevice('pf.vf0').fill(IOVA, 9, 4), { fault: 'translation' });
    },
  ),

  scenario(
    'a card in a slot inherits nothing from the one before',
    { needs, devices: ['root-port,id=slot'] },
    async ({ host }) => {
      const before = host.usage;
      for (const surprise of [true, false]) {
        const device = host.testDevice(host.plug('dma-engine,bus=slot'));
        await assert.rejects(device.fill(IOVA, 1, 4), { fault: 'translation' });
        const domain = host.attachNewDomain(device);
        domain.map({ iova: IOVA, size: PAGE });
        await device.fill(IOVA, 1, 4);
        host.unplug(device, { surprise });
        domain.destroy();
      }
      assert.equal(host.usage.domains, before.domains);
    },
  ),

  scenario(
    'mappings and interrupts work after each kind of reset',
    { needs, devices: ['root-port,id=port', 'dma-engine,bus=port'] },
    async ({ host, device }) => {
      const page = host.attachNewDomain(device).map({ iova: IOVA, size: PAGE });
      let count = 0;
      device.onInterrupt(() => count++);
      for (const [index, method] of (['flr', 'pm', 'bus'] as const).entries()) {
        host.pciDevice(device).reset(method);
        await device.fill(IOVA, index + 1, 4);
        device.raiseInterrupt();
        assert.deepEqual([page.bytes[0], count], [index + 1, index + 1]);
      }
    },
  ),
];
