import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createBoard } from '../../../devices/core/board.js';
import { Ram } from '../../../devices/core/ram.js';
import { Cpu } from '../cpu.js';
import { PageAllocator } from '../page-allocator.js';
import { Gather } from './gather.js';
import { PageTable } from './page-table.js';

const PAGE = 4096;
const DIRTY = 4;
const RW = { read: true, write: true };

/** Three levels of 16 entries, with a repeated size at two of them. A leaf holds its address, and its size in pages. */
function setUp(entryBytes, ramSize = 2 ** 24) {
  const board = createBoard();
  board.memory.mapRam('RAM', 0, new Ram(ramSize));
  const bus = new Cpu(board);
  const pages = new PageAllocator(bus, [{ base: 0, size: ramSize }]);
  const levels = [8, 4, 0].map((shift) => ({ shift, bits: 4 }));
  const table = new PageTable(
    {
      entryBytes,
      levels,
      leaves: [1, 4, 16, 64].map((count) => ({ size: count * PAGE, depth: count < 16 ? 2 : 1 })),
      outputBits: 32,
      table: (address) => [address | 1, 0],
      leaf: (physical, { size }) => [physical | ((size / PAGE) << 4) | 2, 0],
      dirty: { isSet: (entry) => (entry[0] & DIRTY) !== 0, clear: (entry) => void (entry[0] &= ~DIRTY) },
    },
    { bus, pages },
  );
  /** As hardware would, from memory alone. */
  const walk = (page) => {
    let address = table.root;
    for (const { shift } of levels) {
      const at = address + ((page >> shift) & 15) * entryBytes;
      const entry = bus.read(at, 4);
      const span = (entry >> 4) & 0xff;
      if (entry & 2) return { at, span, page: (entry >>> 12) + (page % span) };
      if (!(entry & 1)) return undefined;
      address = entry & ~0xfff;
    }
    throw new Error('a table at the last level');
  };
  return { table, walk, bus, pages };
}

test('a range is split into the largest pages that both of its addresses allow', () => {
  const { table, walk } = setUp(8);
  table.map(3, 147, 1027 * PAGE, RW);
  expect([3, 4, 15, 16, 63, 64, 127, 128, 144, 148, 149].map((page) => walk(page)?.span)).toEqual([
    1, 4, 4, 16, 16, 64, 64, 16, 4, 1, 1,
  ]);
  table.map(256, 64, 4 * PAGE, RW);
  expect(walk(256)?.span).toBe(4);
  table.map(512, 64, 0, RW, 16 * PAGE);
  expect(walk(512)?.span).toBe(16);
});

test.each([4, 8])('tables of %i-byte entries match a model under random maps and unmaps', (entryBytes) => {
  const step = fc.record({
    map: fc.boolean(),
    unit: fc.constantFrom(1, 4, 16, 64),
    start: fc.nat(9),
    count: fc.integer({ min: 1, max: 5 }),
    shift: fc.constantFrom(0, 1, 16, 1024),
  });
  const run = (steps) => {
    const { table, walk, pages } = setUp(entryBytes);
    const model = new Map();
    for (const { map, unit, start, count, shift } of steps) {
      const range = Array.from({ length: count * unit }, (_, index) => start * unit + index);
      const mapped = range.filter((page) => model.has(page));
      const gather = new Gather();
      const cuts = [range[0], range[0] + range.length].some((edge) => edge % (walk(edge)?.span ?? 1) !== 0);
      const call = () =>
        map
          ? table.map(range[0], range.length, (range[0] + shift) * PAGE, RW)
          : table.unmap(range[0], range.length, gather);
      if (map ? mapped.length > 0 : cuts) expect(call).toThrow(map ? 'EEXIST' : 'EINVAL');
      else if (map) {
        call();
        for (const page of range) model.set(page, page + shift);
      } else {
        expect(call()).toBe(mapped.length);
        expect(mapped.filter((page) => !gather.overlaps(page, 1))).toEqual([]);
        for (const page of range) model.delete(page);
        gather.flush(() => undefined);
      }
    }
    const all = Array.from({ length: 1024 }, (_, page) => page);
    expect(all.filter((page) => walk(page)?.page !== model.get(page))).toEqual([]);
    const gather = new Gather();
    table.unmap(0, 4096, gather);
    gather.flush(() => undefined);
    expect(pages.allocatedBytes).toBe(PAGE);
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 25, size: 'max' }), run), { seed: 1, numRuns: 60 });
});

test('an emptied table is freed only after the invalidation, which is told about it', () => {
  const { table, pages } = setUp(8);
  table.map(0, 2, PAGE, RW);
  const gather = new Gather();
  const seen = [];
  for (const page of [0, 1]) {
    table.unmap(page, 1, gather);
    gather.flush((ranges) => seen.push([ranges, pages.allocatedBytes / PAGE]));
  }
  expect(seen).toEqual([
    [[{ page: 0, pages: 1, leafSize: PAGE, tables: false }], 3],
    [[{ page: 1, pages: 1, leafSize: PAGE, tables: true }], 3],
  ]);
  expect(pages.allocatedBytes).toBe(PAGE);
});

test('one dirty entry makes its whole repeated leaf dirty', () => {
  const { table, walk, bus } = setUp(4);
  table.map(0, 9, 0, RW);
  bus.write(walk(6).at, 4, bus.read(walk(6).at, 4) | DIRTY);
  const collect = (gather?) => {
    const found = [];
    table.collectDirty(5, 1, (page, pages) => found.push([page, pages]), gather);
    return found;
  };
  expect([collect(), collect(new Gather()), collect()]).toEqual([[[4, 4]], [[4, 4]], []]);
});

test('what lies outside the aperture or the output range is refused', () => {
  const { table } = setUp(8);
  expect(() => table.map(4095, 2, 0, RW)).toThrow('ERANGE');
  expect(() => table.map(0, 2, 2 ** 32 - PAGE, RW)).toThrow('ERANGE');
  expect(() => table.map(0, 1, 1, RW)).toThrow('EINVAL');
  expect(table.lookup(4096)).toBeUndefined();
});
