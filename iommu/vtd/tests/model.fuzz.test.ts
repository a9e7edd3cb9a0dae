import { expect, test } from 'vitest';
import { InputError } from '../../../devices/core/errors.js';
import { Random } from '../../../devices/core/random.js';
import { State } from '../../../devices/core/state.js';
import { fuzz } from '../../../scripts/fuzzing.js';
import { checkExplanation, checkExtent, checkRoundTrip } from './oracles.js';
import { Workload } from './workload.js';

/** Every value in a stored state, as the place that holds it. */
function placesIn(record: object): [holder: object, key: string][] {
  return Object.entries(record).flatMap(([key, value]) =>
    typeof value === 'object' && !(value instanceof Uint8Array) ? [[record, key], ...placesIn(value)] : [[record, key]],
  );
}

function damage(record: object, random: Random): void {
  const [holder, key] = random.pick(placesIn(record));
  const old = holder[key];
  if (typeof old === 'number') holder[key] = random.pick([0, 1, old + 1, old * 2, 512, 2 ** 32, 2 ** 52]);
  else if (typeof old === 'boolean') holder[key] = !old;
  else if (typeof old === 'string')
    holder[key] = random.pick(['0x10', '0xffffffffffffffff', 'pasid', 'irte', 'SS-PTE']);
  else if (old instanceof Uint8Array) old[random.below(old.length)] ^= 1 << random.below(8);
  else holder[key] = Array.isArray(old) ? old.slice(1) : {};
}

/** Undefined if the damage is noticed. */
function damagedClone(driver: Workload, random: Random): Workload | undefined {
  const state = State.save(driver.bench);
  damage(state.unit, random);
  try {
    return driver.clone(state);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
  }
}

test('no registers, tables, descriptors, requests or stored state make the unit throw, hang or mislead', async () => {
  const reached = new Set<string>();
  await fuzz(12, (seed) => {
    const random = new Random(seed);
    const driver = Workload.boot(seed);
    const calm = random.pick([3, 8, 20]);
    const work = (each: Workload, steps = 40) => {
      for (let step = 1; step <= steps; step++) each[step % calm ? 'step' : 'misstep']();
    };
    driver.bench.board.trace.fault.events.subscribe(({ name }) => reached.add(name));
    driver.bench.board.trace.command.events.subscribe(({ name }) => reached.add(name));
    for (let round = 0; round < 8; round++) {
      work(driver, 20);
      checkExtent(driver.bench, driver.probe());
      for (let count = 0; count < 3; count++) checkExplanation(driver, driver.probe());
    }
    checkRoundTrip(driver, work);

    const damaged = damagedClone(driver, random);
    if (damaged) {
      reached.add('damaged');
      work(damaged);
      for (let count = 0; count < 6; count++) damaged.bench.unit.inspect().explain(damaged.probe());
      damaged.bench.sanitizer.review('checkpoint');
      State.save(damaged.bench);
    }

    driver.bench.unit.reset();
    expect(driver.bench.write(0x1000)).toBe(0x1000);
  });
  // Garbage that never got past the root entry would prove little.
  expect([...reached]).toEqual(expect.arrayContaining(['SFS.2', 'SSS.2', 'p_iotlb_inv_dsc', 'damaged']));
  expect(reached.size).toBeGreaterThan(30);
});
