/** Attaching, replacing and destroying domains, on any IOMMU. */
import assert from 'node:assert/strict';
import { scenario } from 'iommulab';

const PAGE = 4096;
const IOVA = 0x10000;

export default [
  scenario('a device follows its group from domain to domain', async ({ host, device }) => {
    const domains = [host.createDomain(device), host.createDomain(device)];
    const pages = domains.map((domain) => domain.map({ iova: IOVA, size: PAGE }));
    for (const [round, index] of [0, 1, 0].entries()) {
      device.group.replace(domains[index]);
      await device.fill(IOVA + round, 0xa0 + round, 1);
    }
    assert.deepEqual([...pages[0].bytes.subarray(0, 3), ...pages[1].bytes.subarray(0, 3)], [0xa0, 0, 0xa2, 0, 0xa1, 0]);

    assert.throws(() => domains[0].destroy(), { code: 'EBUSY' });
    device.group.detach();
    await assert.rejects(device.fill(IOVA, 0, 1), { fault: 'translation' });
  }),

  scenario('an unmap while a domain is detached holds when it comes back', async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const page = domain.map({ iova: IOVA, size: PAGE });
    await device.fill(IOVA, 1, 4);
    device.group.detach();
    domain.unmap(page);
    device.group.attach(domain);
    await assert.rejects(device.fill(IOVA, 2, 4), { fault: 'translation' });
  }),

  scenario('a destroyed domain leaves nothing behind, in the host or in the caches', async ({ host, device }) => {
    const before = host.usage;
    for (let round = 1; round <= 3; round++) {
      const domain = host.attachNewDomain(device);
      await assert.rejects(device.fill(IOVA, round, 4), { fault: 'translation' });
      const page = domain.map({ iova: IOVA, size: PAGE });
      await device.fill(IOVA, round, 4);
      assert.equal(page.bytes[0], round);
      device.group.detach();
      domain.destroy();
    }
    assert.deepEqual(host.usage, before);
  }),

  scenario('a blocked device reaches nothing', { devices: ['dma-engine'] }, async ({ host, device }) => {
    const page = host.attachNewDomain(device).map({ iova: IOVA, size: PAGE });
    await device.fill(IOVA, 1, 4);
    device.group.replace('blocking');
    await assert.rejects(device.fill(IOVA, 2, 4), { name: 'DmaError' });
    assert.equal(page.bytes[0], 1);
  }),

  scenario(
    'an identity domain passes physical addresses through',
    { needs: ['identity'], devices: ['dma-engine'] },
    async ({ host, device }) => {
      const memory = host.allocate(PAGE, { below: 2 ** 32 });
      device.group.setDefaultDomain('identity');
      await device.fill(memory.physical, 1, 4);
      device.group.setDefaultDomain('strict');
      await assert.rejects(device.fill(memory.physical, 2, 4), { fault: 'translation' });
      assert.equal(memory.bytes[0], 1);
    },
  ),

  scenario('a deferred unmap has taken effect 10 ms later', { devices: ['dma-engine'] }, async ({ host, device }) => {
    const domain = host.attachNewDomain(device, { flush: 'deferred' });
    const page = domain.map({ size: PAGE });
    await device.fill(page.iova, 1, 4);
    domain.unmap(page);
    host.run(10e6);
    await assert.rejects(device.fill(page.iova, 2, 4), { fault: 'translation' });
    assert.equal(page.bytes[0], 1);
  }),

  scenario(
    'two devices in two domains use one address for different memory',
    { needs: ['isolation'], devices: ['dma-engine,id=a', 'dma-engine,id=b'] },
    async ({ host }) => {
      const [a, b] = [host.testDevice('a'), host.testDevice('b')];
      const domains = [a, b].map((device) => host.attachNewDomain(device));
      const pages = domains.map((domain) => domain.map({ iova: IOVA, size: PAGE }));
      await Promise.all([a.fill(IOVA, 0xa, PAGE), b.fill(IOVA, 0xb, PAGE)]);
      assert.deepEqual([pages[0].bytes[9], pages[1].bytes[9]], [0xa, 0xb]);

      domains[0].unmap(pages[0]);
      await Promise.all([assert.rejects(a.fill(IOVA, 0, 4), { device: 'a' }), b.fill(IOVA, 0xc, 4)]);
      assert.equal(pages[1].bytes[0], 0xc);
    },
  ),

  scenario('interrupts arrive in whichever domain the device is', ({ host, device }) => {
    let count = 0;
    const interrupts = device.onInterrupt(() => count++);
    device.raiseInterrupt();
    host.attachNewDomain(device);
    device.raiseInterrupt();
    if (host.features.has('identity')) device.group.replace('identity');
    interrupts.setMasked(0, true);
    device.raiseInterrupt();
    assert.equal(count, 2);
    interrupts.setMasked(0, false);
    host.run();
    assert.equal(count, 3);
  }),

  scenario("a user's device reaches its address space, and nothing once the user is gone", async ({ host, device }) => {
    const memory = host.allocate(PAGE);
    const before = host.usage;
    const iommufd = host.openIommufd({ allowUnsafeInterrupts: true });
    const ioas = iommufd.createIoas();
    ioas.map({ iova: IOVA, physical: memory.physical, size: PAGE });
    iommufd.bind(device).attach(ioas);
    await device.fill(IOVA, 1, 4);
    assert.throws(() => host.openIommufd({ allowUnsafeInterrupts: true }).bind(device), { code: 'EPERM' });

    iommufd.close();
    await assert.rejects(device.fill(IOVA, 2, 4), { fault: 'translation' });
    assert.equal(memory.bytes[0], 1);
    assert.deepEqual(host.usage, before);
  }),
];
