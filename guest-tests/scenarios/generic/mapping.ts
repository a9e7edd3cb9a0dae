/** Map, unmap and faults, on any IOMMU. */
import assert from 'node:assert/strict';
import { scenario } from 'iommulab';

const PAGE = 4096;
const engine = { devices: ['dma-engine'] };

export default [
  scenario('an unmapped page stops answering', async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const page = domain.map({ iova: 0x10000, size: 4096, access: 'rw' });
    await device.fill(page.iova, 0xab, 64);
    assert.equal(page.bytes[63], 0xab);

    domain.unmap(page);
    await assert.rejects(device.fill(page.iova, 0xcd, 64), { fault: 'translation', iova: 0x10000n });
    assert.equal(page.bytes[63], 0xab);
  }),

  scenario('a page that has faulted works once it is mapped', async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    domain.map({ iova: 0x20000, size: PAGE });
    for (const iova of [0x21000n, 0x4000000n]) {
      await assert.rejects(device.fill(iova, 1, 8), { fault: 'translation', iova, device: device.id });
      const page = domain.map({ iova, size: PAGE });
      await device.fill(iova, 2, 8);
      assert.equal(page.bytes[7], 2);
    }
  }),

  scenario('an address that is mapped anew reaches the new memory', async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    // Without a neighbour the tables above the page go too; with one they stay.
    for (const neighbour of [false, true]) {
      if (neighbour) domain.map({ iova: 0x31000, size: PAGE });
      const old = domain.map({ iova: 0x30000, size: PAGE });
      await device.fill(0x30000, 1, 16);
      domain.unmap(old);
      const fresh = domain.map({ iova: 0x30000, size: PAGE });
      await device.fill(0x30000, 2, 16);
      assert.deepEqual([old.bytes[0], fresh.bytes[0]], [1, 2]);
      domain.unmap(fresh);
    }
  }),

  scenario('one transfer crosses scattered pages', async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const pages = [0, 1, 2].map(() => host.allocate(PAGE)).reverse();
    const { iova } = domain.mapScattered(pages);
    const source = domain.map({ size: 2 * PAGE });
    source.bytes.forEach((_, index) => (source.bytes[index] = index % 251));

    await device.copy(source.iova, iova + 100n, 2 * PAGE);
    const all = Buffer.concat(pages.map(({ bytes }) => bytes));
    assert.ok(all.equals(Buffer.concat([Buffer.alloc(100), source.bytes, Buffer.alloc(PAGE - 100)])));
    assert.equal(domain.translate(iova + 0x1234n), pages[1].physical + 0x234);
  }),

  scenario('a transfer faults where its mapping ends', async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const memory = host.allocate(2 * PAGE);
    domain.map({ iova: 0x50000, size: PAGE, physical: memory.physical });
    await assert.rejects(device.fill(0x50ff0, 0xee, 32), { fault: 'translation', iova: 0x51000n });
    assert.deepEqual([memory.bytes[PAGE - 1], memory.bytes[PAGE]], [0xee, 0]);
  }),

  scenario('every page size translates to its last byte, and no further', engine, async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const target = host.allocate(PAGE);
    const sizes = domain.pageSizes.filter((size) => size <= 2 ** 30);
    for (const size of sizes) {
      // The largest pages exceed the RAM, so each is laid over whatever surrounds the one page that is written.
      const offset = target.physical % size;
      const page = domain.map({ iova: size, size, physical: target.physical - offset });
      await device.fill(size + offset + PAGE - 1, sizes.indexOf(size) + 1, 1);
      assert.equal(target.bytes[PAGE - 1], sizes.indexOf(size) + 1);
      assert.equal(domain.translate(2 * size - 1), page.physical + size - 1);
      await assert.rejects(device.fill(2 * size, 0, 1), { fault: 'translation' });
      if (size > PAGE) assert.throws(() => domain.unmap({ iova: size, size: size / 2 }), { code: 'EINVAL' });
      domain.unmap(page);
      await assert.rejects(device.fill(size + offset, 0, 1), { fault: 'translation' });
    }
  }),

  scenario('a large page takes the place of a table of small ones, and back', engine, async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const size = domain.pageSizes.find((each) => each >= 2 ** 20) ?? PAGE;
    for (const [value, pageSize] of [PAGE, size, PAGE].entries()) {
      const block = domain.map({ iova: size, size, pageSize });
      await device.fill(2 * size - PAGE, value + 1, 8);
      assert.equal(block.bytes[size - PAGE], value + 1);
      domain.unmap(block);
    }
  }),

  scenario('one unmap of many ranges takes them all, and no others', engine, async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const { iova, size } = domain.map({ iova: 0x100000, size: 8 * PAGE, pageSize: PAGE });
    const at = (index: number): bigint => iova + BigInt(index * PAGE);
    const gone = [1, 2, 5, 7];
    await device.fill(iova, 1, size);
    assert.equal(domain.unmap(gone.map((index) => ({ iova: at(index), size: PAGE }))), gone.length * PAGE);
    for (let index = 0; index < 8; index++) {
      const fill = device.fill(at(index), 2, 4);
      await (gone.includes(index) ? assert.rejects(fill, { iova: at(index) }) : fill);
    }
  }),

  scenario('the last page of the aperture can be mapped, and the next cannot', engine, async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const page = domain.map({ iova: domain.aperture.last - 0xfffn, size: PAGE });
    assert.equal(domain.translate(domain.aperture.last), page.physical + 0xfff);
    assert.throws(() => domain.map({ iova: domain.aperture.last + 1n, size: PAGE }), { code: 'ERANGE' });
    assert.throws(() => domain.map({ iova: page.iova, size: PAGE }), { code: 'EEXIST' });
    if (device.group.reservedRegions.some(({ base, size }) => base <= page.iova && page.iova < base + size)) return;
    await device.fill(domain.aperture.last, 0x77, 1);
    assert.equal(page.bytes[0xfff], 0x77);
  }),

  scenario('a read-only mapping is enforced, or else refused', async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    if (!host.features.has('read-only')) {
      assert.throws(() => domain.map({ size: PAGE, access: 'r' }), { code: 'EOPNOTSUPP' });
      return;
    }
    const [source, destination] = [domain.map({ size: PAGE, access: 'r' }), domain.map({ size: PAGE })];
    source.bytes.fill(0x42);
    await device.copy(source.iova, destination.iova, 64);
    assert.equal(destination.bytes[63], 0x42);
    await assert.rejects(device.fill(source.iova, 0, 64), { fault: 'permission', iova: source.iova, write: true });
    assert.equal(source.bytes[0], 0x42);
  }),

  scenario('an unmap in the middle of a transfer stops it', engine, async ({ host, device }) => {
    const domain = host.attachNewDomain(device);
    const buffer = domain.map({ size: 256 * PAGE });
    const refused = assert.rejects(device.fill(buffer.iova, 0x5a, buffer.size), { fault: 'translation' });
    host.wait('the first page', () => buffer.bytes[0] !== 0);
    domain.unmap(buffer);
    const written = buffer.bytes.indexOf(0);
    await refused;
    assert.ok(written > 0);
    assert.equal(buffer.bytes.indexOf(0), written);
  }),
];
