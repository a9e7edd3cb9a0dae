import { describe, expect, test } from 'vitest';
import type { Wide } from '../../../devices/core/bits.js';
import { at, Bench, legacyFixture, PGTT, range, scalableFixture, SID, word } from './bench.js';

/** Each probe is cached and then broken in memory. Those that fault after the invalidation were dropped by it. */
function dropped(probes: Record<string, { access(): number | string; spoil(): void }>, invalidate: () => void) {
  for (const { access } of Object.values(probes)) expect(access()).toBeTypeOf('number');
  for (const { spoil } of Object.values(probes)) spoil();
  invalidate();
  return Object.keys(probes)
    .filter((name) => typeof probes[name].access() === 'string')
    .join(' ');
}

const ways = {
  queue: {
    context: (bench: Bench, g: number, did: number, sid: number, fm: number) =>
      bench.enableQueue(false).submit([word(1, g << 4, at(did, 16), at(sid, 32), at(fm, 48))]),
    iotlb: (bench: Bench, g: number, did: number, address: Wide) =>
      bench.enableQueue(false).submit([word(2, g << 4, at(did, 16)), address]),
  },
  registers: {
    context(bench: Bench, g: number, did: number, sid: number, fm: number) {
      bench.write64(0x28, at(1, 63), at(g, 61), at(fm, 32), at(sid, 16), did);
      expect(bench.read64(0x28) >> 59n).toBe(BigInt(g * 5));
    },
    iotlb(bench: Bench, g: number, did: number, address: Wide) {
      bench.write64(0x500, address);
      bench.write64(0x508, at(1, 63), at(g, 60), at(did, 32));
      expect(bench.read64(0x508) >> 57n).toBe(BigInt(g * 9));
    },
  },
};

describe.each(['queue', 'registers'] as const)('legacy invalidation through the %s', (way) => {
  test.each([
    [1, 0, 0, 0, 'f0 f1 f2 f4 f6 next other'],
    [2, 1, 0, 0, 'f0 f1 f2 f4 f6 next'],
    [2, 0x101, 0, 0, 'f0 f1 f2 f4 f6 next'],
    [2, 3, 0, 0, ''],
    [3, 1, 0x0a, 0, 'f2'],
    [3, 1, 0x0a, 1, 'f2 f6'],
    [3, 1, 0x0a, 2, 'f0 f2 f4 f6'],
    [3, 1, 0x0a, 3, 'f0 f1 f2 f4 f6'],
    [3, 0, 0x0a, 0, ''],
  ])('contexts: granularity %i, domain %i, source %i, mask %i', (g, did, sid, fm, expected) => {
    const bench = new Bench({ domainIds: 256 }).enable(0);
    const probe = (source: number, domain = 1) => {
      bench.put(bench.contextEntry(source), 9, word(2, at(domain, 8)));
      return { access: () => bench.read(0, { sid: source }), spoil: () => bench.put(bench.contextEntry(source), 0) };
    };
    const functions = Object.fromEntries([0, 1, 2, 4, 6].map((number) => [`f${number}`, probe(8 + number)]));
    const probes = { ...functions, next: probe(0x10), other: probe(0x0b, 2) };
    expect(dropped(probes, () => ways[way].context(bench, g, did, sid, fm))).toBe(expected);
  });

  test.each([
    [1, 0, 0, 'p3 p4 p5 p7 p8 large other'],
    [2, 5, 0, 'p3 p4 p5 p7 p8 large'],
    [3, 5, 0x4000, 'p4'],
    [3, 5, 0x4001, 'p4 p5'],
    [3, 5, 0x5001, 'p4 p5'],
    [3, 5, 0x4042, 'p4 p5 p7'],
    [3, 5, 0x20_0009, 'large'],
    [3, 5, 36, 'p3 p4 p5 p7 p8 large'],
    [3, 5, 2 ** 48 + 0x4000, 'p4'],
    [3, 6, 0x4000, 'other'],
  ])('the IOTLB: granularity %i, domain %i, address %i', (g, did, address, expected) => {
    const { bench, second } = legacyFixture();
    const otherTable = bench.allocate();
    bench.put(bench.contextEntry(1), otherTable + 1, 0x602);
    const probe = (iova: number, level = 1, table = second, sid = SID) => {
      const leaf = bench.map(table, iova, 0x83, { level }).at(-1)!;
      return { access: () => bench.read(iova, { sid }), spoil: () => bench.put(leaf, 0) };
    };
    const pages = Object.fromEntries([3, 4, 5, 7, 8].map((page) => [`p${page}`, probe(page << 12)]));
    const probes = { ...pages, large: probe(0x20_0000, 2), other: probe(0x4000, 1, otherTable, 1) };
    expect(dropped(probes, () => ways[way].iotlb(bench, g, did, address))).toBe(expected);
  });

  test.each([
    [0x40, 0x5000],
    [0, 'fault 0x06'],
    [0x20_0000, 0x5000],
  ])('a table that has gone, after an invalidation of %i', (address, result) => {
    const { bench, second } = legacyFixture();
    const path = bench.map(second, 0, 0x5003);
    bench.read(0);
    bench.put(path[2], 0);
    ways[way].iotlb(bench, 3, 5, address);
    expect(bench.read(0)).toBe(result);
  });
});

