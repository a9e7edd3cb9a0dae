import { describe, expect, test } from 'vitest';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { createMachine } from '../../machine/create.js';
import { readSource } from '../../machine/file/file.js';
import { DATA, M4uBench, NOWHERE, PATTERN, PROTECT } from './bench.js';

const GiB = 2 ** 30;
const IOVA = 0x8100_0000;

function withRam(soc, size) {
  return { ...readSource(soc).data, ram: [{ base: GiB, size }] };
}

describe.each(['mt8173', 'mt8192'])('%s', (soc) => {
  test.each([
    ['small page', 2, 0xc42, 1, 0xff8],
    ['small page with bit 0 set', 2, 0xc43, 1, 0xff8],
    ['large page', 2, 0x1c01, 16, 0xfff8],
    ['section', 1, 0xb1002, 1, 0xffff8],
    ['supersection', 1, 0xf1002, 16, 0xfffff8],
  ])("translates Linux's %s in each cache mode", (_, level, bits, copies, last) => {
    for (const caches of CACHE_MODES) {
      const bench = new M4uBench(soc, { caches });
      bench[`level${level}`](IOVA, DATA + bits, copies);
      expect([bench.dma(IOVA + last, DATA + last), bench.dma(IOVA, DATA)]).toEqual(['ok', 'ok']);
      expect(bench.dma(IOVA + last + 8, DATA)).toBe('mismatch');
      expect(bench.rules).toEqual([]);
    }
  });

  test('writes through a descriptor that Arm would call read-only', () => {
    const bench = new M4uBench(soc);
    bench.level1(IOVA, DATA + 0x8c02);
    expect(bench.dma(IOVA, DATA)).toBe('ok');
  });

  test('resets to zero but for WR_LEN_CTRL, and keeps what Linux saves', () => {
    const machine = createMachine(soc);
    const base = Number(machine.describe().iommus[0].base);
    const set = Array.from({ length: 1024 }, (_, i) => 4 * i).filter((at) => machine.memory.read(base + at, 4));
    expect(set).toEqual([0x54]);
    expect(machine.memory.read(base + 0x54, 4) & ~0x200020).not.toBe(0);

    const bench = new M4uBench(soc);
    for (const offset of [0x48, 0x50, 0x54, 0x110, 0x114, 0x118]) {
      bench.set(offset, 0xdeadbeef);
      expect(bench.get(offset)).toBe(0xdeadbeef);
    }
    bench.set(0, 0x4400806a);
    expect(bench.get(0)).toBe(0x44008000);
  });

  test('translates each port or not, by its own bit', () => {
    const bench = new M4uBench(soc, { devices: ['iommu-testdev', 'iommu-testdev'] });
    bench.level1(DATA, DATA + 0x100002);
    bench.port(false, { device: 1 });
    expect([bench.dma(DATA, DATA + 0x100000), bench.dma(DATA, DATA, { device: 1 })]).toEqual(['ok', 'ok']);
  });

  test('records the first fault, and holds the interrupt until the clear', () => {
    const bench = new M4uBench(soc, { devices: ['iommu-testdev,larb=4,port=21'] });
    bench.level2(IOVA, 0);
    expect(bench.dma(IOVA + 0x5678, DATA)).toBe('mismatch');
    bench.dma(0x1000, DATA);
    const id = { mt8173: (4 << 7) | (21 << 2), mt8192: (2 << 9) | (21 << 2) }[soc];
    expect([0x134, 0x13c, 0x140, 0x150].map((at) => bench.get(at))).toEqual([5, IOVA + 0x5003, 0, id]);
    expect(bench.interrupt).toBe(true);
    bench.set(0x124, 0);
    expect(bench.interrupt).toBe(false);
    bench.set(0x124, 0x3fff);
    bench.clearFaults();
    expect([bench.interrupt, bench.get(0x134), bench.get(0x120)]).toEqual([false, 0, 0x6f]);

    bench.dma(0x1000, DATA);
    expect([bench.interrupt, bench.get(0x13c)]).toEqual([true, 0x1002]);
  });

  test('records a fault in the MMU that smi-common picks', () => {
    const bench = new M4uBench(soc, { devices: ['iommu-testdev,larb=1,port=2'] });
    bench.poke(bench.baseOf('smi0') + 0x220, 1 << 2);
    bench.dma(IOVA, DATA);
    const id = { mt8173: 0x88, mt8192: 0x208 }[soc];
    expect([0x134, 0x13c, 0x144, 0x154].map((at) => bench.get(at))).toEqual([5 << 7, 0, IOVA + 2, id]);
  });

  test('keeps a faulting page within the 128 bytes of the protect buffer', () => {
    const bench = new M4uBench(soc);
    bench.dma(IOVA, DATA, { length: 4096 });
    expect([-4, 0, 124, 128].map((at) => bench.peek(PROTECT + at))).toEqual([0, PATTERN, PATTERN, 0]);
  });

  test('reports a table that cannot be read', () => {
    const bench = new M4uBench(soc);
    bench.level1(IOVA, NOWHERE + 9);
    bench.dma(IOVA + 0x3000, DATA);
    expect([0x130, 0x138, 0x134].map((at) => bench.get(at))).toEqual([2, IOVA + 0x3001, 5]);
  });

  test('a range flush takes time, includes END, and leaves other pages', () => {
    const bench = new M4uBench(soc);
    const pages = [0, 0x1000, 0x2000, 0x3000];
    const reaches = () => pages.map((at) => bench.dma(IOVA + at, DATA + at));
    for (const at of pages) bench.level2(IOVA + at, DATA + at + 0xc42);
    reaches();
    for (const at of pages) bench.level2(IOVA + at, 0);
    bench.startRange(IOVA + 0x1000, IOVA + 0x2000);
    expect([bench.get(0x12c), ...reaches()]).toEqual([0, 'ok', 'ok', 'ok', 'ok']);
    bench.machine.clock.advance(1e5);
    expect([bench.get(0x12c), ...reaches()]).toEqual([1, 'ok', 'mismatch', 'mismatch', 'ok']);

    bench.set(0x12c, 0);
    bench.flushAll();
    expect(reaches()).not.toContain('ok');
    bench.machine.clock.advance(1e5);
    expect(bench.get(0x12c)).toBe(0);
  });

  test('a lazy TLB keeps its entries until CPE_DONE has been read', () => {
    const bench = new M4uBench(soc, { caches: 'lazy' });
    bench.level1(IOVA, DATA + 2);
    bench.dma(IOVA, DATA);
    bench.level1(IOVA, 0);
    bench.startRange(IOVA + 0x8000);
    bench.machine.clock.advance(1e5);
    expect([bench.dma(IOVA, DATA), bench.get(0x12c), bench.dma(IOVA, DATA)]).toEqual(['ok', 1, 'mismatch']);
  });

  test.each([0, 1, 2, 3])('INV_SEL = %i drops a translation only with both bits', (select) => {
    const bench = new M4uBench(soc);
    bench.level2(IOVA, DATA + 2);
    bench.dma(IOVA, DATA);
    bench.level2(IOVA, 0);
    bench.set(bench.select, select);
    bench.flushAll();
    expect(bench.dma(IOVA, DATA)).toBe(select === 3 ? 'mismatch' : 'ok');
  });

  test('prefetches eight descriptors of each level, invalid ones too', () => {
    const bench = new M4uBench(soc);
    bench.level2(IOVA, DATA + 2);
    bench.dma(IOVA, DATA);
    for (const page of [7, 8]) bench.level2(IOVA + page * 0x1000, DATA + 2);
    for (const section of [7, 8]) bench.level1(IOVA + section * 0x100000, DATA + 2);
    const reaches = () => [0x7000, 0x8000, 0x700000, 0x800000].map((at) => bench.dma(IOVA + at, DATA));
    expect(reaches()).toEqual(['mismatch', 'ok', 'mismatch', 'ok']);
    bench.flushRange(IOVA + 0x3000);
    expect(reaches()).toEqual(['ok', 'ok', 'ok', 'ok']);
  });

  test('CTRL can switch off the prefetch, and the walk', () => {
    const bench = new M4uBench(soc);
    bench.set(0x110, bench.get(0x110) | 1);
    for (const at of [0, 0x1000]) {
      bench.level2(IOVA + at, DATA + 2);
      expect(bench.dma(IOVA + at, DATA)).toBe('ok');
    }
    bench.set(0x110, bench.get(0x110) | 2);
    expect([bench.dma(IOVA, DATA), bench.dma(0, DATA), bench.get(0x134)]).toEqual(['ok', 'mismatch', 0x10]);
  });

  test('loses its registers and TLBs with its power', () => {
    const bench = new M4uBench(soc);
    bench.level1(IOVA, DATA + 2);
    bench.dma(IOVA, DATA);
    bench.dma(0, DATA);
    const power = bench.baseOf(bench.facts.iommus[0].properties.power);
    bench.poke(power, 0);
    bench.poke(power, 1);
    expect([bench.get(0), bench.get(0x134), bench.interrupt]).toEqual([0, 0, false]);
    expect(bench.machine.counters('m4u0')).toMatchObject({ 'mainTlb0.entries': 0, 'prefetchTlb.entries': 0 });
  });
});

