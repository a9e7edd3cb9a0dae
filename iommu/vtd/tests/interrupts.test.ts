import { describe, expect, test } from 'vitest';
import type { CacheMode } from '../../common/cache.js';
import { at, Bench, NOWHERE, range, SID, word } from './bench.js';

function remapping({ x2apic = false, size = 15, properties = {}, caches = 'off' as CacheMode } = {}) {
  const bench = new Bench(properties, caches).enableQueue(false);
  const table = bench.allocate(256);
  bench.write64(0xb8, table, Number(x2apic) << 11, size);
  bench.command('SIRTP');
  bench.command('IRE');
  /** The message that reaches the CPUs as `address:data`, or the fault. */
  const send = (address: number, data = 0, sid = SID) => {
    const result = bench.write(address, { sid }, data);
    const message = bench.messages.pop();
    return message
      ? `${message.address.toString(16)}:${message.data.toString(16)}`
      : typeof result === 'string'
        ? result
        : 'none';
  };
  const raise = (index: number, sid = SID) =>
    send(0xfee0_0010 + ((index & 0x7fff) << 5) + ((index >> 15) << 2), 0, sid);
  return { bench, table, send, raise };
}

const VECTOR_31_TO_CPU_2 = 0x0000_0200_0031_0001n;

describe('remapping', () => {
  test('while it is off, any message passes, also with translation on', () => {
    const bench = new Bench().enable(0);
    bench.write(0xfee0_1010, {}, 0x31);
    expect(bench.messages).toEqual([{ address: 0xfee0_1010, data: 0x31 }]);
    expect(bench.read(0xfee0_1010)).toBe('unrecorded');
  });

  test('the index is the handle, with its bit 15, plus a valid subhandle', () => {
    const { bench, table, send, raise } = remapping();
    bench.put(table + 16 * 0x8005, VECTOR_31_TO_CPU_2);
    expect([raise(0x8005), send(0xfee0_005c, 3), send(0xfee0_00b4, 0xffff_0003)]).toEqual(
      Array(3).fill('fee02000:4031'),
    );
    expect([raise(5), send(0xfee0_005c, 0x1_0003), send(0xfeef_fffc, 1)]).toEqual([
      'fault 0x22',
      'fault 0x20',
      'fault 0x21',
    ]);
  });

  test('the entry gives every field of the message', () => {
    const { bench, table, raise } = remapping({ x2apic: true });
    bench.put(table, 0x1234_5678_00ec_0f3dn);
    expect(raise(0)).toBe('fee7856c:1234c1ec');
  });

  test('a record has the index and the source', () => {
    const { bench } = remapping({ size: 3 });
    bench.send(true, 0xfee0_0210);
    expect(bench.takeRecord()).toEqual([at(16, 48), 0x8000_0021_0000_0108n]);
  });

  test('a table outside memory, and accesses that are no interrupts', () => {
    const { bench, raise } = remapping();
    bench.send(true, 0xfee0_0010, {}, new Uint8Array(8));
    expect([bench.takeFault(), bench.read(0xfee0_0010)]).toEqual(['fault 0x29', 'fault 0x29']);
    bench.write64(0xb8, NOWHERE);
    expect(raise(0)).toBe('fault 0x22');
    bench.command('SIRTP');
    expect(raise(0)).toBe('fault 0x23');
  });

  test.each([
    [false, false, 'fault 0x25'],
    [true, false, 'fee01000:31'],
    [true, true, 'fault 0x25'],
  ])('compatibility format with CFI %s and EIME %s', (allowed, x2apic, result) => {
    const { bench, send } = remapping({ x2apic });
    bench.command('CFI', allowed);
    expect(send(0xfee0_1000, 0x31)).toBe(result);
  });

  test.each([
    [0x0_0108, [0x108, 0x109, 0x10a, 0x10c, 0x110, 0x208, 0x308]],
    [0x4_0108, [0x108]],
    [0x5_0108, [0x108, 0x10c]],
    [0x6_0108, [0x108, 0x10a, 0x10c]],
    [0x7_0108, [0x108, 0x109, 0x10a, 0x10c]],
    [0x8_0202, [0x208]],
    [0x8_0203, [0x208, 0x308]],
  ])('source validation %i', (high, accepted) => {
    const { bench, table, raise } = remapping();
    bench.put(table, VECTOR_31_TO_CPU_2, high);
    const sources = [0x108, 0x109, 0x10a, 0x10c, 0x110, 0x208, 0x308];
    expect(sources.filter((sid) => raise(0, sid) !== 'fault 0x26')).toEqual(accepted);
  });

  test.each([
    [false, VECTOR_31_TO_CPU_2, [...range(12, 14), ...range(24, 39), ...range(48, 63), ...range(84, 127)]],
    [true, VECTOR_31_TO_CPU_2, [...range(12, 14), ...range(24, 31), ...range(84, 127)]],
    [true, 0x31_8001n, [...range(2, 7), 12, 13, ...range(24, 37), ...range(84, 95)]],
  ])('reserved bits with EIME %s in %o', (x2apic, low, reserved) => {
    const { bench, table, raise } = remapping({ x2apic });
    const refused = range(2, 127).filter((position) => {
      bench.put(table, low, 0);
      bench.flip(table, position);
      return raise(0) === 'fault 0x24';
    });
    expect(refused).toEqual(reserved);
  });

  test('reserved values, and FPD', () => {
    const { bench, table, raise } = remapping({ properties: { postedInterrupts: false } });
    for (const entry of [
      [1, 0xc_0000],
      [0x61, 0],
      [0x8001, 0],
    ]) {
      bench.put(table, ...entry);
      expect(raise(0)).toBe('fault 0x24');
      bench.flip(table, 1);
      expect(raise(0)).toBe('unrecorded');
    }
  });
});

