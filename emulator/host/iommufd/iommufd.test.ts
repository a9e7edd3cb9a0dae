import { expect, test } from 'vitest';
import { boot } from '../testing/boot.js';

const PAGE = 4096;
const PAIR = ['dma-engine,id=a,addr=3.0', 'dma-engine,id=b,addr=3.1'];

test('the devices of a group share one page table, and a replace moves them all', async () => {
  const host = boot(PAIR);
  const iommufd = host.openIommufd();
  const [a, b] = [iommufd.bind('a', 2n ** 63n), iommufd.bind('b')];
  const memory = [host.allocate(PAGE), host.allocate(PAGE)];
  const spaces = memory.map(() => iommufd.createIoas());
  spaces.forEach((ioas, index) => ioas.map({ ...memory[index], iova: PAGE }));
  expect([a.id, a.cookie]).toEqual([1, 2n ** 63n]);
  expect(() => iommufd.bind('a')).toThrow('EINVAL');
  expect(() => a.replace(spaces[0])).toThrow('EINVAL');

  const first = a.attach(spaces[0]);
  expect(() => b.attach(spaces[1])).toThrow('EINVAL');
  expect(b.attach(spaces[0])).toBe(first);
  expect(a.replace(spaces[1])).toBe(b.hwpt);
  expect(iommufd.objects).not.toContain(first);
  expect(spaces.map(({ usableRanges }) => usableRanges.length)).toEqual([1, 2]);
  a.detach();
  await host.testDevice('b').fill(PAGE, 1, 1);
  expect(memory.map(({ bytes }) => bytes[0])).toEqual([0, 1]);
  b.detach();
  expect(host.device('b').group.domain).toBe('blocking');
});

test('a replace that fails leaves the old page table and makes no new one', () => {
  const host = boot(PAIR);
  const iommufd = host.openIommufd();
  const [device, good, bad] = [iommufd.bind('a'), iommufd.createIoas(), iommufd.createIoas()];
  bad.map({ iova: 0x8000000, physical: 0, size: PAGE });
  const hwpt = device.attach(good);
  const before = [host.usage, iommufd.objects];
  expect(() => device.replace(bad)).toThrow('EADDRINUSE');
  expect([device.hwpt, host.usage, iommufd.objects, bad.usableRanges.length]).toEqual([hwpt, ...before, 1]);
});

test('objects of another context, and destroyed ones, are refused', () => {
  const host = boot(['edu,id=a', 'edu,id=b']);
  const [mine, theirs] = [host.openIommufd(), host.openIommufd()];
  const [device, foreign, own] = [mine.bind('a'), theirs.createIoas(), mine.createIoas()];
  expect(() => device.attach(foreign)).toThrow('ENOENT');
  expect(() => theirs.createHwpt(device, foreign)).toThrow('ENOENT');
  expect(() => own.copy(foreign, { iova: 0, size: PAGE })).toThrow('ENOENT');
  own.destroy();
  expect(mine.createIoas().id).toBe(own.id);
  expect(() => own.map({ physical: 0, size: PAGE })).toThrow('ENOENT');
  mine.close();
  expect(() => mine.bind('b')).toThrow('EBADF');
});

test('without interrupt remapping a device is bound only on request', () => {
  const host = boot(['edu,id=a'], { board: 'vtd', set: { 'vtd0.interruptRemapping': false } });
  expect(() => host.openIommufd().bind('a')).toThrow('EPERM');
  expect(host.openIommufd({ allowUnsafeInterrupts: true }).bind('a').device.group.owner).toBe('user');
});

test('gigabytes outside RAM take a few tables, and a copy shares its memory', async () => {
  const host = boot(['dma-engine,id=a']);
  const iommufd = host.openIommufd();
  const [ioas, other] = [iommufd.createIoas(), iommufd.createIoas()];
  iommufd.bind('a').attach(ioas);
  const before = host.usage.memory;
  ioas.map({ iova: 2 ** 36, physical: 2 ** 40, size: 2 ** 36 });
  expect(host.usage.memory - before).toBe(PAGE);

  const memory = host.allocate(2 * PAGE);
  const source = other.map(memory);
  const iova = ioas.copy(other, { iova: source + 4096n, size: PAGE });
  expect(other.unmapAll()).toBe(8192n);
  await host.testDevice().fill(iova, 9, 1);
  expect(memory.bytes.indexOf(9)).toBe(PAGE);
});

test("a page request for the user's own tables goes through the fault queue, and close frees all", async () => {
  const host = boot(['dma-engine,id=a'], { board: 'vtd' });
  const guest = host.allocate(8 * PAGE);
  const before = host.usage;
  const iommufd = host.openIommufd();
  const [device, ioas, faultQueue] = [iommufd.bind('a'), iommufd.createIoas(), iommufd.createFaultQueue()];
  ioas.map({ ...guest, iova: 0 });
  const parent = iommufd.createHwpt(device, ioas, { nestParent: true });
  // Four levels in the guest's pages 1 to 4, with no leaf yet; then struct iommu_hwpt_vtd_s1.
  const entries = new BigUint64Array(guest.bytes.buffer, guest.bytes.byteOffset, guest.size / 8);
  for (const level of [1, 2, 3]) entries[level * 512] = BigInt((level + 1) * PAGE + 7);
  const bytes = new Uint8Array(BigUint64Array.of(0n, 4096n, 48n).buffer);
  const nested = device.attach(iommufd.createNestedHwpt(device, parent, { type: 1, bytes }, { faultQueue }));
  for (const object of [faultQueue, parent, ioas, nested]) expect(() => object.destroy()).toThrow('EBUSY');

  const fill = host.testDevice().fill(0x9000, 0x44, 1);
  const faults = [];
  await host.until('a page request', () => faults.push(...faultQueue.read()) > 0);
  expect(faults).toMatchObject([{ device: 'a', iova: 0x9000n, write: true }]);
  entries[4 * 512 + 9] = BigInt(6 * PAGE + 7);
  faults[0].respond('success');
  await fill;
  expect(guest.bytes[6 * PAGE]).toBe(0x44);

  iommufd.close();
  expect([iommufd.objects, host.usage]).toEqual([[], before]);
});