describe('register-based invalidation', () => {
  test.each([
    ['a reserved granularity', () => new Bench(), 0, 0],
    ['version 6', () => new Bench({ version: 6 }), 1, 0],
    ['scalable mode', () => new Bench().enable(1), 1, 0],
    ['an enabled queue', () => new Bench().enableQueue(false), 1, 0],
  ])('is ignored with %s', (_, make, g, actual) => {
    const bench = make();
    bench.write64(0x28, at(1, 63), at(g, 61));
    bench.write64(0x508, at(1, 63), at(g, 60));
    expect([bench.read64(0x28), bench.read64(0x508)]).toEqual([word(at(g, 61), actual), word(at(g, 60), actual)]);
  });

  test.each([
    [{ maxAddressMask: 9 }, 0n],
    [{ pageInvalidation: false }, 2n],
  ])('a mask of 10 with %o is done at granularity %i', (properties, actual) => {
    const bench = new Bench(properties);
    bench.write64(0x500, 10);
    bench.write32(0x508, 0);
    bench.write32(0x50c, 0xb000_0000);
    expect((bench.read64(0x508) >> 57n) & 3n).toBe(actual);
  });
});

describe('scalable invalidation', () => {
  test.each([
    [[word(0x37)], 'a1 a2 b1 c3'],
    [[word(0x07, at(5, 16))], 'a1 a2 b1'],
    [[word(0x17, at(5, 16), at(1, 32))], 'a1 b1'],
    [[word(0x17, at(6, 16), at(1, 32))], ''],
    [[word(0x11)], ''],
    [[word(0x12)], ''],
  ])('the PASID cache after %o', (descriptor, expected) => {
    const bench = new Bench().enable(1);
    const probe = (sid: number, pasid: number, did: number) => {
      const entry = bench.pasidEntry(pasid, sid);
      bench.put(entry, 0x101, did);
      return { access: () => bench.read(0, { sid, pasid }), spoil: () => bench.put(entry, 0) };
    };
    const probes = { a1: probe(8, 1, 5), a2: probe(8, 2, 5), b1: probe(16, 1, 5), c3: probe(8, 3, 6) };
    expect(dropped(probes, () => bench.submit(descriptor))).toBe(expected);
  });

  test.each([
    [word(0x21, at(99, 16)), 'a b'],
    [word(0x31, at(99, 16), at(8, 32)), 'a'],
    [word(0x37), ''],
  ])('the context cache ignores the domain of %o', (descriptor, expected) => {
    const bench = new Bench().enable(1);
    const probe = (sid: number) => {
      bench.put(bench.pasidEntry(0, sid), 0x101);
      return { access: () => bench.read(0, { sid }), spoil: () => bench.flip(bench.contextEntry(sid), 0) };
    };
    expect(dropped({ a: probe(8), b: probe(16) }, () => bench.submit([descriptor]))).toBe(expected);
  });

  const piotlb = (g: number, did: number, pasid: number) => word(6, g << 4, at(did, 16), at(pasid, 32));
  test.each([
    [[piotlb(2, 5, 1)], 'first1 first2 high'],
    [[piotlb(3, 5, 1), 0x1000], 'first1'],
    [[piotlb(3, 5, 1), 0x0002], 'first1 first2'],
    [[piotlb(3, 5, 1), 0xffff_8000_0000_1000n], 'high'],
    [[piotlb(3, 5, 1), 63], 'first1 first2 high'],
    [[piotlb(2, 6, 1)], 'other'],
    [[piotlb(3, 5, 2), 0x1000], 'nested'],
    [[piotlb(2, 5, 3)], ''],
    [[word(0x32, at(5, 16)), 0x4000_2000], 'first1 first2 high nested second2'],
    [[word(0x22, at(5, 16))], 'first1 first2 high nested second1 second2'],
    [[word(0x12)], 'first1 first2 high nested second1 second2 other'],
  ])('the IOTLB after %o', (descriptor, expected) => {
    const { bench, second } = scalableFixture('nested');
    const space = (sid: number, pasid: number, did: number, type: keyof typeof PGTT) => {
      const table = type === 'second' ? second : bench.allocate();
      bench.put(bench.pasidEntry(pasid, sid), word(second, PGTT[type] << 6, 9), did + 2 ** 23, table);
      return (iova: Wide) => {
        const leaf = bench.map(table, iova, 0x5007)[3];
        return { access: () => bench.read(iova, { sid, pasid }), spoil: () => bench.put(leaf, 0) };
      };
    };
    const [first, outer] = [space(8, 1, 5, 'first'), space(8, 3, 5, 'second')];
    const probes = {
      first1: first(0x1000),
      first2: first(0x2000),
      high: first(0xffff_8000_0000_1000n),
      nested: space(8, 2, 5, 'nested')(0x1000),
      second1: outer(0x4000_1000),
      second2: outer(0x4000_2000),
      other: space(16, 1, 6, 'first')(0x1000),
    };
    expect(dropped(probes, () => bench.submit(descriptor))).toBe(expected);
  });

  test.each([
    [0x40, 0x5000],
    [0, 'fault 0x71'],
  ])('a first-stage table that has gone, after an invalidation with hint %i', (hint, result) => {
    const { bench, first } = scalableFixture('first');
    const path = bench.map(first, 0, 0x5007);
    bench.read(0);
    bench.put(path[2], 0);
    bench.submit([piotlb(3, 5, 0), hint]);
    expect(bench.read(0)).toBe(result);
  });

  test('a PASID-based invalidation leaves the second stage of a nested translation', () => {
    const { bench, first, second } = scalableFixture('nested');
    bench.map(first, 0, 0x20_0007);
    const leaf = bench.map(second, 0x20_0000, 0x5003)[3];
    bench.read(0);
    bench.put(leaf, 0x6003);
    bench.submit([piotlb(2, 5, 0)]);
    expect(bench.read(0)).toBe(0x5000);
    bench.submit([word(0x32, at(5, 16)), 0x20_0040]);
    expect(bench.read(0)).toBe(0x6000);
  });
});

