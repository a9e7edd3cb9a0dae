/** The rules that need the CPU's stores, on short descriptors. Each driver runs with one mistake, and without it. */
import { describe, expect, test } from 'vitest';
import { ScriptedCpu } from '../../../devices/core/scripted-cpu.js';
import { DATA, M4uBench, OmapBench, ROOT, TABLE } from './bench.js';

const IOVA = 0x8100_0000;
const POINTER = ROOT + 4 * (IOVA >>> 20);
const [PAGE, LARGE_PAGE, SUPERSECTION] = [DATA + 2, DATA + 1, DATA + 0x40002];

const IOMMUS = {
  M4U: { create: () => new M4uBench('mt8173'), root: 0x000, flush: [0x020, 2] },
  'OMAP MMU': { create: () => new OmapBench(), root: 0x4c, flush: [0x60, 1] },
};

function driverOf({ create, root, flush }) {
  const bench = create();
  const cpu = new ScriptedCpu(bench.machine);
  const set = (offset, value) => cpu.writeRegister(() => bench.set(offset, value));
  const store = (address, word, copies = 1) => cpu.store(address, new Uint32Array(copies).fill(word), { unit: 4 });
  const clean = (address, copies = 1) => (cpu.clean(address, 4 * copies), cpu.barrier());
  const write = (address, word, copies = 1) => (store(address, word, copies), clean(address, copies));
  set(root, ROOT);
  return { bench, cpu, store, clean, write, flush: () => set(...flush), setRoot: (table) => set(root, table) };
}

// prettier-ignore
const DRIVERS = [
  ['missing-cache-clean', 'a new level 1 table is dirty', (d, wrong) => {
    d[wrong ? 'store' : 'write'](ROOT + 0x8000, 0, 4096);
    d.setRoot(ROOT + 0x8000);
  }],
  ['missing-cache-clean', "a new level 2 table's zeroes are cleaned after its pointer", (d, wrong) => {
    d[wrong ? 'store' : 'write'](TABLE, 0, 256);
    d.write(POINTER, TABLE + 1);
    d.clean(TABLE, 256);
  }],
  ['missing-cache-clean', 'a page is mapped, used and unmapped with one clean', (d, wrong) => {
    d.write(POINTER, TABLE + 1);
    d[wrong ? 'store' : 'write'](TABLE, PAGE);
    d.bench.dma(IOVA, DATA);
    d.write(TABLE, 0);
    d.flush();
  }],
  ['missing-cache-clean', 'an unmap is flushed and never cleaned', (d, wrong) => {
    d.write(POINTER, DATA + 2);
    d[wrong ? 'store' : 'write'](POINTER, 0);
    d.flush();
  }],
  ['missing-barrier', 'a pointer follows the clean of its table at once', (d, wrong) => {
    d.store(TABLE, 0, 256);
    d.cpu.clean(TABLE, 1024);
    if (!wrong) d.cpu.barrier();
    d.write(POINTER, TABLE + 1);
  }],
  ['missing-barrier', 'a flush follows a clean at once', (d, wrong) => {
    d.store(POINTER, DATA + 2);
    d.cpu.clean(POINTER);
    if (!wrong) d.cpu.barrier();
    d.flush();
  }],
  ['break-before-make', 'a page is unmapped and mapped between two flushes', (d, wrong) => {
    d.write(POINTER, TABLE + 1);
    d.write(TABLE, PAGE);
    d.write(TABLE, 0);
    if (!wrong) d.flush();
    d.write(TABLE, PAGE + 0x1000);
    d.flush();
  }],
  ['break-before-make', 'a large page is split into pages that lead elsewhere', (d, wrong) => {
    d.write(TABLE, LARGE_PAGE, 16);
    d.write(POINTER, TABLE + 1);
    for (let index = 0; index < 16; index++) d.write(TABLE + 4 * index, PAGE + (wrong ? 0 : 0x1000 * index));
    d.flush();
  }],
  ['contiguous-mismatch', 'a large page lacks a copy until it is unmapped', (d, wrong) => {
    d.write(POINTER, TABLE + 1);
    d.write(TABLE, LARGE_PAGE, wrong ? 15 : 16);
    d.write(TABLE, 0, 16);
  }],
  ['contiguous-mismatch', 'a supersection is unmapped in its first copy alone', (d, wrong) => {
    d.write(POINTER, SUPERSECTION, 16);
    d.write(POINTER, 0, wrong ? 1 : 16);
    d.flush();
  }],
];

describe.each(Object.entries(IOMMUS))('%s', (_, iommu) => {
  test.each(DRIVERS)('%s: %s', (rule, _, driver) => {
    const [wrong, right] = [true, false].map((isWrong) => {
      const d = driverOf(iommu);
      driver(d, isWrong);
      return d.bench.rules;
    });
    expect(wrong).toEqual([rule]);
    expect(right).toEqual([]);
  });
});

test('an OMAP driver that reads the TLB and finds nothing need not flush it', () => {
  const { bench, write } = driverOf(IOMMUS['OMAP MMU']);
  write(POINTER, DATA + 2);
  write(POINTER, 0);
  expect(bench.entries()).toEqual([]);
  write(POINTER, DATA + 0x10_0002);
  expect(bench.rules).toEqual([]);
});
