/**
 * Decides which scenario runs on which machine. Each candidate board is built once with the user's options, to learn
 * its IOMMUs and features; one that refuses the options drops out. A scenario then gets the first candidate that has
 * what it needs, or with `--machine all` every such one, unless it brings a machine of its own. The runs are ordered by
 * machine.
 */
import { dirname, resolve } from 'node:path';
import { InputError } from '../../devices/core/errors.js';
import { nearest } from '../../devices/core/suggest.js';
import { Host } from '../host/host.js';
import { refuseSnapshot, type MachineOptions, type MachineSpec } from '../machine/create.js';
import { UnknownIdError } from '../machine/file/description.js';
import { boardNames } from '../machine/file/file.js';
import { loadMachine } from '../snapshot/load.js';
import { isFile } from '../util/files.js';
import type { FoundScenario } from './find.js';

export interface Run {
  readonly scenario: FoundScenario;
  readonly machine: MachineSpec;
  readonly machineName: string;
  readonly options: MachineOptions;
  /** The user has chosen the machine or changed it, so it may not take what a bundled scenario asks for. */
  readonly mayNotFit: boolean;
}

/** What a machine has to offer, under the user's options. */
interface Candidate {
  readonly machine: string;
  readonly name: string;
  readonly iommuTypes: readonly string[];
  readonly features: ReadonlySet<string>;
}

const FIRST_BOARD = 'smmuv3';

/**
 * Unless the user chooses, a scenario runs on the first board that suits it.
 * @param chosen The `--machine` option: a board, a machine file, or `all`.
 */
export async function planRuns(
  scenarios: FoundScenario[],
  chosen: string | undefined,
  options: MachineOptions,
): Promise<Run[]> {
  const single = chosen !== undefined && chosen !== 'all';
  if (single) refuseSnapshot(chosen);
  const others = boardNames().filter((name) => name !== FIRST_BOARD);
  const enough = (found: Candidate[]): boolean =>
    chosen === undefined && scenarios.every((scenario) => found.some((candidate) => suits(scenario, candidate)));
  const candidates = await examineAll(single ? [chosen] : [FIRST_BOARD, ...others], options, enough);
  const changed = single || options.devices !== undefined || options.set !== undefined;

  const runs = scenarios.flatMap((scenario): Run[] => {
    const { machine: own, devices, set, caches, suppress = [] } = scenario.options;
    const run = {
      scenario,
      options: {
        ...options,
        devices: devices ?? options.devices,
        set: { ...options.set, ...set },
        caches: caches ?? options.caches,
        suppress: [...(options.suppress ?? []), ...suppress],
      },
      mayNotFit: changed && scenario.bundled,
    };
    if (own !== undefined) {
      const path = typeof own === 'string' && !boardNames().includes(own) && resolve(dirname(scenario.file), own);
      // A bare word that names no file is a mistyped board.
      const machine = path && (/[./]/.test(own) || isFile(path)) ? path : own;
      const machineName = typeof own === 'string' ? own : String(own.name);
      // A machine of its own is a variation on the boards with that kind of IOMMU.
      const selected =
        !single || own === chosen || (typeof own !== 'string' && isAbout(scenario, candidates[0], false));
      return selected ? [{ ...run, machine, machineName }] : [];
    }
    const suited = candidates.filter((candidate) => suits(scenario, candidate));
    if (suited.length === 0 && !scenario.bundled) {
      const wants = [scenario.options.iommu ?? [], scenario.options.needs ?? []].flat();
      const known = candidates.flatMap(({ iommuTypes, features }) => [...iommuTypes, ...features]);
      const [meant] = wants.flatMap((want) => (known.includes(want) || single ? [] : (nearest(want, known) ?? [])));
      const cause = single ? `${chosen} lacks` : `no board has${meant ? `; did you mean ${meant}?` : ''}`;
      throw new InputError(`${scenario.file}: "${scenario.name}" needs ${wants.join(', ')}, which ${cause}`);
    }
    return suited
      .slice(0, chosen === 'all' ? undefined : 1)
      .map(({ machine, name }) => ({ ...run, machine, machineName: name }));
  });
  const names = [...new Set([...candidates.map(({ name }) => name), ...runs.map((run) => run.machineName)])];
  return runs.toSorted((a, b) => names.indexOf(a.machineName) - names.indexOf(b.machineName));
}

/** A bundled scenario does not ask which IOMMU its device is behind, so all must be of its types. */
function isAbout(
  { options: { iommu }, bundled }: FoundScenario,
  { iommuTypes }: Candidate,
  otherwise: boolean,
): boolean {
  if (iommu === undefined) return otherwise;
  const fitting = iommuTypes.filter((type) => [iommu].flat().includes(type));
  return fitting.length > 0 && (!bundled || fitting.length === iommuTypes.length);
}

function suits(scenario: FoundScenario, candidate: Candidate): boolean {
  return (
    isAbout(scenario, candidate, true) && (scenario.options.needs ?? []).every((need) => candidate.features.has(need))
  );
}

/** An option such as `--set smmu0.stage2=false` fits only some boards, and so selects them. */
async function examineAll(
  machines: string[],
  options: MachineOptions,
  enough: (found: Candidate[]) => boolean,
): Promise<Candidate[]> {
  const candidates: Candidate[] = [];
  const refusals: InputError[] = [];
  for (const machine of machines) {
    try {
      candidates.push(await examine(machine, options));
      if (enough(candidates)) break;
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      refusals.push(error);
    }
  }
  if (candidates.length === 0) throw refusals.find((error) => !(error instanceof UnknownIdError)) ?? refusals[0];
  return candidates;
}

/** The names that a scenario's `needs` may have. */
export function featuresOf({ features, machine }: Host): Set<string> {
  return new Set([...features, ...(machine.pci ? ['pci'] : [])]);
}

async function examine(spec: string, options: MachineOptions): Promise<Candidate> {
  const machine = await loadMachine(spec, options);
  try {
    const features = featuresOf(new Host(machine));
    return {
      machine: spec,
      name: machine.name,
      iommuTypes: machine.describe().iommus.map(({ type }) => type),
      features,
    };
  } finally {
    machine.close();
  }
}
