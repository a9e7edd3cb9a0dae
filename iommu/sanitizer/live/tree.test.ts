import { expect, test } from 'vitest';
import { MiB } from '../../../devices/core/bits.js';
import { Tree } from './tree.js';

function rig() {
  const watched: number[] = [];
  const cpu = { watch: (_, size) => (watched.push(size), { exact: true, end: () => undefined }) };
  const kind = { entryBytes: 8 };
  return { watched, tree: new Tree(cpu, []), table: (address, bytes) => ({ kind, address, entries: bytes / 8 }) };
}

test('a table that is linked in and out again and again costs a bounded amount of reading for each time', () => {
  const { watched, tree, table } = rig();
  for (let round = 0; round < 1000; round++) for (const roots of [[table(0, 16 * MiB)], []]) tree.setRoots(roots);
  expect(watched.length).toBeGreaterThan(8);
  expect(watched.length).toBeLessThan(17);
});

test('tables past the limits are left out', () => {
  const { tree, table } = rig();
  const sizes = [
    [table(0, 32 * MiB)],
    Array.from({ length: 40_000 }, (_, index) => table(64 * index, 64)),
    Array.from({ length: 20 }, (_, index) => table(8 * index, 15 * MiB)),
  ].map((roots) => (tree.setRoots(roots), [tree.size, tree.setRoots([])][0]));
  expect(sizes).toEqual([0, 2 ** 15, 8]);
});
