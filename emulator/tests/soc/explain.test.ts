import { describe, expect, test } from 'vitest';
import { DATA, flatten, M4uBench, NOWHERE, OmapBench, PROTECT, ROOT, TABLE } from './bench.js';

const IOVA = 0x8100_5000;
const decisive = ({ steps }) => flatten(steps).flatMap(({ name, decisive }) => (decisive ? `${name}.${decisive}` : []));
const verdict = (walk) => [walk.outcome.result, walk.outcome.fault ?? walk.outcome.physical, ...decisive(walk)];
const hex = (value: number) => `0x${value.toString(16)}`;

describe('M4U', () => {
  test("shows the way from the port to Linux's small page, with every field by name", () => {
    const bench = new M4uBench('mt8192', { devices: ['iommu-testdev,larb=5,port=3'] });
    bench.port(true, { region: 1 });
    bench.poke(bench.baseOf('smi0') + 0x220, 1 << 4);
    bench.level2(2 ** 32 + IOVA, DATA + 0xc42);
    const walk = bench.explain(IOVA + 0x10);
    expect(verdict(walk)).toEqual(['translated', hex(DATA + 0x10), 'level 2.Type']);
    expect(flatten(walk.steps)).toMatchObject([
      { name: 'larb5 NONSEC_CON3', note: expect.stringContaining('page 0x181005000') },
      { name: 'smi0 SMI_BUS_SEL', fields: { input2: 'MMU1' } },
      { name: 'CTRL', fields: { onFault: 'protect' } },
      { name: 'PT_BASE', fields: { table: hex(ROOT) } },
      { name: 'level 1', address: hex(ROOT + 4 * 0x1810), fields: { Type: 'table', Base: hex(TABLE) } },
      { name: 'level 2', address: hex(TABLE + 0x14), note: `index 0x5; a small page of 4 KiB at ${hex(DATA)}` },
    ]);
    const leaf = flatten(walk.steps)[5];
    expect(Object.keys(leaf.fields).join(' ')).toBe('Type B C PA33 PA34 TEX PA32 S nG Base');
    expect([leaf.reserved, walk.caches, walk.cachedOutcome]).toEqual([undefined, [], undefined]);
    expect(bench.space.label).toBe(`table ${hex(ROOT)}, 4 GiB from 0x100000000`);
    expect([0, 0x181005, 0x200000].map(bench.space.extentAt)).toEqual([
      { pages: 0x100000 },
      { pages: 1, target: DATA / 4096, read: true, write: true },
      { pages: Infinity },
    ]);
  });

  test.each([
    ['bypassed', hex(IOVA), 'larb0 MMU_EN.port0', (bench) => bench.port(false)],
    ['faulted', 'translation', 'level 1.Type', () => undefined],
    ['faulted', 'translation', 'level 2.Type', (bench) => bench.level2(IOVA, 0)],
    ['faulted', 'tableWalk', 'level 1.Base', (bench) => bench.level1(IOVA, NOWHERE + 1)],
    ['faulted', 'tableWalk', 'PT_BASE.table', (bench) => bench.set(0, NOWHERE)],
    ['faulted', 'tlbMiss', 'CTRL.noWalk', (bench) => bench.set(0x110, 0x52)],
    ['faulted', 'unclocked', 'gate m4u-clock.open', (bench) => bench.poke(bench.baseOf('m4u-clock'), 0)],
    ['faulted', 'unclocked', 'gate mm-power.open', (bench) => bench.poke(bench.baseOf('mm-power'), 0)],
  ])('%s (%s) by %s', (result, what, field, arrange) => {
    const bench = new M4uBench('mt8173');
    arrange(bench);
    expect(verdict(bench.explain(IOVA))).toEqual([result, what, field]);
  });

  test('4GB mode moves a leaf with bit 9, and refuses one without', () => {
    const bench = new M4uBench('mt8173', { set: { 'infracfg.fourGigabyteMode': true } });
    bench.set(0x114, 2 ** 31 + PROTECT / 2);
    bench.level1(IOVA, DATA + 0x202);
    expect(verdict(bench.explain(IOVA))).toEqual(['translated', hex(DATA + 0x5000), 'level 1.Type']);
    bench.level1(IOVA, DATA + 2);
    expect(verdict(bench.explain(IOVA))).toEqual(['faulted', 'invalidAddress', 'level 1.PA32']);
    expect(bench.explain(IOVA).steps.at(-1).note).toContain(`protect buffer at ${hex(PROTECT)}`);
  });

  test('shows a stale page, and a prefetched invalid descriptor that hides a new one', () => {
    const bench = new M4uBench('mt8173');
    bench.level2(IOVA, DATA + 2);
    bench.dma(IOVA, DATA);
    bench.level2(IOVA, 0);
    bench.level2(IOVA + 0x1000, DATA + 2);
    expect(bench.explain(IOVA)).toMatchObject({
      outcome: { fault: 'translation' },
      caches: [{ cache: 'mainTlb0', changes: [{ name: 'level 2', address: hex(TABLE + 0x14) }] }],
      cachedOutcome: { result: 'translated', physical: hex(DATA) },
    });
    expect(bench.explain(IOVA + 0x1000)).toMatchObject({
      outcome: { result: 'translated' },
      caches: [
        { cache: 'prefetchTlb', changes: [] },
        { holds: 'a descriptor that is invalid', changes: [{ address: hex(TABLE + 0x18) }] },
      ],
      cachedOutcome: { fault: 'translation' },
    });
  });
});

