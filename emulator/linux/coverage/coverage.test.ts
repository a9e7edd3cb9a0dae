import { expect, test } from 'vitest';
import { LoadedModules } from '../symbols/index.js';
import { Coverage, formatLcov, formatShares, sharesOf } from './index.js';

/** Each line is `FUNCTION:LINE`. */
function span(file: string, start: number, ...lines: string[]) {
  const parsed = lines.map((each) => each.split(':')).map(([name, line]) => ({ file, function: name, line: +line }));
  return { section: '.text', start: BigInt(start), end: BigInt(start + 8), lines: parsed };
}

const range = (start: number, end: number) => ({ start: BigInt(start), end: BigInt(end) });
const [UNIT, VFIO] = ['drivers/iommu/unit.c', 'drivers/vfio/main.c'];
const BUILT_IN = [
  span(UNIT, 0x100, 'map:10'),
  span(UNIT, 0x108, 'flush:3', 'map:11'),
  span(UNIT, 0x110, 'map:12'),
  span(UNIT, 0x118, 'flush:3', 'unmap:20'),
];

test('boots are merged, and a line ran if any of its code did', () => {
  const coverage = new Coverage(BUILT_IN);
  expect(coverage.add([range(0xf0, 0x108)])).toEqual([BUILT_IN[0]]);
  expect(coverage.add([range(0x104, 0x110), range(0x120, 0x200)])).toEqual([BUILT_IN[1]]);
  expect(formatLcov(coverage.files(), '/linux').split('\n')).toEqual([
    ...['TN:', 'SF:/linux/drivers/iommu/unit.c', 'FN:3,flush', 'FN:10,map', 'FN:20,unmap'],
    ...['FNDA:1,flush', 'FNDA:1,map', 'FNDA:0,unmap', 'FNF:3', 'FNH:2'],
    ...['DA:3,1', 'DA:10,1', 'DA:11,1', 'DA:12,0', 'DA:20,0', 'LF:5', 'LH:3', 'end_of_record', ''],
  ]);
  expect(formatShares(sharesOf(coverage.files(), ['drivers/iommu/']))).toMatch(
    / 60\.0% +3 of 5 +drivers\/iommu\/unit.c$/,
  );
  expect(sharesOf(coverage.files(), ['drivers/iommu/unit'])).toEqual([]);
});

test('functions that share lines start on one line', () => {
  const coverage = new Coverage([span(UNIT, 0, 'a:5'), span(UNIT, 8, 'a:7'), span(UNIT, 16, 'b:6')]);
  expect(formatLcov(coverage.files())).toContain('FN:5,a\nFN:5,b\n');
});

test('a module that has gone gets nothing of what runs at its address later', () => {
  const coverage = new Coverage([], new Map([['vfio', [span(VFIO, 0, 'open:1'), span(VFIO, 8, 'open:2')]]]));
  const modules = new LoadedModules();
  modules.add('vfio .text 0x1000\n');
  modules.setList('<vfio Live 0x1000>');
  modules.setList('');
  coverage.add([range(0x1000, 0x1008)], modules.takeRecent());
  modules.add('other .text 0x1000\n');
  modules.setList('<other Live 0x1000>');
  coverage.add([range(0x1000, 0x1010)], modules.takeRecent());
  expect(Object.fromEntries(coverage.files()[0].lines)).toEqual({ 1: true, 2: false });
});
