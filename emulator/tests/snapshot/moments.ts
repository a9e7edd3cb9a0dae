/** For tests: the bundled scenarios as a source of machines in the middle of real work. */
import type { Random } from '../../../devices/core/random.js';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import type { Machine } from '../../machine/machine.js';
import { findScenarios } from '../../scenarios/find.js';
import { planRuns, type Run } from '../../scenarios/plan.js';
import { runScenario } from '../../scenarios/run.js';

/** One thing that software does to a machine, which can be done to another too. */
export type Deed = (machine: Machine) => unknown;

type Methods = Record<string, (...args: unknown[]) => unknown>;

const ENTRANCES: [owner: (machine: Machine) => object | undefined, ...methods: string[]][] = [
  [({ memory }) => memory, 'read', 'write', 'read64', 'write64', 'readBytes', 'writeBytes'],
  [({ clock }) => clock, 'advanceTo'],
  [({ pci }) => pci, 'resetByFirmware'],
  [(machine) => machine, 'plug', 'unplug', 'inject', 'raisePciError', 'checkpoint'],
];

/** Every scenario on every board. */
export async function allRuns(): Promise<Run[]> {
  return planRuns(await findScenarios([]), 'all', { sanitize: 'error' });
}

export function inRandomMode(run: Run, random: Random): Run {
  return { ...run, options: { ...run.options, caches: run.options.caches ?? random.pick(CACHE_MODES) } };
}

/** Runs a scenario, and calls `before` each time that its software is about to enter the hardware. */
export async function interrupted(run: Run, before: (machine: Machine, deed: Deed) => void): Promise<void> {
  let failure: { error: unknown } | undefined;
  const { status, message } = await runScenario(run, (machine) => {
    let inside = false;
    for (const [ownerIn, ...names] of ENTRANCES) {
      const owner = ownerIn(machine) as Methods | undefined;
      if (!owner) continue;
      for (const name of names) {
        const method = owner[name].bind(owner);
        const value = (...args: unknown[]): unknown => {
          if (inside) return method(...args);
          inside = true;
          try {
            if (!failure) before(machine, (other) => (ownerIn(other) as Methods)[name](...args));
          } catch (error) {
            failure = { error };
          }
          try {
            return method(...args);
          } finally {
            inside = false;
          }
        };
        Object.defineProperty(owner, name, { value });
      }
    }
  });
  if (failure) throw failure.error;
  if (status === 'failed') throw new Error(`${run.scenario.name} failed: ${message}`);
}

/** The number of one of a run's deeds. Most of them are the boot's, so late ones are favoured. */
export async function pickMoment(run: Run, random: Random): Promise<number> {
  let count = 0;
  await interrupted(run, () => count++);
  return count - 1 - random.below(Math.min(count, 2 ** (3 + random.below(7))));
}
