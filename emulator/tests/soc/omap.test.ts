import { describe, expect, test } from 'vitest';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { createMachine } from '../../machine/create.js';
import { Bench, DATA, NOWHERE, OmapBench } from './bench.js';

const IOVA = 0x8100_0000;
const SIZES = [
  { name: 'small page', level: 2, bits: 2, copies: 1, size: 0x1000, cam: 2 },
  { name: 'large page', level: 2, bits: 1, copies: 16, size: 0x10000, cam: 1 },
  { name: 'section', level: 1, bits: 2, copies: 1, size: 0x100000, cam: 0 },
  { name: 'supersection', level: 1, bits: 0x40002, copies: 16, size: 0x1000000, cam: 3 },
];

describe.each(SIZES)('a $name', ({ level, bits, copies, size, cam }) => {
  test.each(CACHE_MODES)('is walked into at most one slot, with %s caches', (caches) => {
    const bench = new OmapBench({ caches });
    bench[`level${level}`](IOVA, DATA + bits, copies);
    expect([bench.dma(IOVA + size - 8, DATA + size - 8), bench.dma(IOVA, DATA)]).toEqual(['ok', 'ok']);
    expect(bench.entries()).toEqual(caches === 'off' ? [] : [[0, IOVA + 4 + cam, DATA]]);

    bench[`level${level}`](IOVA, 0, copies);
    bench.flushEntry(IOVA + size - 0x1000);
    expect([bench.entries(), bench.rules, bench.dma(IOVA, DATA)]).toEqual([[], [], 'busy']);
  });

  test('can be loaded by software', () => {
    const bench = new OmapBench({ caches: 'off' });
    bench.set(0x44, 2);
    bench.load(9, IOVA + 4 + cam, DATA);
    expect([bench.dma(IOVA + size - 8, DATA + size - 8), bench.dma(IOVA + size, DATA)]).toEqual(['ok', 'busy']);
    expect(bench.entries()).toEqual([[9, IOVA + 4 + cam, DATA]]);
  });
});

describe('the TLB', () => {
  test('keeps locked slots from the walker, and preserved entries from GFLUSH', () => {
    const bench = new OmapBench();
    bench.load(0, 0x1000 + 0xe, DATA);
    bench.load(1, 0x2000 + 0x6, DATA, 2);
    for (let page = 0; page < 200; page++) {
      bench.level2(IOVA + page * 0x1000, DATA + 2);
      expect(bench.dma(IOVA + page * 0x1000, DATA)).toBe('ok');
    }
    expect(bench.entries()).toHaveLength(32);
    expect([bench.dma(0x1000, DATA), bench.dma(0x2000, DATA)]).toEqual(['ok', 'ok']);
    bench.set(0x60, 1);
    expect(bench.entries()).toEqual([[0, 0x100e, DATA]]);
    bench.flushEntry(0x1000);
    expect(bench.entries()).toEqual([]);
  });

  test('keeps a stale entry, but no invalid one and no table pointer', () => {
    const bench = new OmapBench();
    bench.set(0x88, 1);
    bench.level2(IOVA, DATA + 2);
    expect([bench.dma(IOVA, DATA), bench.dma(IOVA + 0x1000, DATA)]).toEqual(['ok', 'failed']);
    bench.level1(IOVA, DATA + 0x100002);
    expect([bench.dma(IOVA, DATA), bench.dma(IOVA + 0x1000, DATA + 0x101000)]).toEqual(['ok', 'ok']);
  });
});

