import { describe, expect, test } from 'vitest';
import { at, Bench, legacyFixture, range, scalableFixture, SID, word } from './bench.js';

const NOTHING = { read: false, write: false, untranslatedOnly: false };

describe('translation requests', () => {
  test('a completion has the size and the permissions of its page', () => {
    const { bench, second } = legacyFixture();
    bench.map(second, 0x20_0000, 0x4000_0083, { level: 2 });
    bench.map(second, 0x1000, 0x5001);
    bench.map(second, 0x2000, 0x6002);
    expect(bench.translate(0x23_4000, true)).toMatchObject({ page: 0x40000, pages: 512, read: true, write: true });
    expect(bench.translate(0x23_4000, false)).toMatchObject({ read: true, write: false });
    expect(bench.translate(0x1000, true)).toMatchObject({ page: 5, pages: 1, read: true, write: false });
    expect(bench.translate(0x2000, true)).toMatchObject({ page: 6, read: false, write: true });
  });

  test('a recoverable fault grants nothing and is not recorded', () => {
    const { bench, first } = scalableFixture('first');
    bench.map(first, 0x1000, 0x5003);
    for (const address of [0, 0x1000, 2 ** 47]) expect(bench.translate(address, true)).toMatchObject(NOTHING);
    expect(bench.translate(0, true, { pasid: 9 })).toMatchObject(NOTHING);
    expect(bench.takeFault()).toBe('unrecorded');
  });

  test('other faults are recorded, and refuse the request', () => {
    const { bench, entry, second } = legacyFixture({}, 'off');
    const outcome = () => [bench.translate(0, false), bench.takeFault()];
    bench.map(second, 0, at(1, 62) + 3n);
    expect(outcome()).toEqual(['completer-abort', 'fault 0x0c']);
    for (const type of [0, 2]) {
      bench.put(entry, second + (type << 2) + 1);
      expect(outcome()).toEqual(['unsupported-request', 'fault 0x0d']);
      expect(bench.write(0, { translated: true })).toBe('fault 0x0d');
    }
  });

  test('the interrupt range is for untranslated writes', () => {
    const { bench } = legacyFixture();
    expect(bench.translate(0xfee0_0000, true)).toMatchObject({ read: false, write: true, untranslatedOnly: true });
    expect(bench.write(0xfee0_0000, { translated: true })).toBe('fault 0x0e');
    expect(bench.messages).toEqual([]);
  });

  test('a translated request needs only its context entry, and a host address', () => {
    const { bench, entry } = scalableFixture('second');
    bench.put(entry, 0);
    expect([0x1234, 2 ** 48].map((address) => bench.write(address, { translated: true }))).toEqual([
      0x1234,
      'fault 0x83',
    ]);
  });

  test('only a request for writing makes a page dirty', () => {
    const { bench, first } = scalableFixture('first');
    const leaf = bench.map(first, 0, 0x5007)[3];
    bench.translate(0, false);
    expect(bench.get(leaf)).toBe(0x5027n);
    bench.translate(0, true);
    expect(bench.get(leaf)).toBe(0x5067n);
  });

  test('pass-through gives each page as itself', () => {
    expect(scalableFixture('passThrough').bench.translate(0x7000, true)).toMatchObject({
      page: 7,
      pages: 1,
      write: true,
    });
  });
});

describe('page requests', () => {
  const withQueue = () => {
    const fixture = scalableFixture('first');
    const queue = fixture.bench.allocate();
    fixture.bench.write64(0xd0, queue);
    fixture.bench.write64(0xe8, 0xfee0_0000);
    fixture.bench.write64(0xe0, at(0x55, 32));
    return { ...fixture, queue };
  };

  test('go into the queue, with one interrupt until PPR is cleared', () => {
    const { bench, queue } = withQueue();
    bench.requestPage(0xffff_8000_1234_5000n, { pasid: 0x1abc, privileged: true, write: true, group: 0x1ff });
    bench.requestPage(0x7000, { last: false, group: 2 });
    expect(range(0, 7).map((index) => bench.get(queue + 8 * index))).toEqual([
      ...[0x0020_1abc_0108_0101n, 0xffff_8000_1234_5fffn, 0n, 0n],
      ...[0x0108_0001n, 0x7011n, 0n, 0n],
    ]);
    expect([bench.read32(0xc8), bench.read32(0xdc), bench.messages]).toEqual([
      64,
      1,
      [{ address: 0xfee0_0000, data: 0x55 }],
    ]);
    bench.write32(0xdc, 1);
    bench.requestPage(0);
    expect(bench.messages).toHaveLength(2);
  });

  test.each([
    [word(9, 0x10, at(77, 32)), { pasid: 77, code: 'success' }],
    [word(9, at(1, 12), at(77, 32)), { pasid: -1, code: 'invalid' }],
    [word(9, at(15, 12)), { pasid: -1, code: 'failure' }],
  ])('the response %o reaches the device', (low, response) => {
    const { bench } = withQueue();
    expect(bench.submit([word(low, at(SID, 16)), word(0x123 << 3, 4)], [0xc5])).toBe(true);
    expect(bench.responses).toEqual([{ sid: SID, group: 0x123, ...response }]);
  });

  test('after an overflow the unit answers last requests with success, until PRO is cleared', () => {
    const { bench } = withQueue();
    for (const group of range(1, 128)) bench.requestPage(0, { group });
    expect([bench.read32(0xc8), bench.read32(0xdc)]).toEqual([127 * 32, 3]);
    bench.write32(0xc0, 127 * 32);
    bench.requestPage(0, { group: 200, last: false });
    bench.requestPage(0, { group: 201, read: false, pasid: 1 });
    bench.requestPage(0, { group: 202, pasid: 1 });
    expect(bench.responses).toEqual([
      { sid: SID, pasid: -1, group: 128, code: 'success' },
      { sid: SID, pasid: 1, group: 202, code: 'success' },
    ]);
    bench.write32(0xdc, 3);
    bench.requestPage(0);
    expect([bench.read32(0xc8), bench.read32(0xdc)]).toEqual([0, 1]);
  });

  test('are refused without PRE, and in legacy mode', () => {
    const scalable = withQueue().bench;
    scalable.flip(scalable.contextEntry(), 4);
    for (const [bench, fault] of [
      [scalable, 'fault 0x47'],
      [new Bench().enable(0), 'fault 0x32'],
    ] as const) {
      bench.requestPage(0, { group: 3 });
      expect([bench.takeFault(), bench.read32(0xc8)]).toEqual([fault, 0]);
      expect(bench.responses).toEqual([{ sid: SID, pasid: -1, group: 3, code: 'invalid' }]);
    }
  });

  test('take their page from the IOTLB, so that added rights need no invalidation', () => {
    const { bench, first } = withQueue();
    const leaf = bench.map(first, 0, 0x5005)[3];
    bench.translate(0, false);
    bench.flip(leaf, 1);
    expect(bench.translate(0, true)).toMatchObject({ write: false });
    bench.requestPage(0, { write: true });
    expect(bench.translate(0, true)).toMatchObject({ write: true });
  });
});
