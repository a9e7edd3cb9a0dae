import { expect, test } from 'vitest';
import { fuzz } from '../../../scripts/fuzzing.js';
import { OmapBench, ROOT } from './bench.js';
import { fuzzRound, someIova, someWord, withLittleRam } from './fuzzing.js';

const OMAP = {
  iommu: 'dsp1-mmu0',
  build: (options) => new OmapBench(options, withLittleRam('dra7')),
  setUp(bench) {
    bench.poke(bench.baseOf('dsp1') + 0x18, 0x11);
    bench.set(0x88, 0);
    bench.setUp();
  },
  moves: [
    (bench, random) => (random.below(4) ? bench.flushEntry(someIova(random) >>> 0) : bench.set(0x60, 1)),
    (bench, random) => {
      const cam = (someIova(random) & ~0xfff) | random.pick([6, 6, 0xe, 5, random.below(16)]);
      bench.load(random.below(32), cam >>> 0, someWord(random), random.pick([0, 2, 30]));
    },
    (bench, random) => bench.set(0x18, random.below(32)),
    // This frees the masters that faults have held.
    (bench, random) => [0, random.pick([6, 6, 6, 2])].map((value) => bench.set(0x44, value)),
    (bench, random) =>
      random.pick([
        () => bench.set(0x4c, random.pick([ROOT, ROOT + 0x4000, someWord(random)])),
        () => bench.set(0x88, random.below(2)),
        () => bench.poke(bench.baseOf('dsp1') + 0x18, random.pick([0x11, 0x11, 0x111, 0])),
        () => bench.poke(bench.baseOf('dsp1-clock'), random.below(2)),
        () => OMAP.setUp(bench),
      ])(),
  ],
};

test("the OMAP MMU's explanations, address maps and snapshots hold under garbage in its registers and tables", async () => {
  const seen = {};
  await fuzz(8, (seed) => fuzzRound(OMAP, seed, seen));
  const faults = ['TLBMISS', 'TRANSLATIONFAULT', 'TABLEWALKFAULT', 'MULTIHITFAULT', 'unclocked'];
  const others = ['translated', 'bypassed', 'stale', 'stale-tlb', 'savedWhileHeld', 'damageAccepted'];
  expect(Object.keys(seen)).toEqual(expect.arrayContaining([...faults, ...others]));
});
