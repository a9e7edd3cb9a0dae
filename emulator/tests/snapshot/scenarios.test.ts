import { expect, test } from 'vitest';
import { Random } from '../../../devices/core/random.js';
import { boardNames } from '../../machine/file/file.js';
import { differences, restoredCopy } from '../../snapshot/testing/copies.js';
import { allRuns, inRandomMode, interrupted, pickMoment } from './moments.js';

const SEED = Number(process.env.IOMMULAB_FUZZ_SEED ?? 1);
const RUNS_PER_BOARD = Number(process.env.RUNS ?? 12);
const FOLLOWED_DEEDS = 40;
const runs = await allRuns();

function record(machine) {
  const events = [];
  machine.trace.events.subscribe((event) => events.push(event));
  return events;
}

/** The host stack writes its tables straight into RAM. */
function copyRam(from, to) {
  for (const { base, ram } of to.memory.regions) {
    if (!ram) continue;
    for (const { bytes } of ram.contents()) bytes.fill(0);
    for (const { offset, bytes } of from.memory.find(base).ram.contents()) to.memory.writeBytes(base + offset, bytes);
  }
}

test.each(boardNames())(
  'on %s, a machine restored within a scenario is the same, and goes on the same',
  async (board) => {
    const random = new Random(SEED, board);
    const candidates = runs.filter(({ machineName }) => machineName === board);
    let compared = 0;
    for (let round = 0; round < RUNS_PER_BOARD; round++) {
      const run = inRandomMode(random.pick(candidates), random);
      const moment = await pickMoment(run, random);
      const place = `${run.scenario.name}, ${run.options.caches}, deed ${moment}`;
      let deeds = -moment;
      let copy, expected, actual;
      await interrupted(run, (machine, deed) => {
        if (deeds === 0) {
          copy = restoredCopy(machine);
          expect(differences(machine, copy), place).toEqual([]);
          [expected, actual] = [record(machine), record(copy)];
        }
        if (deeds++ < 0 || deeds > FOLLOWED_DEEDS) return;
        expect(actual, place).toEqual(expected);
        compared += expected.splice(0).length;
        actual.length = 0;
        copyRam(machine, copy);
        try {
          deed(copy);
        } catch (error) {
          if (error.name !== 'InputError') throw error;
        }
      });
      expect(copy, place).toBeDefined();
      await new Promise(setImmediate);
    }
    expect(compared).toBeGreaterThan(5 * RUNS_PER_BOARD);
  },
);
