import { describe, expect, test } from 'vitest';
import { at, Bench, NOWHERE, range, scalableFixture, word } from './bench.js';

const IOVA = 0x12_3456_7abc;
const PASS_THROUGH = [0x101, 0, 1];

describe('from the root to a PASID entry', () => {
  test('both halves of a root entry, and the ends of the directory', () => {
    const bench = new Bench().enable(1);
    for (const sid of [0x007f, 0x0080, 0xffff]) {
      bench.put(bench.contextEntry(sid), bench.allocate(32) + (7 << 9) + 9);
      for (const pasid of [1, 63, 64, 0xfffff]) {
        expect(bench.read(0, { sid, pasid })).toMatch(/fault 0x5[19]/);
        bench.put(bench.pasidEntry(pasid, sid), ...PASS_THROUGH);
        expect(bench.read(8, { sid, pasid })).toBe(8);
      }
    }
    expect(bench.read(0, { sid: 0xff00 })).toBe('fault 0x39');
    expect(bench.read(0, { sid: 0xfffe })).toBe('fault 0x41');
  });

  test('RID_PASID and RID_PRIV stand in, and do not show in a record', () => {
    const { bench } = scalableFixture('passThrough', {}, 'off');
    bench.put(bench.contextEntry() + 8, 70);
    bench.send(true, 0);
    expect(bench.takeRecord()).toEqual([0n, 0x8000_0051_0000_0108n]);
    bench.put(bench.pasidEntry(70), 0x101);
    expect(bench.write(0)).toBe(0);
    bench.flip(bench.contextEntry(), 84);
    expect(bench.write(0)).toBe('fault 0x5d');
  });

  test('reserved bits', () => {
    const { bench, entry } = scalableFixture('passThrough', {}, 'off');
    expect(bench.bitsGiving(bench.rootEntry(), 128, 0, 'fault 0x3a')).toEqual([...range(1, 11), ...range(48, 63)]);
    const context = [...range(5, 8), ...range(48, 63), ...range(85, 255)];
    expect(bench.bitsGiving(bench.contextEntry(), 256, 0, 'fault 0x42')).toEqual(context);
    expect(bench.bitsGiving(bench.directoryEntry(0), 64, 0, 'fault 0x52')).toEqual([...range(2, 11), ...range(48, 63)]);
    const pasid = [5, 10, 11, ...range(48, 63), ...range(80, 86), ...range(89, 127), 129, ...range(136, 139)];
    expect(bench.bitsGiving(entry, 512, 0, 'fault 0x5a')).toEqual([...pasid, ...range(176, 511)]);
  });

  test.each([
    [{ ats: false }, 'context', 2],
    [{ pasidBits: 0 }, 'context', 3],
    [{ pri: false }, 'context', 4],
    [{ ridPasid: false }, 'context', 64],
    [{ ridPasid: false }, 'context', 84],
    [{ dirtyTracking: false }, 'pasid', 9],
    [{ secondStage: false }, 'pasid', 12],
    [{ domainIds: 16 }, 'pasid', 68],
    [{ coherent: false }, 'pasid', 87],
    [{ snoopControl: false }, 'pasid', 88],
    [{ supervisor: false }, 'pasid', 128],
    [{ firstStage: false }, 'pasid', 130],
    [{ firstStage: false }, 'pasid', 140],
    [{ extendedAccessed: false }, 'pasid', 135],
  ])('with %o, the %s entry has bit %i reserved', (properties, which, position) => {
    const bench = new Bench(properties, 'off').enable(1);
    bench.put(bench.contextEntry(), bench.allocate() + 1);
    bench.put(bench.pasidEntry(0), 0x101);
    expect(bench.read(0)).toBe(0);
    bench.flip(which === 'pasid' ? bench.pasidEntry(0) : bench.contextEntry(), position);
    expect(bench.read(0)).toBe(which === 'pasid' ? 'fault 0x5a' : 'fault 0x42');
  });

  test('what a context entry refuses', () => {
    const { bench } = scalableFixture('passThrough', {}, 'off');
    const context = bench.contextEntry();
    expect([8191, 8192].map((pasid) => bench.read(0, { pasid }))).toEqual(['fault 0x51', 'fault 0x46']);
    bench.flip(context, 3);
    expect(bench.read(0, { pasid: 0 })).toBe('fault 0x45');
    bench.flip(context, 2);
    expect(bench.read(0)).toBe('fault 0x43');
    bench.flip(context, 4);
    expect([bench.read(0), bench.read(0, { translated: true })]).toEqual([0, 'fault 0x44']);
    bench.put(context + 8, 8192);
    expect(bench.read(0)).toBe('fault 0x43');
  });

  test.each([
    [{}, 0, 2, 0],
    [{}, 5, 2, 0],
    [{}, 2, 3, 0],
    [{}, 3, 0, 0],
    [{}, 1, 2, 2],
    [{ fiveLevelFirstStage: false }, 1, 2, 1],
    [{ nested: false }, 3, 2, 0],
    [{ passThrough: false }, 4, 2, 0],
    [{ firstStage: false }, 1, 2, 0],
  ])('with %o, PGTT %i, AW %i and FSPM %i are invalid', (properties, pgtt, aw, fspm) => {
    const { bench, entry } = scalableFixture('passThrough', properties);
    bench.put(entry, word(1, aw << 2, pgtt << 6), 5, fspm << 2);
    expect(bench.read(0)).toBe('fault 0x5b');
  });

  test('a structure outside memory is recorded whatever FPD says', () => {
    const { bench } = scalableFixture('passThrough', {}, 'off');
    const [root, context, directory] = [bench.rootEntry(), bench.contextEntry(), bench.directoryEntry(0)];
    bench.put(directory, NOWHERE + 3);
    expect(bench.read(0)).toBe('fault 0x58');
    bench.put(context, NOWHERE + 3);
    expect(bench.read(0)).toBe('fault 0x50');
    bench.put(root, NOWHERE + 1);
    expect(bench.read(0)).toBe('fault 0x40');
    bench.write64(0x20, NOWHERE, 1 << 10);
    bench.command('SRTP');
    expect(bench.read(0)).toBe('fault 0x38');
  });

  test('FPD counts in each of the three entries', () => {
    const { bench, entry } = scalableFixture('second', {}, 'off');
    for (const address of [bench.contextEntry(), bench.directoryEntry(0), entry]) {
      expect(bench.read(0)).toBe('fault 0x79');
      bench.flip(address, 1);
      expect(bench.read(0)).toBe('unrecorded');
      bench.flip(address, 1);
    }
  });

  test('pass-through stops at the host address width, and at the interrupt range', () => {
    const { bench } = scalableFixture('passThrough');
    expect([bench.read(2 ** 48), bench.write(0xfee0_0000, { pasid: 0 })]).toEqual(['fault 0x83', 'fault 0x87']);
  });
});

