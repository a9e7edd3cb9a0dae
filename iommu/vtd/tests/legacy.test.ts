import { describe, expect, test } from 'vitest';
import { at, Bench, legacyFixture, NOWHERE, range, scalableFixture, word } from './bench.js';

const IOVA = 0x12_3456_7abc;
const mapped = (properties = {}) => {
  const fixture = legacyFixture(properties, 'off');
  return { ...fixture, path: fixture.bench.map(fixture.second, IOVA, 0x5003, { flags: 3 }) };
};

describe('root and context entries', () => {
  test('each requester has its own', () => {
    const bench = new Bench().enable(0);
    const sids = [0x0000, 0x007f, 0x0080, 0x00ff, 0xff00, 0xffff];
    sids.forEach((sid, index) => {
      const table = bench.allocate();
      bench.put(bench.contextEntry(sid), table + 1, word(2, at(index, 8)));
      bench.map(table, 0, (index << 12) + 3);
    });
    expect(sids.map((sid) => bench.read(0, { sid }))).toEqual(sids.map((_, index) => index << 12));
    expect(bench.read(0, { sid: 0x0001 })).toBe('fault 0x02');
    expect(bench.read(0, { sid: 0x0100 })).toBe('fault 0x01');
  });

  test('reserved bits', () => {
    const { bench, entry } = mapped({ domainIds: 256 });
    expect(bench.bitsGiving(bench.rootEntry(), 128, IOVA, 'fault 0x0a')).toEqual([...range(1, 11), ...range(48, 127)]);
    const reserved = [...range(4, 11), ...range(48, 63), 71, ...range(80, 127)];
    expect(bench.bitsGiving(entry, 128, IOVA, 'fault 0x0b')).toEqual(reserved);
  });

  test('tables outside memory', () => {
    const { bench, entry, path } = mapped();
    bench.put(path[2], NOWHERE + 3);
    expect(bench.read(IOVA)).toBe('fault 0x07');
    bench.put(entry, NOWHERE + 1);
    expect(bench.read(IOVA)).toBe('fault 0x03');
    bench.put(bench.rootEntry(), NOWHERE + 1);
    expect(bench.read(IOVA)).toBe('fault 0x09');
    bench.write64(0x20, NOWHERE);
    bench.command('SRTP');
    expect(bench.read(IOVA)).toBe('fault 0x08');
  });

  test.each([
    [{}, 0b1101, 2],
    [{ ats: false }, 0b0101, 2],
    [{ passThrough: false }, 0b1001, 2],
    [{}, 1, 0],
    [{}, 1, 3],
    [{ addressBits: 39 }, 1, 2],
    [{ addressBits: 57 }, 1, 4],
  ])('with %o, low bits %i and AW %i are invalid', (properties, low, aw) => {
    const { bench, entry, second } = mapped(properties);
    bench.put(entry, second + low, aw);
    expect(bench.read(IOVA)).toBe('fault 0x03');
  });

  test('pass-through ignores the table, and stops at the host address width', () => {
    const { bench, entry } = mapped({ physicalBits: 40 });
    bench.put(entry, 0xffff_ffff_ffff_f009n, 2);
    expect([2 ** 40 - 4, 2 ** 40].map((address) => bench.write(address))).toEqual([2 ** 40 - 4, 'fault 0x04']);
  });

  test('FPD hides qualified faults, even in an entry that is not present', () => {
    const { bench, entry, second } = mapped();
    bench.put(entry, second + 3);
    expect(bench.read(0)).toBe('unrecorded');
    bench.put(entry, 2);
    expect(bench.read(0)).toBe('unrecorded');
    expect(bench.read(0, { pasid: 1 })).toBe('fault 0x31');
  });
});

