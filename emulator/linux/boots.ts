/** Boots Linux on each variant of a machine in turn, and tells the known faults among the results from the new ones. */
import { GiB } from '../../devices/core/bits.js';
import { InputError } from '../../devices/core/errors.js';
import { nearest } from '../../devices/core/suggest.js';
import type { MachineOptions } from '../machine/create.js';
import type { Description } from '../machine/file/description.js';
import type { Machine } from '../machine/machine.js';
import { loadMachine } from '../snapshot/load.js';
import type { FaultSummary } from '../util/test-result.js';
import type { GuestTest } from './image/guest-test.js';
import { type GuestMonitor, type RunOptions, runOnMachine } from './run.js';
import type { Share } from './shards.js';
import { summaryOf, Tally } from './verdict/judge.js';
import type { KnownFault } from './verdict/known-faults.js';
import { BOOT_TEST } from './verdict/names.js';
import { type VerdictListener, Verdicts } from './verdict/verdicts.js';

/** KASAN's shadow, red zones and quarantine take much of the RAM. Each platform has room for this much. */
const MAX_RAM_FOR_KASAN = GiB;

export type Variant = Description['linux']['variants'][number];
/** A variant, or the machine as it is, and the tests to run on it. */
export type Boot = Share<Variant | undefined, GuestTest>;

type Passed =
  'kernel' | 'work' | 'load' | 'add' | 'coverage' | 'timeoutS' | 'gdb' | 'qemuArguments' | 'onConsole' | 'onWarning';

/** `machineOptions`, `append` and `cpus` hold in every variant, whatever it says itself. */
export interface BootsOptions extends Pick<RunOptions, Passed>, VerdictListener {
  /** A board or a machine file. */
  readonly machine: string;
  readonly machineOptions: MachineOptions;
  readonly append: readonly string[];
  readonly cpus?: number;
  readonly known: readonly KnownFault[];
  /** Stops after the first test with a failure or a finding that is not known. */
  readonly failFast?: boolean;
  /** Called before each boot. */
  onMachine?(machine: Machine, variant: Variant | undefined): Promise<GuestMonitor | undefined>;
}

/** Those that are named; else all with `thorough`; else the machine as it is. */
export function chooseVariants(
  { name, description }: Machine,
  wanted: readonly string[] | undefined,
  thorough: boolean,
): (Variant | undefined)[] {
  const { variants } = description.linux;
  if (!wanted) return thorough && variants.length > 0 ? variants : [undefined];
  const names = variants.map((each) => each.name);
  return wanted.map((each) => {
    if (names.includes(each)) return variants[names.indexOf(each)];
    const all = names.map((other) => `"${other}"`).join(', ');
    const meant = nearest(each, names);
    const hint = meant === undefined ? `${all && `, only ${all}`}.` : `; did you mean "${meant}"?`;
    throw new InputError(`--variant: ${name} has no variant "${each}"${hint}`);
  });
}

/** Returns what is left to do in another boot, or `stop` if the run is to end. */
async function runBoot(boot: Boot, options: BootsOptions, tally: Tally): Promise<Boot | 'stop' | undefined> {
  const { boot: variant, tests, reportsBoot } = boot;
  const { machineOptions, work } = options;
  const machine = await loadMachine(options.machine, {
    ...machineOptions,
    set: { ...variant?.set, ...machineOptions.set },
    caches: machineOptions.caches ?? variant?.caches,
    doubleRamUpTo: options.kernel.checkers.includes('kasan') ? MAX_RAM_FOR_KASAN : undefined,
  });
  const verdicts = new Verdicts(machine, variant?.name, options.known, tally, {
    ...options,
    onResult: (result) => {
      if (reportsBoot || result.name !== BOOT_TEST || result.status !== 'passed') options.onResult(result);
    },
  });
  const shouldStop = (): boolean => options.failFast === true && verdicts.failed;
  try {
    const left = await runOnMachine(machine, {
      ...options,
      work: work.kind === 'tests' ? { ...work, tests } : work,
      append: [variant?.append ?? '', ...options.append],
      cpus: options.cpus ?? variant?.cpus ?? 1,
      el2: variant?.el2,
      monitor: await options.onMachine?.(machine, variant),
      shouldStop,
      needsNewBoot: () => verdicts.needsNewBoot,
      onKernel: (kernel) => verdicts.setKernel(kernel),
      onResult: (result) => verdicts.add(result),
    });
    verdicts.finish();
    if (shouldStop()) return 'stop';
    return left.length > 0 ? { boot: variant, tests: left, reportsBoot: false } : undefined;
  } finally {
    machine.close();
  }
}

/** Returns the known faults that should have shown, and did not. */
export async function runBoots(boots: readonly Boot[], options: BootsOptions): Promise<FaultSummary[]> {
  const tally = new Tally();
  const waiting = [...boots];
  for (let boot = waiting.shift(); boot; boot = waiting.shift()) {
    const next = await runBoot(boot, options, tally);
    if (next === 'stop') break;
    if (next) waiting.unshift(next);
  }
  return tally.unmatched.map(summaryOf);
}
