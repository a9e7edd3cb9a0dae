import { describe, expect, test } from 'vitest';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { differences, restoredCopy } from '../../snapshot/testing/copies.js';
import { DATA, M4uBench, OmapBench } from './bench.js';

const IOVA = 0x8100_0000;

/** Lets a machine and its restored copy go on alike, and returns what the copy gave. */
function goOn(bench, work) {
  const machines = [bench.machine, restoredCopy(bench.machine)];
  expect(differences(machines[0], machines[1])).toEqual([]);
  const [original, restored] = machines.map((machine) => {
    const events = [];
    machine.trace.events.subscribe((event) => events.push(event));
    bench.machine = machine;
    return { result: work(), rules: bench.rules, findings: machine.sanitizer.findings, events };
  });
  expect(restored).toEqual(original);
  return restored;
}

describe.each(CACHE_MODES)('with %s caches', (caches) => {
  test('a stalled OMAP access goes on after a restore, beside a locked and a stale entry', () => {
    const bench = new OmapBench({ caches });
    bench.load(0, 0x100e, DATA, 1);
    bench.level2(IOVA, DATA + 2);
    bench.dma(IOVA, DATA);
    bench.level2(IOVA, 0);
    expect(bench.dma(IOVA + 0x1000, DATA + 0x1000)).toBe('busy');
    const { result, rules } = goOn(bench, () => {
      const held = [bench.result(), bench.interrupt, bench.get(0x48)];
      bench.level2(IOVA + 0x1000, DATA + 0x1002);
      bench.set(0x18, 2);
      return [...held, bench.result(), bench.interrupt, bench.dma(0x1000, DATA)];
    });
    expect(result).toEqual(['busy', true, IOVA + 0x1000, 'ok', false, 'ok']);
    expect(rules).toEqual(caches === 'off' ? [] : ['stale-tlb']);
  });

  test("an M4U's range flush ends after a restore, and what it missed is still found", () => {
    const bench = new M4uBench('mt8192', { caches });
    bench.level2(IOVA, DATA + 2, 2);
    for (const page of [0, 0x1000]) bench.dma(IOVA + page, DATA);
    bench.level2(IOVA, 0, 2);
    bench.startRange(IOVA);
    const { result, rules } = goOn(bench, () => {
      const early = bench.get(0x12c);
      bench.machine.clock.advance(2000);
      return [early, bench.get(0x12c), bench.dma(IOVA, DATA), bench.dma(IOVA + 0x1000, DATA)];
    });
    expect(result).toEqual([0, 1, 'mismatch', caches === 'off' ? 'mismatch' : 'ok']);
    expect(rules).toEqual(['invalidation-too-narrow']);
  });
});

test('a closed gate stays closed, and what it hides comes back', () => {
  const bench = new M4uBench('mt8173', { sanitize: 'off' });
  bench.level1(IOVA, DATA + 2);
  bench.poke(bench.baseOf('m4u-clock'), 0);
  const { result } = goOn(bench, () => {
    const stopped = bench.dma(IOVA, DATA);
    bench.poke(bench.baseOf('m4u-clock'), 1);
    return [stopped, bench.dma(IOVA, DATA)];
  });
  expect(result).toEqual(['failed', 'ok']);
});
