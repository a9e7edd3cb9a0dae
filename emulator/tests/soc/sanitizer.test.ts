/** Each driver is run twice: with one mistake, which must trip its rule, and without it, which must trip none. */
import { describe, expect, test } from 'vitest';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { DATA, M4uBench, OmapBench, ROOT, TABLE } from './bench.js';

const IOVA = 0x8100_0000;

function use(bench, ...offsets) {
  for (const at of offsets) bench.level2(IOVA + at, DATA + at + 2);
  for (const at of offsets) bench.dma(IOVA + at, DATA + at);
}

function check(create, modes, drivers) {
  test.each(drivers)('%s: %s', (rule, _, driver) => {
    for (const caches of modes) {
      const rules = [true, false].map((wrong) => {
        const bench = create({ caches });
        driver(bench, wrong);
        return bench.rules;
      });
      expect(rules[0], caches).toContain(rule);
      expect(rules[1], caches).toEqual([]);
    }
  });
}

const TABLE_MISTAKES = [
  [
    'contiguous-mismatch',
    'the copies of a large page differ',
    (bench, wrong) => {
      bench.level2(IOVA, DATA + 1, 16);
      if (wrong) bench.level2(IOVA + 0xf000, DATA + 0xf001);
      bench.dma(IOVA, DATA);
    },
  ],
  [
    'contiguous-mismatch',
    'a supersection is written once',
    (bench, wrong) => {
      bench.level1(IOVA, DATA + 0x40002, wrong ? 1 : 16);
      bench.dma(IOVA, DATA);
    },
  ],
  [
    'reserved-value',
    'a supersection is not aligned',
    (bench, wrong) => {
      bench.level1(IOVA, DATA + (wrong ? 0x140002 : 0x40002), 16);
      bench.dma(IOVA, DATA);
    },
  ],
  [
    'reserved-value',
    'a level 1 descriptor has type 3',
    (bench, wrong) => {
      bench.level1(IOVA, DATA + (wrong ? 3 : 2));
      bench.dma(IOVA, DATA);
    },
  ],
];

describe('M4U', () => {
  check((options) => new M4uBench('mt8192', options), CACHE_MODES, [
    ...TABLE_MISTAKES,
    [
      'stale-tlb',
      'no flush after an unmap',
      (bench, wrong) => {
        use(bench, 0);
        bench.level2(IOVA, 0);
        if (!wrong) bench.flushRange(IOVA);
      },
    ],
    [
      'stale-tlb',
      'no flush after a map beside a page in use',
      (bench, wrong) => {
        use(bench, 0);
        bench.level2(IOVA + 0x1000, DATA + 2);
        bench.dma(IOVA, DATA);
        if (!wrong) bench.flushRange(IOVA + 0x1000);
      },
    ],
    [
      'stale-tlb',
      'no flush at a resume, after one was left out',
      (bench, wrong) => {
        use(bench, 0);
        bench.poke(bench.baseOf('m4u-clock'), 0);
        bench.level2(IOVA, 0);
        bench.machine.checkpoint();
        bench.poke(bench.baseOf('m4u-clock'), 1);
        if (!wrong) bench.flushAll();
      },
    ],
    [
      'stale-walk-cache',
      'no flush after a table is taken out',
      (bench, wrong) => {
        use(bench, 0);
        bench.level2(IOVA, 0);
        bench.flushRange(IOVA);
        bench.dma(IOVA, DATA);
        bench.level1(IOVA, 0);
        if (!wrong) bench.flushRange(IOVA);
      },
    ],
    [
      'table-reused',
      'a table serves another range before its flush',
      (bench, wrong) => {
        use(bench, 0);
        bench.level1(IOVA, 0);
        if (!wrong) bench.flushRange(IOVA);
        bench.level1(0, TABLE + 1);
        bench.dma(0, DATA);
      },
    ],
    [
      'invalidation-out-of-order',
      'the flush comes before the change',
      (bench, wrong) => {
        use(bench, 0x3000);
        if (!wrong) bench.level2(IOVA + 0x3000, 0);
        bench.flushRange(IOVA + 0x3000);
        bench.level2(IOVA + 0x3000, 0);
      },
    ],
    [
      'invalidation-too-narrow',
      'END is the first page',
      (bench, wrong) => {
        use(bench, 0, 0x1000);
        bench.level2(IOVA, 0, 2);
        bench.flushRange(IOVA, wrong ? IOVA : IOVA + 0x1000);
      },
    ],
    ...[1, 2].map((select) => [
      'invalidation-too-narrow',
      `INV_SEL is ${select}`,
      (bench, wrong) => {
        use(bench, 0);
        bench.level2(IOVA, 0);
        bench.set(bench.select, wrong ? select : 3);
        bench.flushRange(IOVA);
      },
    ]),
    [
      'invalidation-not-synchronized',
      'CPE_DONE is cleared unread',
      (bench, wrong) => {
        bench.startRange(IOVA);
        bench.machine.clock.advance(1e5);
        if (!wrong) bench.get(0x12c);
        bench.set(0x12c, 0);
      },
    ],
    [
      'invalidation-not-synchronized',
      'CPE_DONE is left set',
      (bench, wrong) => {
        bench.startRange(IOVA);
        bench.machine.clock.advance(1e5);
        bench.get(0x12c);
        if (!wrong) bench.set(0x12c, 0);
        bench.flushRange(IOVA);
      },
    ],
    ...['m4u-clock', 'mm-power'].map((gate) => [
      'unclocked-access',
      `a flush while ${gate} is closed`,
      (bench, wrong) => {
        bench.poke(bench.baseOf(gate), Number(!wrong));
        bench.flushAll();
      },
    ]),
    [
      'unclocked-access',
      'a port is set up while its larb has no clock',
      (bench, wrong) => {
        bench.poke(bench.baseOf('smi-clock'), Number(!wrong));
        bench.port(true);
      },
    ],
    ...Object.entries({ PT_BASE: 0x000, CTRL: 0x110, IVRP_PADDR: 0x114 }).map(([name, offset]) => [
      'register-sequence',
      `${name} is not written`,
      (bench, wrong) => {
        if (wrong) bench.set(offset, 0);
        bench.dma(IOVA, DATA);
      },
    ]),
    ['reserved-value', 'the table is not aligned', (bench, wrong) => bench.set(0, ROOT + (wrong ? 0x1000 : 0x6a))],
    [
      'size-mismatch',
      "a leaf has Arm's permission bits",
      (bench, wrong) => {
        bench.level2(IOVA, DATA + (wrong ? 0x32 : 2));
        bench.dma(IOVA, DATA);
      },
    ],
  ]);

  check(
    (options) => new M4uBench('mt8173', options),
    ['faithful', 'hoard', 'lazy'],
    [
      [
        'stale-tlb',
        'no flush after a new PT_BASE',
        (bench, wrong) => {
          use(bench, 0);
          bench.set(0, ROOT + 0x4000);
          if (!wrong) bench.flushAll();
          bench.dma(IOVA + 0x1000, DATA);
        },
      ],
    ],
  );
});

