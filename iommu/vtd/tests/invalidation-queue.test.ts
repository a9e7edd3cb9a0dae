import { describe, expect, test } from 'vitest';
import type { Wide } from '../../../devices/core/bits.js';
import { at, Bench, NOWHERE, range, word } from './bench.js';

const IQE = 0x10;
const ITE = 0x40;
const errorOf = (bench: Bench) => (bench.read32(0x34) & IQE ? bench.read32(0xb0) : 'none');

/** Runs one descriptor, and mends the queue if it stops there. */
function attempt(bench: Bench, descriptor: Wide[]) {
  bench.enqueue(descriptor);
  const error = errorOf(bench);
  if (error !== 'none') bench.put(bench.queue + bench.read32(0x80), 5, 0, 0, 0);
  bench.write32(0x34, IQE);
  return error;
}

describe('fetching', () => {
  test.each([false, true])('the largest queue runs whole and wraps, with wide descriptors %s', (wide) => {
    const bench = new Bench();
    const [queue, stride] = [bench.allocate(128), wide ? 32 : 16];
    for (let offset = 0; offset < 2 ** 19; offset += stride)
      bench.put(queue + offset, word(0x25, at(offset, 32)), bench.status);
    bench.write64(0x90, queue, Number(wide) << 11, 7);
    bench.command('QIE');
    bench.write64(0x88, 2 ** 19 - stride);
    expect([bench.read32(0x80), bench.get(bench.status)]).toEqual([2 ** 19 - stride, BigInt(2 ** 19 - 2 * stride)]);
    bench.write64(0x88, 2 * stride);
    expect([bench.read32(0x80), bench.get(bench.status)]).toEqual([2 * stride, BigInt(stride)]);
    bench.command('QIE', false);
    expect(bench.read32(0x80)).toBe(0);
  });

  test('a wait writes its status, interrupts and fences at once', () => {
    const bench = new Bench().enableQueue(false);
    const message = { address: 0xfee0_2000, data: 0x33 };
    bench.write64(0xa0, at(0x33, 32), 2 ** 31);
    bench.write64(0xa8, 0xfee0_2000);
    bench.enqueue([0xdead_beef_0000_0075n, bench.status + 4]);
    expect([bench.get(bench.status), bench.read32(0x9c), bench.read32(0xa0)]).toEqual([
      0xdead_beef_0000_0000n,
      1,
      0xc000_0000,
    ]);
    bench.write32(0xa0, 0);
    bench.enqueue([0x15]);
    expect(bench.messages).toEqual([message]);
    bench.write32(0x9c, 1);
    bench.enqueue([0x15]);
    expect(bench.messages).toEqual([message, message]);
  });

  test('clearing IWC withdraws a masked interrupt', () => {
    const bench = new Bench().enableQueue(false);
    bench.enqueue([0x15]);
    bench.write32(0x9c, 1);
    expect(bench.read32(0xa0)).toBe(0x8000_0000);
  });
});

