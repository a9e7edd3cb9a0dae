import { expect, test } from 'vitest';
import { wordsOf } from '../../../devices/core/layout.js';
import { Random } from '../../../devices/core/random.js';
import { ERRNO } from '../errno.js';
import { boot } from '../testing/boot.js';
import { IOCTLS } from './structures.js';
import { BOARDS, callsFor } from './testing/calls.js';
import { fieldsOf, ioctl, replay } from './testing/replay.js';

const PAGE = 4096;
const bytesOf = (step) => Buffer.from(step.line.split(' ')[2], 'hex');

test.each(Object.keys(BOARDS))('the table of calls gets the answers of Linux on %s, and leaks nothing', (board) => {
  const host = boot(['edu,id=edu'], { board });
  const before = host.usage;
  const steps = callsFor(board, 3);
  replay(host, 'edu', steps).forEach((line, index) => {
    const { expected, label, name } = steps[index];
    if (!expected) return;
    const [result, bytes] = line.split(':');
    expect(Number(result), label).toBe(typeof expected.result === 'string' ? -ERRNO[expected.result] : expected.result);
    if (expected.bytes) expect(bytes, label).toBe(expected.bytes);
    for (const [field, value] of Object.entries(expected.fields ?? {})) {
      expect(fieldsOf(name)[field].getBig(wordsOf(Buffer.from(bytes, 'hex'))), `${field} of ${label}`).toBe(
        BigInt(value),
      );
    }
  });
  expect(host.usage.domains).toBe(before.domains);
});

test('structures have the bytes of linux/iommufd.h', () => {
  const iommufd = boot([]).openIommufd();
  const alloc = Uint32Array.of(12, 0, 0);
  const map = Uint32Array.of(40, 6, 1, 0, 0x40200000, 0, 0x2000, 0, 0, 0);
  expect([
    iommufd.ioctl(0x3b81, new Uint8Array(alloc.buffer)),
    iommufd.ioctl(0x3b85, new Uint8Array(map.buffer)),
  ]).toEqual([0, 0]);
  expect([alloc[2], map[8]]).toEqual([1, 0x2000]);
  expect(iommufd.ioctl(0x3b81, new Uint8Array(alloc.buffer, 0, 8))).toBe(-ERRNO.EFAULT);
  iommufd.close();
  expect(iommufd.ioctl(0x3b81, new Uint8Array(alloc.buffer))).toBe(-ERRNO.EBADF);
});

test('the dirty bitmap has a bit for each page_size that a device wrote', async () => {
  const host = boot(['dma-engine,id=a']);
  const [memory, bitmap] = [host.allocate(32 * PAGE), host.allocate(PAGE)];
  const iommufd = host.openIommufd();
  const [device, ioas] = [iommufd.bind('a'), iommufd.createIoas()];
  ioas.hugePages = false;
  const iova = ioas.map(memory);
  const hwpt = device.attach(iommufd.createHwpt(device, ioas, { dirtyTracking: true }));
  hwpt.setDirtyTracking(true);
  for (const page of [1, 20]) await host.testDevice().fill(iova + BigInt(page * PAGE), 1, 4);
  const read = (flags, page_size) => {
    bitmap.bytes.fill(0);
    const values = { hwpt_id: hwpt.id, flags, iova, length: memory.size, page_size, data: bitmap.physical };
    expect(iommufd.ioctl(0x3b8c, bytesOf(ioctl('HWPT_GET_DIRTY_BITMAP', values)))).toBe(0);
    return wordsOf(bitmap.bytes)[0];
  };
  expect([read(1, PAGE), read(0, 4 * PAGE), read(0, PAGE)]).toEqual([0x100002, 0x21, 0]);
});

test('a context that runs out of objects or of RAM says ENOMEM', () => {
  const host = boot(['edu,id=a']);
  const iommufd = host.openIommufd();
  const [device, ioas] = [iommufd.bind('a'), iommufd.createIoas()];
  // Its two addresses are out of phase, so it needs more tables than the RAM holds.
  host.allocate(500 * 2 ** 20, { from: 0x40800000, align: PAGE });
  ioas.map({ iova: 2 ** 40, physical: PAGE, size: 2 ** 33 });
  const before = host.usage;
  expect(iommufd.ioctl(0x3b89, bytesOf(ioctl('HWPT_ALLOC', { dev_id: device.id, pt_id: ioas.id })))).toBe(
    -ERRNO.ENOMEM,
  );
  expect(host.usage).toEqual(before);
  for (let id = 3; id <= 2 ** 16; id++) iommufd.createIoas();
  expect(iommufd.ioctl(0x3b81, bytesOf(ioctl('IOAS_ALLOC', {})))).toBe(-ERRNO.ENOMEM);
});

test.each(Object.keys(BOARDS))('random structures never throw on %s', (board) => {
  const host = boot(['dma-engine,id=a'], { board });
  const memory = host.allocate(16 * PAGE);
  const before = host.usage;
  const iommufd = host.openIommufd();
  const [device, ioas] = [iommufd.bind('a'), iommufd.createIoas()];
  const parent = iommufd.createHwpt(device, ioas, { nestParent: true });
  device.attach(iommufd.createHwpt(device, ioas, { dirtyTracking: true }));
  const random = new Random(4);
  const values = [
    0,
    0,
    0,
    1,
    2,
    parent.id,
    4,
    7,
    24,
    PAGE,
    memory.physical,
    2 ** 31,
    2 ** 47,
    2n ** 63n,
    2n ** 64n - 4096n,
    2n ** 64n - 1n,
  ];
  let succeeded = 0;
  for (let round = 0; round < 10_000; round++) {
    const name = random.pick(Object.keys(IOCTLS));
    const given = Object.keys(fieldsOf(name)).map((field) => [field, field === 'reserved' ? 0 : random.pick(values)]);
    if (iommufd.ioctl(IOCTLS[name].number, bytesOf(ioctl(name, Object.fromEntries(given)))) === 0) succeeded++;
  }
  iommufd.close();
  expect(succeeded).toBeGreaterThan(500);
  expect(host.usage).toEqual(before);
});
