import assert from 'node:assert/strict';
import { describe, expect, test } from 'vitest';
import { Random } from '../../../devices/core/random.js';
import { State } from '../../../devices/core/state.js';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { at, Bench, DATA, S1_RW, S2_RW, SID, SYNC } from '../../../iommu/smmuv3/tests/bench.js';
import { Workload } from '../../../iommu/smmuv3/tests/workload.js';
import { differences } from '../../snapshot/testing/copies.js';

/** Lets a bench and its restored copy go on alike, and returns what the copy's `rest` gave. */
function goOn(bench, rest) {
  const copy = bench.copy();
  expect(differences(bench.smmu, copy.smmu)).toEqual([]);
  const [original, restored] = [bench, copy].map((each) => {
    const events = [];
    each.board.trace.events.subscribe((event) => events.push(event));
    const result = rest(each);
    each.sanitizer.review('checkpoint');
    return { result, events, findings: each.sanitizer.findings, counters: each.smmu.counters() };
  });
  expect(restored).toEqual(original);
  return { result: restored.result, rules: restored.findings.map(({ rule }) => rule) };
}

describe.each(CACHE_MODES)('an SMMU with %s caches is restored', (mode) => {
  const start = () => new Bench({}, mode, true).start();

  test('with a stalled DMA, which a CMD_RESUME then retries', () => {
    const bench = start();
    const { tables, cd } = bench.stage1();
    bench.change(cd, at(1, 44));
    const slot = tables.slot(0x1000);
    expect(bench.dma(0x1000, { write: true })).toBe('stalled');
    const { result } = goOn(bench, (each) => {
      each.poke(slot, at(DATA) | S1_RW | 3n);
      each.run([at(SID, 32) | 0x1044n, each.events()[0][1] & 0xffffn]);
      return [each.settled, each.peek(DATA)];
    });
    expect(result).toEqual([['done'], 0x0403_0201n]);
  });

  test('with a command queue that waits half-way for a device', () => {
    const bench = start();
    bench.answer = 'unanswered';
    bench.submit([at(SID, 32) | 0x40n, 0n], SYNC, [0x30n, 0n]);
    const { result } = goOn(bench, (each) => {
      const before = each.commandError;
      each.board.clock.advance(2e7);
      return [before, each.commandError];
    });
    expect(result).toEqual([0, 3]);
  });

  test('with invalidations that no CMD_SYNC has followed', () => {
    const bench = start();
    const slot = bench.stage1().tables.map(0x1000, DATA, S1_RW);
    bench.dma(0x1000);
    bench.poke(slot, 0n);
    bench.submit([at(1, 48) | 0x12n, 0x1000n], [at(SID, 32) | 0x40n, 0n]);
    const { result, rules } = goOn(bench, (each) => {
      const before = each.dma(0x1000);
      each.sanitizer.review('checkpoint');
      each.run();
      return [before, each.dma(0x1000)];
    });
    expect([result, rules]).toEqual([[mode === 'lazy' ? DATA : 'abort', 'abort'], ['invalidation-not-synchronized']]);
  });

  test('with a nested entry whose stage 2 half is stale, and an open page request', () => {
    const bench = start();
    const { map, s2 } = bench.nested();
    map(0x1000, 0x2000, S1_RW);
    const slot = s2.map(0x2000, DATA, S2_RW);
    bench.dma(0x1000);
    bench.poke(slot, 0n);
    bench.run([at(1, 32) | 0x2an, 0x2000n]);
    bench.smmu.requestPage({ device: 'device', streamId: SID, pasid: -1, page: 1, read: true, last: true, group: 3 });
    const { result, rules } = goOn(bench, (each) => each.dma(0x1000));
    expect([result, rules.sort()]).toEqual([mode === 'off' ? 'abort' : DATA, ['stale-tlb', 'unanswered-request']]);
  });
});

test('a restored SMMU saves what the original does, after a table has gone from one stage to the other', () => {
  const bench = new Bench({}, 'faithful', true).start();
  const { tables } = bench.stage1();
  tables.map(0, DATA, S1_RW);
  bench.stage2(undefined, { sid: 1 }).tables.map(0, DATA, S2_RW);
  bench.stage2(tables, { sid: 2, vmid: 2 });
  for (const sid of [SID, 1]) bench.dma(0, { sid });
  const [original, restored] = [bench, bench.copy()].map((each) => (each.dma(0, { sid: 2 }), State.save(each)));
  assert.deepEqual(restored, original);
});

test('a snapshot of an SMMU after random work leaves out no field', () => {
  for (let seed = 1; seed <= 10; seed++) {
    const workload = new Workload(seed);
    const random = new Random(seed);
    for (let step = 0; step < 150; step++) workload.step(workload.bench, random);
    expect(differences(workload.bench.smmu, workload.bench.copy().smmu), `seed ${seed}`).toEqual([]);
  }
});