describe('the first stage', () => {
  const mapped = (properties = {}) => {
    const fixture = scalableFixture('first', properties, 'off');
    return { ...fixture, path: fixture.bench.map(fixture.first, IOVA, 0x5007) };
  };
  const supervisor = { pasid: 0, privileged: true };

  test.each([4, 5])('%i levels translate both halves of the canonical addresses', (levels) => {
    for (const level of [1, 2, 3]) {
      const { bench, entry, first } = scalableFixture('first');
      bench.put(entry + 16, first + ((levels - 4) << 2));
      const half = 2n ** BigInt(11 + 9 * levels);
      const [low, high] = [half - 4n, 2n ** 64n - half];
      // Bit 12 of a large page's entry is PAT.
      for (const address of [low, high])
        bench.map(first, address, 2 ** 32 + (level > 1 ? 0x1087 : 7), { levels, level });
      expect([bench.write(low), bench.write(high)]).toEqual([2 ** 32 + 2 ** (3 + 9 * level) - 4, 2 ** 32]);
      expect([bench.write(low + 4n), bench.write(high - 4n)]).toEqual(['fault 0x80', 'fault 0x80']);
    }
  });

  test.each([0, 1, 2, 3])('P, R/W and U/S at depth %i', (depth) => {
    const { bench, entry, path } = mapped();
    expect(bench.read(IOVA, supervisor)).toBe('fault 0x5d');
    bench.flip(entry, 128);
    bench.flip(path[depth], 1);
    expect([bench.read(IOVA), bench.write(IOVA), bench.write(IOVA, supervisor)]).toEqual([
      0x5abc,
      'fault 0x85',
      0x5abc,
    ]);
    bench.flip(entry, 132);
    expect(bench.write(IOVA, supervisor)).toBe('fault 0x85');
    bench.flip(path[depth], 2);
    expect([bench.read(IOVA), bench.read(IOVA, supervisor)]).toEqual(['fault 0x81', 0x5abc]);
    bench.flip(path[depth], 0);
    expect(bench.read(IOVA, supervisor)).toBe('fault 0x71');
  });

  test('reserved bits', () => {
    const reservedIn = (level: number, depth: number, properties = {}) => {
      const { bench, first } = scalableFixture('first', properties, 'off');
      const path = bench.map(first, IOVA, level > 1 ? 0x4000_00a7 : 0x5027, { level, flags: 0x27 });
      return bench.bitsGiving(path[depth], 64, IOVA, 'fault 0x72');
    };
    expect(reservedIn(1, 0)).toEqual([7, ...range(48, 51)]);
    expect(reservedIn(1, 3)).toEqual(range(48, 51));
    expect(reservedIn(2, 2)).toEqual([...range(13, 20), ...range(48, 51)]);
    expect(reservedIn(3, 1)).toEqual([...range(13, 29), ...range(48, 51)]);
    expect(reservedIn(3, 1, { pages1G: false })).toEqual(range(1, 63).filter((position) => position !== 7));
  });

  test('tables outside memory', () => {
    const { bench, entry, path } = mapped();
    bench.put(path[0], NOWHERE + 7);
    expect(bench.read(IOVA)).toBe('fault 0x70');
    bench.put(entry + 16, NOWHERE);
    expect(bench.read(IOVA)).toBe('fault 0x73');
  });
});