describe('faults', () => {
  test('a translation fault stalls, comes again at each acknowledgement, and ends once the page is there', () => {
    const bench = new OmapBench();
    expect([bench.dma(IOVA + 0x124, DATA + 0x124), bench.get(0x18), bench.get(0x48)]).toEqual([
      'busy',
      2,
      IOVA + 0x124,
    ]);
    bench.set(0x18, 2);
    expect([bench.result(), bench.get(0x18), bench.interrupt]).toEqual(['busy', 2, true]);
    bench.set(0x1c, 0);
    bench.level1(IOVA, DATA + 2);
    expect([bench.result(), bench.interrupt]).toEqual(['busy', false]);
    bench.set(0x18, 2);
    expect([bench.result(), bench.get(0x18)]).toEqual(['ok', 0]);
  });

  test('a miss waits for a matching entry, whatever is acknowledged', () => {
    const bench = new OmapBench();
    bench.set(0x44, 2);
    expect([bench.dma(IOVA, DATA), bench.get(0x18), bench.interrupt]).toEqual(['busy', 1, false]);
    bench.set(0x18, 1);
    bench.load(0, 0x1006, DATA);
    expect([bench.result(), bench.get(0x18)]).toEqual(['busy', 0]);
    bench.load(1, IOVA + 6, DATA);
    expect(bench.result()).toBe('ok');
  });

  test('a second miss is reported once the first is answered', () => {
    const bench = new OmapBench({ devices: Array(2).fill('iommu-testdev,iommu=dsp1-mmu0') });
    bench.set(0x44, 2);
    bench.dma(IOVA, DATA);
    bench.dma(0x5000, DATA, { device: 1 });
    expect(bench.get(0x48)).toBe(IOVA);
    bench.set(0x18, 1);
    bench.load(0, IOVA + 6, DATA);
    expect([bench.result(0), bench.result(1), bench.get(0x18), bench.get(0x48)]).toEqual(['ok', 'busy', 1, 0x5000]);
  });

  test('a table that cannot be read is a table-walk fault, and type 3 a translation fault', () => {
    const statuses = [NOWHERE + 1, DATA + 3].map((word) => {
      const bench = new OmapBench();
      bench.level1(IOVA, word);
      return [bench.dma(IOVA, DATA), bench.get(0x18)];
    });
    expect(statuses).toEqual([
      ['busy', 8],
      ['busy', 2],
    ]);
  });

  test('a multi-hit ends when the entries are flushed', () => {
    const bench = new OmapBench();
    bench.level1(IOVA, DATA + 2);
    bench.load(3, IOVA + 4, DATA);
    bench.load(4, IOVA + 6, DATA);
    expect([bench.dma(IOVA, DATA), bench.get(0x18)]).toEqual(['busy', 0x10]);
    bench.flushEntry(IOVA);
    bench.set(0x18, 0x10);
    expect(bench.result()).toBe('ok');
  });

  test('with GPR bit 0, a fault is a bus error and still interrupts', () => {
    const bench = new OmapBench();
    bench.set(0x88, 1);
    expect([bench.dma(IOVA, DATA), bench.interrupt, bench.get(0x84)]).toEqual(['failed', true, 1]);
  });

  test.each([
    ['a soft reset', (bench) => bench.set(0x10, 2)],
    ['switching the MMU off', (bench) => bench.set(0x44, 0)],
    ['the abort bit', (bench) => bench.poke(bench.baseOf('dsp1') + 0x18, 0x111)],
    ["the DSP's reset", (bench) => bench.poke(bench.baseOf('dsp1-reset'), 0)],
  ])('%s ends a stall, and nothing is written', (_, end) => {
    const bench = new OmapBench();
    bench.dma(DATA, DATA);
    bench.poke(bench.baseOf('dsp1') + 0x18, 0x1011);
    expect(bench.result()).toBe('busy');
    end(bench);
    expect([bench.result(), bench.peek(DATA)]).toEqual(['failed', 0]);
  });
});

describe('gates', () => {
  test('a soft reset restores every register and empties the TLB', () => {
    const fresh = new Bench('dra7');
    const all = (bench) => Array.from({ length: 64 }, (_, index) => bench.get(4 * index));
    expect(Object.entries(all(fresh)).filter(([, value]) => value)).toEqual([
      ['0', 0x30],
      ['5', 1],
    ]);
    const bench = new OmapBench();
    bench.load(0, 0x100e, DATA);
    bench.set(0x10, 2);
    expect(all(bench)).toEqual(all(fresh));
  });

  test.each([0, 1])('MMU %i translates only with its bit in DSP_SYS_MMU_CONFIG and with CNTL', (instance) => {
    const bench = new OmapBench({ devices: [`iommu-testdev,iommu=dsp2-mmu${instance}`] });
    const config = Number(bench.facts.iommus[2 + instance].dspSystem) + 0x18;
    expect(bench.peek(config)).toBe(0x11);
    bench.level1(DATA, DATA + 0x100002);
    for (const bits of [0, 0x01, 0x10, 0x11]) {
      for (const control of [0, 4, 6]) {
        bench.poke(config, bits);
        bench.set(0x44, control);
        const translates = control === 6 && bits & (1 << (4 * instance));
        expect(bench.dma(DATA, translates ? DATA + 0x100000 : DATA)).toBe('ok');
      }
    }
  });

  test('the enable bits can start clear', () => {
    const bench = new Bench('dra7', { set: { 'dsp1.mmusEnabled': false } });
    expect(['dsp1', 'dsp2'].map((id) => bench.peek(bench.baseOf(id) + 0x18))).toEqual([0, 0x11]);
  });

  test.each([
    ['dsp1-clock', 6],
    ['dsp1-reset', 0],
  ])('the registers do not answer while %s is closed', (gate, control) => {
    const bench = new OmapBench();
    bench.poke(bench.baseOf(gate), 0);
    bench.set(0x44, 2);
    expect([bench.get(0), bench.peek(bench.baseOf('dsp1') + 0x18), bench.peek(bench.baseOf('dsp2-mmu0'))]).toEqual([
      0, 0, 0x30,
    ]);
    bench.poke(bench.baseOf(gate), 1);
    expect([bench.get(0x44), bench.rules]).toEqual([control, ['unclocked-access']]);
  });
});

describe('descriptions', () => {
  test('each device gets an MMU of its own, while there are any', () => {
    const { devices, iommus } = createMachine('dra7', { devices: Array(9).fill('iommu-testdev') }).describe();
    expect(devices.map(({ iommu }) => iommu)).toEqual([...iommus, iommus[0]].map(({ id }) => id));
    expect(iommus.map(({ instance }) => instance).slice(0, 5)).toEqual([0, 1, 0, 1, undefined]);
  });

  test.each([
    [{ 'dsp1-mmu1.instance': 0 }, 'dsp1-mmu1 and dsp1-mmu0 are both MMU 0 of dsp1'],
    [{ 'dsp1-mmu0.clock': 'l3-clock' }, 'set them on dsp1'],
    [{ 'dsp1-mmu0.companion': 'ipu3-mmu' }, 'has no "ipu3-mmu"'],
  ])('refuses %j', (set, message) => {
    expect(() => createMachine('dra7', { set })).toThrow(message);
  });
});