describe('OMAP MMU', () => {
  check(
    (options) => new OmapBench(options),
    ['faithful', 'hoard', 'lazy'],
    [
      ...TABLE_MISTAKES,
      [
        'stale-tlb',
        'FLUSH_ENTRY with an old CAM',
        (bench, wrong) => {
          use(bench, 0);
          bench.level2(IOVA, 0);
          bench.flushEntry(wrong ? 0 : IOVA);
        },
      ],
      [
        'invalidation-too-narrow',
        'only the first of two pages is flushed',
        (bench, wrong) => {
          use(bench, 0, 0x1000);
          bench.level2(IOVA, 0, 2);
          for (const at of wrong ? [0] : [0, 0x1000]) bench.flushEntry(IOVA + at);
        },
      ],
      [
        'stale-tlb',
        'no flush after a new TTB',
        (bench, wrong) => {
          use(bench, 0);
          bench.set(0x88, 1);
          bench.set(0x4c, ROOT + 0x4000);
          if (!wrong) bench.set(0x60, 1);
          bench.dma(IOVA, DATA);
        },
      ],
      [
        'register-sequence',
        "the DSP's enable bit is clear",
        (bench, wrong) => {
          bench.poke(bench.baseOf('dsp1') + 0x18, wrong ? 0x10 : 0x01);
          use(bench, 0);
        },
      ],
      ['reserved-value', 'CNTL has a bit too many', (bench, wrong) => bench.set(0x44, wrong ? 7 : 6)],
      [
        'size-mismatch',
        'a page is loaded as a section',
        (bench, wrong) => bench.load(0, wrong ? 0x1004 : 0x1006, DATA),
      ],
      [
        'unanswered-request',
        'a page is mapped, and the fault not acknowledged',
        (bench, wrong) => {
          bench.dma(IOVA, DATA);
          bench.level1(IOVA, DATA + 2);
          if (!wrong) bench.set(0x18, 2);
        },
      ],
    ],
  );

  test('a driver need not flush what the TLB has evicted', () => {
    const bench = new OmapBench();
    use(bench, ...Array.from({ length: 100 }, (_, page) => page * 0x1000));
    bench.level2(IOVA, 0, 100);
    for (const [, cam] of bench.entries()) bench.flushEntry(cam);
    expect(bench.rules).toEqual([]);
  });
});
