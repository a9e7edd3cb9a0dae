import { expect, test } from 'vitest';
import { fuzz } from '../../../scripts/fuzzing.js';
import { M4uBench, ROOT } from './bench.js';
import { fuzzRound, someIova, someWord, withLittleRam } from './fuzzing.js';

const M4U = {
  iommu: 'm4u0',
  build(options, random) {
    const soc = random.pick(['mt8173', 'mt8192']);
    return new M4uBench(soc, options, withLittleRam(soc));
  },
  setUp(bench) {
    if (bench.soc === 'mt8173') bench.poke(bench.baseOf('infracfg') + 0xf00, 0);
    bench.setUp();
  },
  moves: [
    (bench, random) => (random.below(3) ? bench.flushRange(someIova(random) >>> 0) : bench.flushAll()),
    (bench, random) => bench.startRange(random.below(0x14000), someIova(random) >>> 0),
    (bench, random) => (random.below(2) ? bench.clearFaults() : bench.get(0x12c)),
    (bench, random) => random.below(3) === 0 && M4U.setUp(bench),
    (bench, random) => bench.port(random.below(8) > 0, { region: random.pick([0, 0, 0, 0, 0, 1]) }),
    (bench, random) =>
      random.pick([
        () => bench.set(0x000, random.pick([ROOT + 0x4000, someWord(random)])),
        () => bench.set(0x110, bench.get(0x110) ^ random.below(4)),
        () => bench.set(bench.select, random.below(4)),
        () => bench.poke(bench.baseOf('smi0') + 0x220, random.below(4)),
        () => bench.soc === 'mt8173' && bench.poke(bench.baseOf('infracfg') + 0xf00, 0x2000),
        () => bench.poke(bench.baseOf('m4u-clock'), random.below(2)),
        () => undefined,
      ])(),
  ],
};

test("the M4U's explanations, address maps and snapshots hold under garbage in its registers and tables", async () => {
  const seen = {};
  await fuzz(8, (seed) => fuzzRound(M4U, seed, seen));
  const outcomes = [
    'translated',
    'bypassed',
    'stale',
    'translation',
    'tableWalk',
    'invalidAddress',
    'tlbMiss',
    'unclocked',
  ];
  expect(Object.keys(seen)).toEqual(expect.arrayContaining([...outcomes, 'stale-tlb', 'damageAccepted']));
});
