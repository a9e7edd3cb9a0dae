import { expect, test } from 'vitest';
import { State } from '../../../devices/core/state.js';
import { CACHE_MODES } from '../../common/cache.js';
import { at, Bench, legacyFixture, range, scalableFixture, SID, word } from './bench.js';
import { checkRoundTrip } from './oracles.js';
import { Workload } from './workload.js';

test.each(CACHE_MODES)('with %s caches, a unit restored in mid-work goes on as the original', (mode) => {
  const rules = new Set<string>();
  const work = (driver: Workload) => range(1, 80).forEach((step) => (step % 10 ? driver.step() : driver.misstep()));
  for (const seed of range(1, Number(process.env.IOMMULAB_RUNS ?? 8))) {
    const driver = Workload.boot(seed, mode);
    work(driver);
    checkRoundTrip(driver, work);
    for (const { rule } of driver.bench.sanitizer.findings) rules.add(rule);
  }
  expect(rules.size).toBeGreaterThan(4);
});

test('a wait that a silent device holds up still times out after a restore', () => {
  const { bench } = scalableFixture('second');
  bench.deviceAnswer = 'unanswered';
  expect(bench.submit([word(3, at(SID, 32))])).toBe(false);
  const restored = bench.clone();
  restored.board.clock.step();
  expect([restored.board.clock.now, restored.read32(0x34), restored.read32(0xb4)]).toEqual([10e6, 0x40, SID]);
});

test('the table pointer that was taken is stored apart from its register', () => {
  const { bench, second } = legacyFixture({}, 'off');
  bench.map(second, 0, 0x5003);
  bench.write64(0x20, 0x7000);
  expect(bench.clone().read(0)).toBe(0x5000);
});

test('a head that could never meet the tail is refused', () => {
  const state = State.save(scalableFixture('second').bench);
  state.unit.registers.IQH = '0x10';
  expect(() => State.restore(new Bench(), state)).toThrow('IQH is not at a descriptor');
});

test("a finding about a register does not name the last DMA's device", () => {
  const { bench } = legacyFixture();
  bench.read(0);
  bench.write64(0x20, 1);
  expect(bench.sanitizer.findings).toMatchObject([{ rule: 'reserved-value', device: undefined }]);
});

test('the state is the same after a table has passed from one walk cache to the other', () => {
  const { bench, first, second } = scalableFixture('second');
  for (const [pasid, root] of [
    [1, first],
    [2, second],
  ]) {
    bench.put(bench.pasidEntry(pasid), 0x49, word(6, 1 << 23), root);
    bench.map(root, 0, 0x5007);
  }
  bench.read(0);
  bench.read(0, { pasid: 1 });
  const [original, restored] = [bench, bench.clone()].map((each) => (each.read(0, { pasid: 2 }), State.save(each)));
  expect(restored).toEqual(original);
});