describe('addresses past 32 bits', () => {
  test('mt8173 is in 4GB mode only with RAM above 4 GiB', () => {
    const modes = [3, 4].map((size) => {
      const bench = new M4uBench('mt8173', {}, withRam('mt8173', size * GiB));
      return bench.peek(bench.baseOf('infracfg') + 0xf00);
    });
    expect(modes).toEqual([0, 1 << 13]);
  });

  test('in 4GB mode, 5 to 8 GiB moves down, 4 to 5 GiB stays, and nothing lies below', () => {
    const bench = new M4uBench('mt8173', {}, withRam('mt8173', 4 * GiB));
    bench.set(0x114, 0x80000000 + PROTECT / 2);
    [0xf000_0202, 0x1000_0202, 0x4200_0002].forEach((word, index) => bench.level1(index << 20, word));
    expect([bench.dma(0, 0xf000_0000), bench.dma(0x100000, 0x1_1000_0000)]).toEqual(['ok', 'ok']);
    expect([bench.dma(0x200000, DATA), bench.get(0x134), bench.get(0x140)]).toEqual(['mismatch', 4, DATA]);
    expect([bench.peek(PROTECT), bench.rules]).toEqual([PATTERN, ['attribute-mismatch']]);
  });

  test('mt8173 ignores bits 4 and 5 of a leaf, and the upper half of an address', () => {
    const bench = new M4uBench('mt8173');
    bench.level2(IOVA, DATA + 0x32);
    expect(bench.dma(4 * GiB + IOVA, DATA)).toBe('ok');
  });

  test.each([
    [0x200, 1],
    [0x010, 2],
    [0x020, 4],
    [0x230, 7],
  ])('mt8192 takes the bits %i of a leaf as %i times 4 GiB', (bits, high) => {
    const bench = new M4uBench('mt8192', {}, withRam('mt8192', 31 * GiB));
    bench.level2(IOVA, DATA + bits + 2);
    bench.level1(0, DATA + bits + 0x40002, 16);
    expect([IOVA, 0].map((iova) => bench.dma(iova, high * 4 * GiB + DATA))).toEqual(['ok', 'ok']);
  });

  test('on mt8192 the larb supplies IOVA[33:32], which flushes and faults carry', () => {
    const bench = new M4uBench('mt8192', { devices: ['iommu-testdev,larb=17,port=1'] });
    bench.port(true, { region: 2 });
    bench.level1(8 * GiB + IOVA, DATA + 2);
    expect([bench.dma(IOVA, DATA), bench.dma(4 * GiB + IOVA, DATA)]).toEqual(['ok', 'ok']);
    bench.level1(8 * GiB + IOVA, 0);
    bench.flushRange(IOVA);
    expect(bench.dma(IOVA, DATA)).toBe('ok');
    bench.flushRange(IOVA + 2);
    expect([bench.dma(IOVA, DATA), bench.get(0x13c), bench.get(0x150)]).toEqual(['mismatch', IOVA + 0x402, 0xf84]);
  });
});

