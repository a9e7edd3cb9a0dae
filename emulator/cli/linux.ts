/** `iommulab linux`: boots Linux on a machine, and runs guest tests, a script or a shell. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { InputError } from '../../devices/core/errors.js';
import { nearest } from '../../devices/core/suggest.js';
import type { GuestTest } from '../linux/image/guest-test.js';
import type { KernelOptions } from '../linux/kernel/choose.js';
import type { GuestMonitor, Work } from '../linux/run.js';
import type { Share } from '../linux/shards.js';
import type { Description } from '../machine/file/description.js';
import type { Machine } from '../machine/machine.js';
import type { Monitor } from '../monitor/server.js';
import { addMachineOptions, collect, type MachineFlags, machineOptions, wholeNumber } from './machine-options.js';
import { addMonitorOptions, type MonitorFlags, startMonitor } from './monitor-options.js';
import { observers } from './observers.js';
import { examples, printable, printJson, printLine } from './output.js';
import { addReportOptions, Report, type ReportFlags, suiteOf } from './report.js';
import { addShardOption, type ShardFlags } from './shard.js';

const DEFAULT_TIMEOUT_S = 900;
/** As many as a GICv2 can serve. */
const MAX_CPUS = 8;

type Variant = Description['linux']['variants'][number];

interface LinuxFlags extends MachineFlags, MonitorFlags, ReportFlags, ShardFlags, KernelOptions {
  readonly append?: string[];
  readonly load?: string[];
  readonly add?: string[];
  readonly test?: string[];
  readonly list?: boolean;
  readonly run?: string;
  readonly shell?: boolean;
  readonly thorough?: boolean;
  readonly variant?: string[];
  readonly failFast?: boolean;
  readonly timeout?: number;
  readonly cpus?: number;
  readonly console?: boolean;
}