describe.each([
  ['legacy', { wide: '04', write: '05', read: '06', absent: '06', reserved: '0c', interrupt: '0e' }],
  ['scalable', { wide: '84', write: '85', read: '86', absent: '79', reserved: '7a', interrupt: '87' }],
])('the second stage in %s mode', (mode, codes) => {
  const fixture = (levels = 4, properties = {}) => {
    const legacy = mode === 'legacy';
    const made = legacy ? legacyFixture(properties, 'off') : scalableFixture('second', properties, 'off');
    if (legacy) made.bench.put(made.entry + 8, 0x500 + levels - 2);
    else made.bench.put(made.entry, word(made.second, 2 << 6, (levels - 2) << 2, 1));
    return made;
  };

  test.each([3, 4, 5])('%i levels reach each page size, up to their width', (levels) => {
    for (const level of [1, 2, 3]) {
      const { bench, second } = fixture(levels, { addressBits: 57 });
      const last = 2n ** BigInt(12 + 9 * levels) - 4n;
      bench.map(second, last, word(2 ** 47, level > 1 ? 0x83 : 3), { levels, level });
      expect(bench.write(last)).toBe(2 ** 47 + 2 ** (3 + 9 * level) - 4);
      expect(bench.write(last + 4n)).toBe(`fault 0x${codes.wide}`);
    }
  });

  test('the permissions of all levels count', () => {
    for (const level of [0, 1, 2, 3]) {
      const { bench, second } = fixture();
      const entry = bench.map(second, IOVA, 0x5003, { flags: 3 })[level];
      bench.flip(entry, 1);
      expect([bench.read(IOVA), bench.write(IOVA)]).toEqual([0x5abc, `fault 0x${codes.write}`]);
      bench.flip(entry, 0);
      expect(bench.read(IOVA)).toBe(`fault 0x${codes.absent}`);
      bench.flip(entry, 1);
      expect([bench.read(IOVA), bench.write(IOVA)]).toEqual([`fault 0x${codes.read}`, 0x5abc]);
    }
  });

  test('reserved bits', () => {
    const reservedIn = (level: number, depth: number, properties = {}) => {
      const { bench, second } = fixture(4, properties);
      const path = bench.map(second, IOVA, level > 1 ? 0x4000_0083 : 0x5003, { level, flags: 3 });
      // Another address would lead to another table.
      const address = depth < 4 - level ? [7, ...range(12, 47)] : [];
      return bench
        .bitsGiving(path[depth], 64, IOVA, `fault 0x${codes.reserved}`)
        .filter((bit) => !address.includes(bit));
    };
    const high = [...range(48, 51), 62];
    for (const depth of [0, 1, 2]) expect(reservedIn(1, depth)).toEqual([11, ...high]);
    expect(reservedIn(1, 3)).toEqual(high);
    expect(reservedIn(1, 3, { snoopControl: false })).toEqual([11, ...high]);
    expect(reservedIn(2, 2)).toEqual([...range(12, 20), ...high]);
    expect(reservedIn(3, 1)).toEqual([...range(12, 29), ...high]);
  });

  test.each([
    [4, {}],
    [3, { pages1G: false }],
    [2, { pages2M: false }],
  ])('PS is reserved at level %i with %o', (level, properties) => {
    const { bench, second } = fixture(4, properties);
    bench.map(second, 0, 0x83, { level });
    expect(bench.read(0)).toBe(`fault 0x${codes.reserved}`);
  });

  test('an entry that is not present has no reserved bits', () => {
    const { bench, second } = fixture();
    bench.map(second, 0, 2n ** 64n - 4n);
    expect(bench.read(0)).toBe(`fault 0x${codes.absent}`);
  });

  test('no output may be in the interrupt range, within a large page either', () => {
    const { bench, second } = fixture();
    bench.map(second, 0, 0xc000_0083, { level: 3 });
    const results = [0x3edf_f000, 0x3ee0_0000, 0x3eef_f000, 0x3ef0_0000].map((address) => bench.write(address));
    expect(results).toEqual([0xfedf_f000, `fault 0x${codes.interrupt}`, `fault 0x${codes.interrupt}`, 0xfef0_0000]);
  });
});