describe('OMAP MMU', () => {
  const twice = (bench) => [0, 1].map((slot) => bench.load(slot, IOVA + 6, DATA));
  test.each([
    ['bypassed', hex(IOVA), 'CNTL.MMUENABLE', (bench) => bench.set(0x44, 0)],
    ['bypassed', hex(IOVA), 'dsp1 DSP_SYS_MMU_CONFIG.MMU0_EN', (bench) => bench.poke(bench.baseOf('dsp1') + 0x18, 0)],
    ['translated', hex(DATA + 0x5000), 'level 1.Type', (bench) => bench.level1(IOVA, DATA + 0x40002, 16)],
    ['translated', hex(DATA), 'TLB slot 7.VATAG', (bench) => bench.load(7, IOVA + 6, DATA)],
    ['stalled', 'TRANSLATIONFAULT', 'level 2.Type', (bench) => bench.level2(IOVA, 0)],
    ['faulted', 'TRANSLATIONFAULT', 'level 1.Type', (bench) => bench.set(0x88, 1)],
    ['stalled', 'TABLEWALKFAULT', 'TTB.TTBADDRESS', (bench) => bench.set(0x4c, NOWHERE)],
    ['stalled', 'TLBMISS', 'CNTL.TWLENABLE', (bench) => bench.set(0x44, 2)],
    ['stalled', 'MULTIHITFAULT', 'TLB slot 1.VATAG', twice],
    ['faulted', 'unclocked', 'gate dsp1-clock.open', (bench) => bench.poke(bench.baseOf('dsp1-clock'), 0)],
  ])('%s (%s) by %s', (result, what, field, arrange) => {
    const bench = new OmapBench();
    arrange(bench);
    expect(verdict(bench.explain(IOVA))).toEqual([result, what, field]);
  });

  test('shows a locked entry, in the address map too, and a stale one that makes it a multiple hit', () => {
    const bench = new OmapBench();
    bench.load(0, IOVA + 0xe, DATA + 0x9000, 1);
    bench.level1(IOVA, DATA + 2);
    expect([0x81000, 0x81005, 0x81006].map(bench.space.extentAt)).toMatchObject([
      { pages: 5, target: DATA / 4096 },
      { pages: 1, target: DATA / 4096 + 9 },
      { pages: 250, target: DATA / 4096 + 6 },
    ]);
    bench.dma(0x8100_0000, DATA);
    bench.level1(IOVA, 0);
    expect(bench.explain(IOVA)).toMatchObject({
      outcome: { physical: hex(DATA + 0x9000) },
      caches: [
        { holds: `slot 0: 4 KiB at ${hex(DATA + 0x9000)}, loaded by software, locked, preserved`, changes: [] },
        { covers: '0x81000000 to 0x810fffff', changes: [{ name: 'level 1' }] },
      ],
      cachedOutcome: { fault: 'MULTIHITFAULT' },
    });
  });
});