describe('accessed and dirty flags', () => {
  const flagsOf = (bench: Bench, path: number[], mask: bigint) => path.map((entry) => Number(bench.get(entry) & mask));

  test.each([
    ['first', 0x20, 0x40, 'fault 0x90'],
    ['second', 0x100, 0x200, 'fault 0x7c'],
  ] as const)('in the %s stage', (stage, A, D, notSnooping) => {
    const fixture = scalableFixture(stage);
    const { bench, entry } = fixture;
    bench.flip(entry, 9);
    const path = bench.map(fixture[stage], IOVA, 0x5007);
    const readOnly = bench.map(fixture[stage], 0, 0x6005);
    bench.read(IOVA);
    expect(flagsOf(bench, path, 0x760n)).toEqual([A, A, A, A]);
    bench.write(IOVA);
    expect(flagsOf(bench, path, 0x760n)).toEqual([A, A, A, A + D]);
    expect(bench.write(0)).toBe('fault 0x85');
    expect(bench.get(readOnly[3])).toBe(0x6005n);

    // The IOTLB knows the page as dirty until it is invalidated.
    bench.put(path[3], 0x5007);
    bench.write(IOVA);
    expect(bench.get(path[3])).toBe(0x5007n);
    bench.submit([0x12]);
    bench.write(IOVA);
    expect(flagsOf(bench, path, 0x760n)[3]).toBe(A + D);

    bench.flip(entry, 87);
    bench.submit([0x37], [0x12]);
    expect([bench.write(IOVA), bench.read(0)]).toEqual([0x5abc, notSnooping]);
  });

  test('EAFE sets the extended-accessed flag, and without SSADE the second stage has no flags', () => {
    const { bench, entry, first, second } = scalableFixture('nested');
    bench.flip(entry, 135);
    const [path, outer] = [bench.map(first, IOVA, 0x20_0007), bench.map(second, 0x20_0000, 0x5003)];
    bench.write(IOVA);
    expect(flagsOf(bench, path, 0x760n)).toEqual([0x420, 0x420, 0x420, 0x460]);
    expect(flagsOf(bench, outer, 0x760n)).toEqual([0, 0, 0, 0]);
  });

  test('a walk starts again when software changes the entry under it', () => {
    const { bench, first } = scalableFixture('first');
    const leaf = bench.map(first, IOVA, 0x5007)[3];
    const subscription = bench.board.trace.walk.events.subscribe(({ physical }) => {
      if (physical !== leaf) return;
      subscription.unsubscribe();
      bench.put(leaf, 0x6007);
    });
    expect([bench.write(IOVA), bench.get(leaf)]).toEqual([0x6abc, 0x6067n]);
  });

  test.each([
    ['first', 'fault 0x91'],
    ['second', 'fault 0x7d'],
  ] as const)('the %s stage gives up on an entry that never holds still', (stage, result) => {
    const fixture = scalableFixture(stage);
    fixture.bench.flip(fixture.entry, 9);
    const leaf = fixture.bench.map(fixture[stage], IOVA, 0x5007)[3];
    fixture.bench.board.trace.walk.events.subscribe(
      ({ physical }) => physical === leaf && fixture.bench.flip(leaf, 55),
    );
    expect(fixture.bench.write(IOVA)).toBe(result);
  });
});