function seconds(text: string): number {
  if (Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Expected a number of seconds above 0.');
}

export function addLinuxCommand(program: Command): void {
  const exclusive = (flags: string, description: string, ...others: string[]): Option =>
    new Option(flags, description).conflicts(others);
  const command = program
    .command('linux')
    .description('boot Linux on a machine and run the guest tests, a script or a shell')
    .argument('<MACHINE>', 'a board or a machine file')
    .optionsGroup('Kernel options:')
    .option('--kernel <IMAGE>', "the kernel to boot; Debian's unless given")
    .option('--modules <DIR>', 'its lib/modules/VERSION folder')
    .option('--kernel-build <DIR>', 'its build tree, which also gives the image and modules unless they are named')
    .addOption(
      exclusive('--test-kernel <NAME>', "boot a small kernel built from Debian's source", 'kernel', 'kernelBuild'),
    )
    .option('--append <ARGS>', 'more kernel arguments', collect)
    .option(
      '--load <MODULE>',
      'load a module or a .ko file; parameters may follow, as in "nvme poll_queues=1"',
      collect,
    )
    .option('--cpus <N>', 'how many CPUs; 1 unless given', wholeNumber(1, MAX_CPUS))
    .optionsGroup('Options:')
    .option(
      '--test <PATTERN or FILE>',
      'run only the guest tests with this in their name or path, or your own',
      collect,
    )
    .option('--list', 'list the guest tests without running them')
    .addOption(exclusive('--run <SCRIPT>', 'run a shell script in place of the tests', 'test', 'list', 'shell'))
    .addOption(exclusive('--shell', 'open a shell in the guest', 'test', 'list', 'thorough', 'json', 'junit', 'shard'))
    .option('--add <FILE>', "put a file or folder in the guest's working folder", collect)
    .option('--thorough', "boot once for each of the machine's hardware variants")
    .option('--variant <NAME>', 'boot only this one of those variants', collect)
    .option('--fail-fast', 'stop at the first failure or finding')
    .option(
      '--timeout <S>',
      `the longest that one boot may last; ${DEFAULT_TIMEOUT_S} unless given, no limit for --shell`,
      seconds,
    )
    .option('--console', "copy the guest's console to standard error")
    .addHelpText(
      'after',
      examples(
        'linux smmuv3',
        'linux vtd --kernel-build ~/linux --thorough',
        'linux smmuv3 --thorough --shard 2/4 --junit results.xml',
        'linux smmuv3 --device nvme --load nvme --run script.sh',
      ),
    )
    .action(linux);
  addShardOption(command);
  addMachineOptions(addReportOptions(addMonitorOptions(command)), 'error');
}

function warn(text: string): void {
  process.stderr.write(`iommulab: ${printable(text)}\n`);
}

async function workFor(machine: Machine, flags: LinuxFlags): Promise<Work> {
  if (flags.shell) return { kind: 'shell' };
  if (flags.run !== undefined) {
    const { readUserFile } = await import('../linux/image/initramfs.js');
    const stdout = flags.json ? process.stderr : process.stdout;
    return {
      kind: 'script',
      path: flags.run,
      contents: readUserFile('--run', flags.run),
      onOutput: (bytes, stream) => (stream === 'stdout' ? stdout : process.stderr).write(bytes),
    };
  }
  const { selectGuestTests } = await import('../linux/image/guest-test.js');
  const thorough = flags.thorough ?? flags.variant !== undefined;
  const tests = selectGuestTests({ wanted: flags.test ?? [], thorough, machine: machine.describe() });
  return { kind: 'tests', tests };
}

/** One for each boot. */
function variantsFor({ name, description }: Machine, flags: LinuxFlags): (Variant | undefined)[] {
  const { variants } = description.linux;
  if (!flags.variant) return flags.thorough && variants.length > 0 ? variants : [undefined];
  return flags.variant.map((wanted) => {
    const variant = variants.find((each) => each.name === wanted);
    if (variant) return variant;
    const names = variants.map((each) => `"${each.name}"`).join(', ');
    const meant = nearest(
      wanted,
      variants.map((each) => each.name),
    );
    const hint = meant === undefined ? `${names && `, only ${names}`}.` : `; did you mean "${meant}"?`;
    throw new InputError(`--variant: ${name} has no variant "${wanted}"${hint}`);
  });
}

/** A trace holds the guest's groups and drivers too. */
async function watcherFor(
  monitor: Monitor | undefined,
  label: string,
  { paused, trace }: LinuxFlags,
): Promise<GuestMonitor | undefined> {
  if (!monitor && trace === undefined) return undefined;
  const { guestMonitor } = await import('../monitor/linux-controls.js');
  return guestMonitor(monitor, label, paused);
}

function list(machine: string, shares: readonly Share<Variant | undefined, GuestTest>[], { json }: LinuxFlags): void {
  const tests = shares.flatMap(({ boot, tests }) => tests.map(({ name }) => ({ name, machine, variant: boot?.name })));
  if (json) printJson({ tests });
  else for (const test of tests) printLine(`${suiteOf(test)}: ${test.name}`);
}

async function linux(spec: string, flags: LinuxFlags): Promise<void> {
  const { refuseSnapshot } = await import('../machine/create.js');
  const { loadMachine } = await import('../snapshot/load.js');
  const { chooseKernel } = await import('../linux/kernel/choose.js');
  const { resolveLoads } = await import('../linux/kernel/load.js');
  const { BOOT_TEST, runOnMachine } = await import('../linux/run.js');
  const { testsOfBoot } = await import('../linux/image/guest-test.js');
  const { shareOf } = await import('../linux/shards.js');
  refuseSnapshot(spec);
  const options = { ...machineOptions(flags), forGuestTests: flags.run === undefined && !flags.shell };
  const base = await loadMachine(spec, options);
  const work = await workFor(base, flags).finally(() => base.close());
  const variants = variantsFor(base, flags);
  const selected = work.kind === 'tests' ? work.tests : [];
  const testsOf = (variant: Variant | undefined): readonly GuestTest[] =>
    flags.test ? selected : testsOfBoot(selected, variant === variants[0], variant?.without);
  const shares = shareOf(variants, testsOf, flags.shard);
  if (flags.list) return list(base.name, shares, flags);

  const quiet = work.kind !== 'tests';
  const report = new Report(flags, quiet);
  const observe = await observers(flags, { closeOnSignal: true });
  const monitor = await startMonitor(flags);
  const kernel = await chooseKernel(base.platform.cpu, flags);
  const load = await resolveLoads(kernel, flags.load ?? []);
  for (const { boot: variant, tests, reportsBoot } of shares) {
    // What the user asked for holds in every variant.
    const set = { ...variant?.set, ...flags.set };
    const machine = await loadMachine(spec, { ...options, set, caches: flags.caches ?? variant?.caches });
    const label = suiteOf({ machine: machine.name, variant: variant?.name });
    observe(machine, label);
    let failed = false;
    const shouldStop = (): boolean => flags.failFast === true && (failed || machine.sanitizer.failed);
    if (variant && quiet) warn(`variant: ${variant.name}`);
    await runOnMachine(machine, {
      kernel,
      work: work.kind === 'tests' ? { ...work, tests } : work,
      load,
      add: flags.add ?? [],
      append: [variant?.append ?? '', ...(flags.append ?? [])],
      cpus: flags.cpus ?? variant?.cpus ?? 1,
      el2: variant?.el2,
      timeoutS: flags.timeout ?? (flags.shell ? Infinity : DEFAULT_TIMEOUT_S),
      monitor: await watcherFor(monitor, label, flags),
      shouldStop,
      onConsole: (text) => flags.console && process.stderr.write(text),
      onWarning: warn,
      onResult: (result) => {
        for (const finding of machine.sanitizer.findings)
          Object.assign(finding, { test: result.name, variant: variant?.name, ...finding });
        if (!reportsBoot && result.name === BOOT_TEST && result.status === 'passed') return;
        report.add({ machine: machine.name, variant: variant?.name, ...result });
        failed ||= result.status === 'failed';
        if (quiet) for (const text of [result.message, result.explanation]) if (text) warn(text);
      },
    }).finally(() => machine.close());
    report.addFindings(machine.sanitizer.findings);
    if (shouldStop()) break;
  }
  monitor?.close();
  process.exitCode = report.finish();
}