describe('tags and modes', () => {
  test('devices with one domain ID share translations, whatever their tables', () => {
    const { bench, second } = legacyFixture();
    bench.map(second, 0, 0x5003);
    bench.put(bench.contextEntry(1), bench.allocate() + 1, 0x502);
    expect([bench.read(0), bench.read(0, { sid: 1 })]).toEqual([0x5000, 0x5000]);
  });

  test('a write that hits a read-only entry is recorded', () => {
    const { bench, second } = legacyFixture();
    bench.map(second, 0, 0x5001);
    bench.read(0);
    bench.map(second, 0, 0x5003);
    expect(bench.write(0)).toBe('fault 0x05');
  });

  test.each([
    ['faithful', 'fault 0x06'],
    ['lazy', 0x5000],
  ] as const)('%s caches between an invalidation and its wait', (caches, result) => {
    const { bench, second } = legacyFixture({}, caches);
    bench.enableQueue(false).map(second, 0, 0x5003);
    bench.read(0);
    bench.map(second, 0, 0);
    bench.enqueue([0x12]);
    expect(bench.read(0)).toBe(result);
    bench.submit();
    expect(bench.read(0)).toBe('fault 0x06');
  });

  test('hoarding caches never evict', () => {
    const { bench, second } = legacyFixture({}, 'hoard');
    const leaves = range(0, 2999).map((page) => bench.map(second, page << 12, 0x5003)[3]);
    leaves.forEach((_, page) => bench.read(page << 12));
    for (const leaf of leaves) bench.put(leaf, 0);
    expect(leaves.filter((_, page) => bench.read(page << 12) !== 0x5000)).toEqual([]);
  });
});

describe.each([false, true])('what is not present, with caching mode %s', (cachingMode) => {
  const staysUntil = (bench: Bench, fault: string, mend: () => void, wrong: Wide[], right: Wide[]) => {
    expect(bench.read(0)).toBe(fault);
    mend();
    bench.submit(wrong);
    expect(bench.read(0)).toBe(cachingMode ? fault : 0);
    bench.submit(right);
    expect(bench.read(0)).toBe(0);
  };

  test('a context entry, under domain 0', () => {
    const bench = new Bench({ cachingMode }).enable(0).enableQueue(false);
    const entry = bench.contextEntry();
    const device = word(0x31, at(SID, 32));
    staysUntil(bench, 'fault 0x02', () => bench.put(entry, 9, 0x502), [word(device, at(5, 16))], [device]);
  });

  test('a PASID entry', () => {
    const bench = new Bench({ cachingMode }).enable(1);
    const entry = bench.pasidEntry(0);
    staysUntil(bench, 'fault 0x59', () => bench.put(entry, 0x101, 5), [0x11], [word(0x17, at(5, 16))]);
  });

  test('a second-stage entry', () => {
    const { bench, second } = legacyFixture({ cachingMode });
    const page = word(0x32, at(5, 16));
    staysUntil(bench.enableQueue(false), 'fault 0x06', () => bench.map(second, 0, 3), [page, 0x1000], [page, 0]);
  });

  test('but never a first-stage entry', () => {
    const { bench, first } = scalableFixture('first', { cachingMode });
    expect(bench.read(0)).toBe('fault 0x71');
    bench.map(first, 0, 7);
    expect(bench.read(0)).toBe(0);
  });
});
