/** `iommulab run`: a machine that other processes drive, over qtest, vfio-user and the monitor. */
import { resolve } from 'node:path';
import { type Command, InvalidArgumentError } from 'commander';
import { InputError } from '../../devices/core/errors.js';
import type { Machine } from '../machine/machine.js';
import type { Controls } from '../monitor/controls.js';
import type { QtestServer } from '../qtest/server.js';
import type { Assignment, Assignments } from '../vfio-user/assign.js';
import { addMachineOptions, machineOptions, type MachineFlags } from './machine-options.js';
import { addMonitorOptions, type MonitorFlags, startMonitor } from './monitor-options.js';
import { observers } from './observers.js';
import { EXIT, examples, printLine, printMessage } from './output.js';

interface RunFlags extends MachineFlags, MonitorFlags {
  readonly qtest?: string;
  readonly assign?: Assignment[];
}

/** Why a machine may have no host stack. */
const NO_HOST = {
  qtest: 'a qtest client plays the CPU, so no driver of ours touches the machine',
  restored: 'a snapshot holds the hardware alone, in a state that the host stack does not know',
};

function collectAssignment(text: string, earlier: Assignment[] = []): Assignment[] {
  const [, device, socket] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
  if (device === undefined) throw new InvalidArgumentError('Expected ID=SOCKET.');
  return [...earlier, { device, socket }];
}

export function addRunCommand(program: Command): void {
  const command = program
    .command('run')
    .description('run a machine for other processes to drive, until SIGINT or SIGTERM')
    .argument('<MACHINE>', 'a board, or the path of a machine file or a snapshot')
    .option('--qtest <SOCKET>', "let a client play the CPU, in QEMU's qtest protocol")
    .option('--assign <ID=SOCKET>', 'serve a device over vfio-user: by id, by address, or ID.vfN', collectAssignment)
    .addHelpText(
      'after',
      examples(
        'run smmuv3 --device iommu-testdev --qtest lab.sock',
        'run smmuv3 --device edu,id=edu --assign edu=edu.sock',
        'run vtd --device dma-engine,id=pf,numvfs=2 --assign pf.vf0=a.sock --assign pf.vf1=b.sock',
        'run smmuv3 --monitor 0',
      ),
    )
    .action(run);
  addMachineOptions(addMonitorOptions(command), 'warn');
}

async function run(name: string, flags: RunFlags): Promise<void> {
  const paths = [
    ...(flags.assign ?? []).map(({ socket }) => socket),
    ...(flags.qtest === undefined ? [] : [flags.qtest]),
  ];
  const seen = new Set<string>();
  const twice = paths.find((path) => seen.size === seen.add(resolve(path)).size);
  if (twice !== undefined) throw new InputError(`the socket ${twice} is named twice`);

  const { namesSnapshot } = await import('../machine/create.js');
  const { loadMachine } = await import('../snapshot/load.js');
  const { onExit, untilSignal } = await import('../util/cleanup.js');
  const restored = namesSnapshot(name);
  if (flags.assign && restored) throw new InputError(`--assign needs the host stack, and ${NO_HOST.restored}`);
  const machine = await loadMachine(name, machineOptions(flags));
  const observe = await observers(flags, { closeOnSignal: true });
  const closeMachine = onExit(() => machine.close());
  observe(machine);
  if (flags.sanitize === 'error') machine.sanitizer.events.subscribe(() => (process.exitCode = EXIT.failed));
  // Messages are a courtesy: the clients are served whether or not anyone still reads them.
  process.stderr.on('error', () => undefined);

  const { assign, qtest: qtestPath } = flags;
  const assigned =
    assign && (await (await import('../vfio-user/assign.js')).assignDevices(machine, assign, printMessage));
  const qtest = qtestPath === undefined ? undefined : await listenForQtest(qtestPath, machine, assigned);
  const controls = flags.monitor === undefined ? undefined : await controlsOf(machine, restored, assigned, qtest);
  if (flags.paused) await controls?.setPaused(true);
  // Last, so that whoever reads its address finds the machine there.
  const monitor = await startMonitor(flags);
  if (controls) monitor?.watch(machine.name, controls, flags.paused);
  const stopped = untilSignal();
  const keepAlive = setInterval(() => undefined, 2 ** 30);
  printLine('ready');
  await stopped;
  clearInterval(keepAlive);
  for (const server of [monitor, qtest, assigned]) server?.close();
  closeMachine();
}

async function listenForQtest(path: string, machine: Machine, assigned?: Assignments): Promise<QtestServer> {
  const { serveQtest } = await import('../qtest/server.js');
  const { pci } = machine.description;
  const ecam = pci && { base: pci.ecam, size: pci.buses * 2 ** 20 };
  return serveQtest(path, { board: machine, ecam, settle: assigned?.settle });
}

/** Where nothing else plays the CPU, the host stack does, so that there are groups and domains to see and change. */
async function controlsOf(
  machine: Machine,
  restored: boolean,
  assigned?: Assignments,
  qtest?: QtestServer,
): Promise<Controls> {
  const { Controls } = await import('../monitor/controls.js');
  if (qtest && !assigned) return new Controls(machine, { qtest }, NO_HOST.qtest);
  const { WallClock } = await import('../machine/wall-clock.js');
  const { Assignments } = await import('../vfio-user/assign.js');
  const { HostControls } = await import('../monitor/host-controls.js');
  if (restored) return new Controls(machine, { wallClock: new WallClock(machine.clock) }, NO_HOST.restored);
  return new HostControls(assigned ?? new Assignments(machine, printMessage), qtest);
}
