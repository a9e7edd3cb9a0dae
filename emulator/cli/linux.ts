/** `iommulab linux`: boots Linux on a machine, and runs guest tests, a script or a shell. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { Boot, Variant } from '../linux/boots.js';
import type { Debugger } from '../linux/guest/debugger.js';
import type { GuestTest } from '../linux/image/guest-test.js';
import type { GuestKernel, KernelOptions } from '../linux/kernel/choose.js';
import type { Work } from '../linux/run.js';
import type { Machine } from '../machine/machine.js';
import { addKernelOptions } from './kernel-options.js';
import { addMachineOptions, collect, type MachineFlags, machineOptions, wholeNumber } from './machine-options.js';
import { addMonitorOptions, type MonitorFlags, startMonitor } from './monitor-options.js';
import { findingWriter, traceFile } from './observers.js';
import { examples, printJson, printLine, printMessage } from './output.js';
import { addReportOptions, Report, type ReportFlags } from './report.js';
import { suiteOf } from './result-text.js';
import { addShardOption, type ShardFlags } from './shard.js';

const DEFAULT_GDB_PORT = '1234';
/** As many as a GICv2 can serve. */
const MAX_CPUS = 8;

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
  readonly coverage?: string;
  readonly known?: string[];
  readonly gdb?: number;
  readonly qemuArg?: string[];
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
    .argument('<MACHINE>', 'a board or a machine file');
  addKernelOptions(command)
    .option('--append <ARGS>', 'more kernel arguments', collect)
    .option(
      '--load <MODULE>',
      'load a module or a .ko file; parameters may follow, as in "nvme poll_queues=1"',
      collect,
    )
    .option('--cpus <N>', 'how many CPUs; 1 unless given', wholeNumber(1, MAX_CPUS))
    .option('--known <FILE>', 'more known faults, beside the bundled list', collect)
    .addOption(
      new Option('--gdb [PORT]', 'wait for a debugger on this port of 127.0.0.1; 0 for any free one')
        .preset(DEFAULT_GDB_PORT)
        .argParser(wholeNumber(0, 65535)),
    )
    .option('--qemu-arg <ARG>', 'pass one argument on to QEMU', collect)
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
      "the longest that one boot may last; 900 unless given, more with the kernel's checkers, no limit for --shell",
      seconds,
    )
    .option('--coverage <FILE>', "write which lines of the IOMMU and VFIO drivers ran, in lcov's format")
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

function list(machine: string, shares: readonly Boot[], { json }: LinuxFlags): void {
  const tests = shares.flatMap(({ boot, tests }) => tests.map(({ name }) => ({ name, machine, variant: boot?.name })));
  if (json) printJson({ tests });
  else for (const test of tests) printLine(`${suiteOf(test)}: ${test.name}`);
}

async function debuggerFor(kernel: GuestKernel, { gdb }: LinuxFlags): Promise<Debugger | undefined> {
  if (gdb === undefined) return undefined;
  const { attachCommand, freePort } = await import('../linux/guest/debugger.js');
  const port = await freePort(gdb);
  const command = attachCommand(kernel, port);
  return {
    port,
    onWaiting: () => printMessage(`waiting for a debugger. Attach with this, and then "continue":\n  ${command}`),
  };
}

async function linux(spec: string, flags: LinuxFlags): Promise<void> {
  const { refuseSnapshot } = await import('../machine/create.js');
  const { loadMachine } = await import('../snapshot/load.js');
  const { chooseKernel } = await import('../linux/kernel/choose.js');
  const { resolveLoads } = await import('../linux/kernel/load.js');
  const { chooseVariants, runBoots } = await import('../linux/boots.js');
  const { readKnownFaults } = await import('../linux/verdict/known-faults.js');
  const { nothingTested } = await import('../linux/verdict/skips.js');
  const { testsOfBoot } = await import('../linux/image/guest-test.js');
  const { shareOf } = await import('../linux/shards.js');
  refuseSnapshot(spec);
  const options = { ...machineOptions(flags), forGuestTests: flags.run === undefined && !flags.shell };
  const base = await loadMachine(spec, options);
  const work = await workFor(base, flags).finally(() => base.close());
  const variants = chooseVariants(base, flags.variant, flags.thorough === true);
  const selected = work.kind === 'tests' ? work.tests : [];
  const testsOf = (variant: Variant | undefined): readonly GuestTest[] =>
    flags.test ? selected : testsOfBoot(selected, variant === variants[0], variant?.without);
  const shares = shareOf(variants, testsOf, flags.shard);
  const known = readKnownFaults(flags.known);
  if (flags.list) return list(base.name, shares, flags);

  const quiet = work.kind !== 'tests';
  const report = new Report(flags, quiet);
  const onFinding = findingWriter(flags);
  const trace = flags.trace === undefined ? undefined : await traceFile(flags.trace, true);
  const monitor = await startMonitor(flags);
  const kernel = await chooseKernel(base.platform.cpu, flags);
  const covered =
    flags.coverage === undefined
      ? undefined
      : await (await import('./coverage.js')).coverageFile(flags.coverage, kernel, base);
  const unmatched = await runBoots(shares, {
    machine: spec,
    machineOptions: options,
    kernel,
    work,
    known,
    coverage: covered?.coverage,
    load: await resolveLoads(kernel, flags.load ?? []),
    add: flags.add ?? [],
    append: flags.append ?? [],
    cpus: flags.cpus,
    timeoutS: flags.timeout ?? (flags.shell ? Infinity : undefined),
    gdb: await debuggerFor(kernel, flags),
    qemuArguments: flags.qemuArg,
    failFast: flags.failFast,
    async onMachine(machine, variant) {
      const label = suiteOf({ machine: machine.name, variant: variant?.name });
      trace?.(machine, label);
      if (variant && quiet) printMessage(`variant: ${variant.name}`);
      // A trace holds the guest's groups and drivers too.
      if (!monitor && !trace) return undefined;
      return (await import('../monitor/linux-controls.js')).guestMonitor(monitor, label, flags.paused);
    },
    onConsole: (text) => flags.console && process.stderr.write(text),
    onWarning: printMessage,
    onResult(result) {
      report.add(result);
      if (quiet) for (const text of [result.message, result.explanation]) if (text) printMessage(text);
    },
    onFinding,
    onFindings: (findings) => report.addFindings(findings),
    onKnown: (each) => report.addKnown(each),
    onNote: (text) => report.addNote(text),
  });
  report.addUnmatched(unmatched);
  report.coverage = covered?.finish();
  const hasNamedTests = flags.test !== undefined && shares.some(({ tests }) => tests.length > 0);
  const failure = hasNamedTests ? nothingTested(base.name, [...report.tests, ...report.known]) : undefined;
  if (failure && !report.failed) report.add(failure);
  monitor?.close();
  process.exitCode = report.finish();
}