describe('the interrupt entry cache', () => {
  test.each([
    [word(0x04), [3, 4, 5, 7, 8]],
    [word(0x14, at(4, 32)), [4]],
    [word(0x14, at(4, 32), at(2, 27)), [4, 5, 7]],
    [word(0x12), []],
  ])('after %o', (descriptor, gone) => {
    const { bench, table, raise } = remapping({ caches: 'faithful' });
    const indexes = [3, 4, 5, 7, 8];
    for (const index of indexes) {
      bench.put(table + 16 * index, VECTOR_31_TO_CPU_2);
      raise(index);
      bench.put(table + 16 * index, 0);
    }
    bench.submit([descriptor]);
    expect(indexes.filter((index) => raise(index) === 'fault 0x22')).toEqual(gone);
  });

  test.each([false, true])('with caching mode %s and an entry that becomes present', (cachingMode) => {
    const { bench, table, raise } = remapping({ caches: 'faithful', properties: { cachingMode } });
    raise(0);
    bench.put(table, VECTOR_31_TO_CPU_2);
    expect(raise(0)).toBe(cachingMode ? 'fault 0x22' : 'fee02000:4031');
  });
});

describe('posting', () => {
  const posting = (control: bigint, urgent = false) => {
    const made = remapping();
    const descriptor = made.bench.allocate() + 64;
    made.bench.put(descriptor + 32, control);
    for (const [index, vector] of [0x31, 0xff].entries()) {
      made.bench.put(
        made.table + 16 * index,
        word(0x8001, Number(urgent) << 14, vector << 16, at(descriptor >> 6, 38)),
      );
    }
    return { ...made, descriptor };
  };
  const NOTIFY_F2_ON_CPU_3 = 0x0000_0300_00f2_0000n;

  test('vectors gather in the descriptor behind one notification', () => {
    const { bench, raise, descriptor } = posting(NOTIFY_F2_ON_CPU_3);
    expect([raise(0), raise(1)]).toEqual(['fee03000:40f2', 'none']);
    const words = range(0, 4).map((index) => bench.get(descriptor + 8 * index));
    expect(words).toEqual([at(1, 0x31), 0n, 0n, at(1, 63), NOTIFY_F2_ON_CPU_3 + 1n]);
  });

  test.each([
    [false, 'none', 2n],
    [true, 'fee03000:40f2', 3n],
  ])('with SN, and URG %s', (urgent, result, flags) => {
    const { bench, raise, descriptor } = posting(NOTIFY_F2_ON_CPU_3 + 2n, urgent);
    expect([raise(0), bench.get(descriptor), bench.get(descriptor + 32) & 3n]).toEqual([result, at(1, 0x31), flags]);
  });

  test('a descriptor with a reserved bit, or outside memory', () => {
    const { bench, table, raise, descriptor } = posting(NOTIFY_F2_ON_CPU_3);
    for (const position of [258, 280, 288, 304, 320, 511]) {
      bench.flip(descriptor, position);
      expect([raise(0), bench.get(descriptor)]).toEqual(['fault 0x28', 0n]);
      bench.flip(descriptor, position);
    }
    bench.put(table + 8, at(1, 32));
    expect(raise(0)).toBe('fault 0x27');
  });
});
