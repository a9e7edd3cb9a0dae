import { createMachine, Host } from 'iommulab';
import { expect, test } from 'vitest';

test('a read-only page cannot be written', async () => {
  const host = new Host(createMachine('smmuv3', { devices: ['dma-engine'], caches: 'hoard' }));
  const device = host.testDevice();
  const page = host.attachNewDomain(device).map({ size: 4096, access: 'r' });

  await expect(device.fill(page.iova, 0xab, 64)).rejects.toMatchObject({ fault: 'permission' });
  host.checkpoint();
  expect(host.machine.sanitizer.findings).toEqual([]);
});