describe('descriptions', () => {
  test('devices fill the ports of one larb after the other', () => {
    const { devices, larbs } = createMachine('mt8173', { devices: Array(34).fill('iommu-testdev') }).describe();
    expect([0, 31, 33].map((index) => [devices[index].larb, devices[index].port])).toEqual([
      [0, 0],
      [0, 31],
      [1, 1],
    ]);
    expect(larbs[5]).toMatchObject({ index: 5, base: '0x21005000' });
  });

  test.each([
    [{ devices: ['iommu-testdev,larb=3'] }, 'm4u0 has no larb 3, only 0, 1, 2, 4'],
    [{ devices: ['dma-engine,larb=1,port=1', 'dma-engine,larb=1,port=1'] }, 'are both on port 1 of larb 1'],
    [{ set: { 'larb2.index': 3 } }, 'mt8192 has no larb 3'],
    [{ set: { 'larb2.index': 1 } }, 'larb2 and larb1 are both larb 1'],
    [{ set: { 'm4u0.soc': 'mt8173' } }, 'the M4U of mt8173 needs an infracfg'],
    [{ set: { 'm4u0.clock': 'smi0' } }, 'smi0 is a smi-common, which does not fit here'],
  ])('refuses %j', (options, message) => {
    expect(() => createMachine('mt8192', options)).toThrow(message);
  });
});
