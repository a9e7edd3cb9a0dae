import { expect, test } from 'vitest';
import { InputError } from '../../../devices/core/errors.js';
import { Random } from '../../../devices/core/random.js';
import { State } from '../../../devices/core/state.js';
import { fuzz } from '../../../scripts/fuzzing.js';
import { rangesOf, spacesOf } from '../../explain/address-map.js';
import { formatExplanation } from '../../explain/text.js';
import { DEVICE_TYPES } from '../../machine/registry.js';
import { machineFrom, recordsOf } from '../../snapshot/records.js';
import { encodeMessagePack } from '../../util/msgpack.js';
import { allRuns, inRandomMode, interrupted, pickMoment } from './moments.js';

const MUTANTS = 12;
const FOLLOWED_DEEDS = 60;
const NUMBERS = [
  0,
  1,
  -1,
  0.5,
  3,
  255,
  4096,
  65535,
  2 ** 20,
  2 ** 31,
  2 ** 32 - 1,
  2 ** 40,
  2 ** 52,
  2 ** 53 - 1,
  Infinity,
];
const ODD = [null, true, 'text', '__proto__', [], {}, NaN, new Uint8Array(3)];

function placesIn(holder, places = []) {
  for (const [key, value] of Object.entries(holder)) {
    places.push([holder, key]);
    if (typeof value === 'object' && value && !(value instanceof Uint8Array)) placesIn(value, places);
  }
  return places;
}

/** Mostly to a value of the same type, which gets past the first check. */
function mutate(places, random) {
  // Registers are most of the places, so a name is picked first.
  const [, name] = random.pick([...new Map(places.map((place) => [place[1], place])).values()]);
  const [holder, key] = random.pick(places.filter((place) => place[1] === name));
  const value = holder[key];
  const flipped = (bits) => BigInt(value) ^ (1n << BigInt(random.below(bits)));
  if (random.below(16) === 0) holder[key] = structuredClone(random.pick(ODD));
  else if (typeof value === 'boolean') holder[key] = !value;
  else if (typeof value === 'number')
    holder[key] =
      Number.isInteger(value) && random.below(2) ? Number(flipped(random.pick([4, 32]))) : random.pick(NUMBERS);
  else if (/^0x[\da-f]+$/.test(value)) holder[key] = `0x${flipped(64).toString(16)}`;
  else if (value instanceof Uint8Array) value[random.below(value.length)] ^= 1 << random.below(8);
  else if (Array.isArray(value) && random.below(2)) value.splice(random.below(value.length), 1);
  else if (Array.isArray(value)) value.push(structuredClone(random.pick(value) ?? 0));
  else if (random.below(2)) holder[key] = undefined;
  else {
    const [other, otherKey] = random.pick(places.filter(([each, at]) => typeof each[at] === typeof value));
    holder[key] = structuredClone(other[otherKey]);
  }
}

function unlessRefused(step) {
  try {
    return step();
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return undefined;
  }
}

function exercise(machine, deeds) {
  machine.trace.events.subscribe();
  for (const { id } of machine.describe().devices) {
    formatExplanation(machine.explain({ device: id, address: 0x10000 }));
    for (const space of spacesOf(machine, id, 2)) rangesOf(space, 2 ** 35, 4);
  }
  for (const deed of deeds) unlessRefused(() => deed(machine));
  machine.clock.advanceTo(machine.clock.now + 1e9, 2000);
  machine.checkpoint();
  unlessRefused(() => State.save(machine));
  machine.close();
}

test('a snapshot that has been tampered with is refused, or gives a machine that works', async () => {
  const runs = await allRuns();
  const tally = { refused: 0, restored: 0 };
  await fuzz(4, async (seed) => {
    const random = new Random(seed);
    const run = inRandomMode(random.pick(runs), random);
    let wait = await pickMoment(run, random);
    let state, recipe, ram;
    const deeds = [];
    await interrupted(run, (machine, deed) => {
      if (wait-- === 0) {
        const records = [...recordsOf(machine)];
        state = State.save(machine);
        recipe = JSON.parse(records[0].recipe);
        ram = records.filter((record) => record.ram).map((record) => ({ ...record, ram: record.ram.slice() }));
      }
      if (wait < 0 && deeds.length < FOLLOWED_DEEDS) deeds.push(deed);
    });
    for (let count = 0; count < MUTANTS; count++) {
      const mutant = structuredClone({ state, recipe });
      const places = placesIn(random.below(8) ? mutant.state : mutant.recipe);
      for (let left = 1 + random.below(3); left > 0; left--) mutate(places, random);
      const records = [{ recipe: JSON.stringify(mutant.recipe) }, { state: encodeMessagePack(mutant.state) }, ...ram];
      const machine = unlessRefused(() => machineFrom(records, DEVICE_TYPES, {}));
      tally[machine ? 'restored' : 'refused']++;
      if (machine) exercise(machine, deeds);
    }
  });
  expect(tally.restored).toBeGreaterThan(tally.refused / 5);
  expect(tally.refused).toBeGreaterThan(0);
});