describe('errors', () => {
  test('the queue stops at a bad descriptor, interrupts, and goes on when IQE is cleared', () => {
    const bench = new Bench().enableQueue(false);
    bench.write64(0x40, 0xfee0_0000);
    bench.write32(0x38, 0);
    expect(bench.submit([0x11], [0x0f])).toBe(false);
    expect([bench.read32(0x80), errorOf(bench), bench.messages.length]).toEqual([16, 3, 1]);
    bench.put(bench.queue + 16, 0x11);
    bench.write32(0x88, 48);
    expect(bench.read32(0x80)).toBe(16);
    bench.write32(0x34, IQE);
    expect([bench.read32(0x80), bench.get(bench.status), bench.read32(0xb0)]).toEqual([48, 1n, 0]);
  });

  test.each([
    [1, 'a tail beyond the queue', 0, 0x1000, 0x1000],
    [2, 'a queue outside memory', 0, NOWHERE, 16],
    [5, 'narrow descriptors in scalable mode', 1, 0x1000, 16],
    [6, 'half a wide descriptor', 0, 0x1800, 16],
    [7, 'a reserved mode', 2, 0x1800, 32],
  ])('IQEI is %i for %s', (info, _, mode, iqa, tail) => {
    const bench = new Bench();
    bench.put(0x1000, 0x11);
    bench.write64(0x20, mode << 10);
    bench.command('SRTP');
    bench.write64(0x90, iqa);
    bench.command('QIE');
    bench.write64(0x88, tail);
    expect([errorOf(bench), bench.read32(0x80)]).toEqual([info, 0]);
  });

  const VALID = [0x11, 0x12, 3, 4, 5, 0x26, 7, 8, 9];
  test.each([
    [0, {}, [1, 2, 3, 4, 5]],
    [1, {}, range(1, 9)],
    [1, { pri: false }, range(1, 8)],
    [1, { ats: false }, [1, 2, 4, 5, 6, 7]],
    [0, { interruptRemapping: false }, [1, 2, 3, 5]],
  ])('mode %i with %o takes the types %o', (mode, properties, types) => {
    const bench = new Bench(properties).enable(mode);
    if (mode === 0) bench.enableQueue(true);
    const errors = range(0, 15).map((type) => attempt(bench, [VALID[type - 1] ?? type]));
    expect(errors).toEqual(range(0, 15).map((type) => (types.includes(type) ? 'none' : 3)));
    expect(attempt(bench, [0x211])).toBe(3);
  });

  test.each([
    ['cc_inv_dsc', 0x31, [...range(6, 8), ...range(12, 15), ...range(50, 127)]],
    ['iotlb_inv_dsc', 0x32, [8, ...range(12, 15), ...range(32, 63), ...range(71, 75)]],
    ['dev_tlb_inv_dsc', 3, [...range(4, 8), ...range(21, 31), ...range(48, 51), ...range(65, 75)]],
    ['iec_inv_dsc', 4, [...range(5, 8), ...range(12, 26), ...range(48, 127)]],
    ['inv_wait_dsc', 5, [8, ...range(12, 31), 64, 65]],
    ['p_iotlb_inv_dsc', 0x36, [...range(5, 8), ...range(12, 15), ...range(52, 63), ...range(71, 75)]],
    ['pc_inv_dsc', 0x17, [...range(6, 8), ...range(12, 15), ...range(52, 127)]],
    ['p_dev_tlb_inv_dsc', 8, range(65, 74)],
    ['page_grp_resp_dsc', 9, [...range(5, 8), ...range(52, 65), ...range(76, 127)]],
  ])('the reserved bits of %s', (_, low, reserved) => {
    const bench = new Bench().enable(1);
    const refused = range(4, 255).filter((position) => {
      const words = [BigInt(low), 0n, 0n, 0n];
      words[position >> 6] ^= at(1, position & 63);
      return attempt(bench, words) === 4;
    });
    expect(refused).toEqual([...reserved, ...range(128, 255)]);
  });

  test.each([
    [{}, [0x01]],
    [{}, [0x02]],
    [{}, [0x06]],
    [{}, [0x27]],
    [{}, [0x32, 37]],
    [{}, [word(0x14, at(16, 27))]],
    [{ pri: false }, [0x85]],
  ])('with %o, %o has a reserved value', (properties, descriptor) => {
    expect(attempt(new Bench(properties).enable(1), descriptor)).toBe(4);
  });
});

describe('device TLBs', () => {
  const toDevice = word(3, at(0x1234, 32));

  test.each([
    [[toDevice, 0x7000], { page: 7, pages: 1 }],
    [[toDevice, 0x6001], { page: 6, pages: 2 }],
    [[toDevice, 0xb001], { page: 8, pages: 8 }],
    [[toDevice, 0x7fff_ffff_ffff_f001n], { page: 0, pages: 2 ** 52 }],
    [[toDevice, 0xffff_ffff_ffff_f001n], { page: 0, pages: 2 ** 52 }],
    [[word(8, at(0x1234, 16), at(77, 32)), 0x5800], { page: 4, pages: 4, pasid: 77 }],
    [[word(8, at(0x1234, 16), at(77, 32)), 0x5001], { page: 5, pages: 1, pasid: 77, global: true }],
  ])('%o reaches the device', (descriptor, expected) => {
    const bench = new Bench().enable(1);
    expect(bench.submit(descriptor)).toBe(true);
    expect(bench.deviceInvalidations).toEqual([{ sid: 0x1234, pasid: -1, global: false, ...expected }]);
  });

  test('a silent device holds up the wait, which its time-out aborts', () => {
    const bench = new Bench({ invalidationTimeout: 1000 }).enable(1);
    bench.deviceAnswer = 'unanswered';
    expect(bench.submit([toDevice])).toBe(false);
    bench.enqueue([0x2_0000_0025n, bench.status + 4]);
    bench.board.clock.advance(999);
    expect(bench.read32(0x34)).toBe(0);
    bench.board.clock.advance(1);
    expect([bench.read32(0x34), bench.read64(0xb0), bench.read32(0x80)]).toEqual([ITE, at(0x1234, 32), 64]);
    bench.write32(0x34, ITE);
    expect(bench.get(bench.status)).toBe(0x2_0000_0000n);
  });

  test.each([false, true])('a function without ATS, with absentDevicesTimeOut %s', (absentDevicesTimeOut) => {
    const bench = new Bench({ absentDevicesTimeOut }).enable(1);
    bench.deviceAnswer = 'unsupported';
    expect(bench.submit([toDevice])).toBe(!absentDevicesTimeOut);
  });
});
