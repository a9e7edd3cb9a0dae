import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { DATA, M4uBench, OmapBench, PROTECT, ROOT, TABLE } from './bench.js';

const word = fc.oneof(
  fc.nat(2 ** 32 - 1),
  fc.nat(15),
  fc.nat(31).map((position) => 2 ** position),
  // Tables that point to themselves, and leaves that lead to the tables or to the registers of the IOMMU or a master.
  fc
    .tuple(fc.constantFrom(0, ROOT, TABLE, DATA, PROTECT, 0x20205000, 0x20d01000, 0x25000000), fc.nat(0x3f), fc.nat(1))
    .map(([address, low, supersection]) => address + low + supersection * 0x40000),
);
const iova = fc.oneof(
  fc.nat(0x12000),
  fc.nat(20).map((section) => section * 2 ** 20),
  fc.maxSafeNat(),
);
const offset = fc.oneof(
  { arbitrary: fc.nat(0x56).map((index) => 4 * index), weight: 6 },
  fc.constantFrom(0, 0x18, 0x20, 0x54, 0x220, 0x380, 0xf00),
  fc.nat(0xfff),
);

/** Half of the accesses go to the IOMMU, and the rest to any block. */
function target(bench, index, at) {
  const { blocks, iommus } = bench.facts;
  const { base, size } = index % 2 ? iommus[0] : blocks[(index >> 1) % blocks.length];
  return Number(base) + (at % Number(size));
}

function step(run, ...values) {
  return fc.tuple(...values).map((given) => (bench) => run(bench, ...given));
}

const width = fc.constantFrom(4, 4, 4, 2, 1);
const steps = fc.oneof(
  {
    weight: 3,
    arbitrary: step(
      (bench, index, at, size, value) => bench.machine.memory.write(target(bench, index, at), size, value),
      ...[fc.nat(39), offset, width, word],
    ),
  },
  step(
    (bench, index, at, size) => bench.machine.memory.read(target(bench, index, at), size),
    fc.nat(39),
    offset,
    width,
  ),
  step((bench, index, value) => bench.poke(ROOT + 4 * index, value), fc.nat(20), word),
  step((bench, page, value, copies) => bench.level2(page << 12, value, copies), fc.nat(18), word, fc.nat(16)),
  {
    weight: 3,
    arbitrary: step(
      (bench, address, device, length) => bench.dma(address, DATA, { device, length }),
      ...[iova, fc.nat(1), fc.constantFrom(1, 8, 200, 5000)],
    ),
  },
  step((bench) => bench.machine.clock.advance(5000)),
  step((bench) => bench.machine.checkpoint()),
  // On an OMAP MMU, this frees the masters that faults have held.
  step((bench, control) => [0, control].map((value) => bench.set(0x44, value)), fc.constantFrom(6, 6, 2)),
);

const BOARDS = {
  mt8173: (options) => new M4uBench('mt8173', options),
  mt8192: (options) => new M4uBench('mt8192', options),
  dra7: (options) => new OmapBench(options),
};

test.each(Object.keys(BOARDS))('no garbage makes %s throw or hang, or outlasts a power cycle', (board) => {
  const iommu = board === 'dra7' ? 'dsp1-mmu0' : 'm4u0';
  const devices = Array(2).fill(`iommu-testdev,iommu=${iommu}`);
  const seen = { translations: 0, faults: 0, wipes: 0 };
  const dump = (bench) => Array.from({ length: 64 }, (_, index) => bench.get(4 * index));
  const powerCycle = (bench) => {
    const gates = bench.facts.blocks.filter(({ type }) => type === 'gate');
    for (const open of [0, 1]) for (const { base } of gates) bench.poke(Number(base), open);
    return bench;
  };
  const fresh = dump(powerCycle(BOARDS[board]({ devices })));

  fc.assert(
    fc.property(fc.constantFrom(...CACHE_MODES), fc.array(steps, { minLength: 60, maxLength: 120 }), (caches, all) => {
      const bench = BOARDS[board]({ devices, caches });
      bench.level2(0, DATA + 2, 8);
      for (const each of all) each(bench);
      for (const name in seen) seen[name] += bench.machine.counters(iommu)[name];
      bench.machine.clock.advance(1e6);
      powerCycle(bench);
      expect(dump(bench)).toEqual(fresh);
      expect([bench.interrupt, bench.dma(DATA, DATA)]).toEqual([false, 'ok']);
    }),
    { seed: 6, numRuns: 120 },
  );
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(20);
});