describe('nesting', () => {
  /** Each first-stage table has a guest address of its own, from 1 GiB up, and so has the data. */
  const nested = (caches: 'off' | 'faithful' = 'off') => {
    const { bench, entry, second } = scalableFixture('nested', {}, caches);
    const tables = range(0, 3).map(() => bench.allocate());
    const guest = (index: number) => 2 ** 30 + (index << 12);
    tables.forEach((table, index) => bench.put(table, guest(index + 1) + 7));
    const outer = [...tables, 0x5000].map((page, index) => bench.map(second, guest(index), page + 3, { flags: 3 })[3]);
    bench.put(entry + 16, guest(0));
    return { bench, entry, tables, outer };
  };

  test('every table and the data go through the second stage', () => {
    const { bench } = nested();
    expect(bench.write(0xabc)).toBe(0x5abc);
    expect(bench.unit.counters().tableReads).toBeGreaterThanOrEqual(4 + 24);
  });

  test.each([
    [0, 2, 'fault 0x75'],
    [1, 2, 'fault 0x76'],
    [3, 2, 'fault 0x76'],
    [4, 2, 'fault 0x86'],
    [0, 1, 'fault 0x77'],
    [3, 1, 'fault 0x77'],
    [4, 1, 0x5000],
    [0, 0, 'fault 0x79'],
    [4, 0, 'fault 0x79'],
  ])('a read with second-stage page %i at permissions %i', (index, permissions, result) => {
    const { bench, outer } = nested();
    bench.put(outer[index], (bench.get(outer[index]) & ~3n) | BigInt(permissions));
    expect(bench.read(0)).toBe(result);
  });

  test('tables whose flags are set already may be read-only', () => {
    const { bench, outer, tables } = nested();
    bench.read(0);
    for (const index of [0, 1, 2, 3]) bench.flip(outer[index], 1);
    expect([bench.read(0), bench.write(0)]).toEqual([0x5000, 'fault 0x77']);
    bench.flip(tables[3], 6);
    expect(bench.write(0)).toBe(0x5000);
    bench.flip(outer[4], 1);
    expect(bench.write(0)).toBe('fault 0x85');
  });

  test('guest addresses beyond the second stage', () => {
    const { bench, entry, tables } = nested();
    // The second stage's one PDPT becomes its top table.
    bench.put(entry, word(bench.get(Number(bench.get(entry) & ~0xfffn)) & ~0xfffn, 3 << 6, 1 << 2, 1));
    expect(bench.read(0)).toBe(0x5000);
    bench.flip(tables[3], 39);
    expect(bench.read(0)).toBe('fault 0x84');
    bench.flip(tables[1], 39);
    expect(bench.read(0)).toBe('fault 0x74');
  });

  test('SSADE makes the data dirty on a write, and a table when a flag is set in it', () => {
    const { bench, entry, outer, tables } = nested('faithful');
    bench.flip(entry, 9);
    for (const table of tables.slice(0, 3)) bench.flip(table, 5);
    const flags = () => outer.map((address) => Number(bench.get(address) >> 8n) & 3);
    bench.read(0);
    expect(flags()).toEqual([1, 1, 1, 3, 1]);
    bench.write(0);
    expect(flags()).toEqual([1, 1, 1, 3, 3]);
  });

  test('a large first-stage page over small second-stage ones', () => {
    const { bench, first, second } = scalableFixture('nested');
    bench.map(first, 0, word(at(1, 30), 0x87), { level: 2 });
    bench.map(second, 2 ** 30 + 0x1000, 0x7003);
    bench.map(second, 2 ** 30 + 0x2000, 0x5003);
    expect([0x1004, 0x2004, 0x3004].map((address) => bench.read(address))).toEqual([0x7004, 0x5004, 'fault 0x79']);
  });
});
