import assert from 'node:assert/strict';
import { scenario } from 'iommulab';

export default scenario('an unmapped page stops answering', async ({ host, device }) => {
  const domain = host.attachNewDomain(device);
  const page = domain.map({ iova: 0x10000, size: 4096, access: 'rw' });
  await device.fill(page.iova, 0xab, 64);
  assert.equal(page.bytes[63], 0xab);

  domain.unmap(page);
  await assert.rejects(device.fill(page.iova, 0xcd, 64), { fault: 'translation', iova: 0x10000n });
  assert.equal(page.bytes[63], 0xab);
});
