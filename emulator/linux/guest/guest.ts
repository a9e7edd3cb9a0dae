/** One boot of Linux on a machine. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatSize, MiB } from '../../../devices/core/bits.js';
import { InputError, messageOf, MissingToolError } from '../../../devices/core/errors.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { LastAccesses } from '../../explain/incidents.js';
import type { Machine } from '../../machine/machine.js';
import type { KernelSymbols, LoadedModules } from '../symbols/index.js';
import { Agent, type Job } from './agent.js';
import { GuestConsole } from './console.js';
import type { Debugger } from './debugger.js';
import type { Cpio } from '../image/cpio.js';
import type { ExecutedCode } from '../cpu/executed-code.js';
import { findPlugin } from '../cpu/find-plugin.js';
import { SideJobs } from './side-jobs.js';
import { connectModels, type CpuSwitch, type Hardware } from './hardware.js';
import { Checkers } from '../verdict/checkers.js';
import type { KernelLog } from '../verdict/kernel-log.js';
import { OOPS, reportsOnConsole } from '../verdict/kernel-reports.js';
import { describeProblems, failure, type Problem } from '../verdict/problem.js';
import { Lab } from './lab.js';
import { FILES, Qemu } from './qemu.js';
import { nameStacks } from './stacks.js';
import { Stopwatch } from './stopwatch.js';
import type { Tool } from '../tools/index.js';

const TICK_MS = 100;
const DEFAULT_TIMEOUT_S = 900;
/** Init calls in twice a second, so a guest that is silent for this long has hung, however busy the host is. */
const SILENCE_S = 60;
/** How long a kernel that has panicked may pause in its report, if it does not go on to reset. */
const PANIC_REPORT_S = 2;
/** How long QEMU may take to exit after it has closed its sockets. */
const QEMU_EXIT_MS = 2000;
/** How long a job may take to die. */
const KILL_S = 20;
/** The kernel holds the archive and its unpacked copy at once, and needs room itself. */
const MAX_INITRAMFS_SHARE = 1 / 4;

export interface BootOptions {
  readonly qemu: Tool;
  readonly kernel: string;
  /** With them, findings name the code. Await the sanitizer's `settled` before judging any, also after `close`. */
  readonly symbols?: KernelSymbols;
  readonly archive: Cpio;
  readonly cpus: number;
  readonly el2?: boolean;
  readonly kernelArguments: readonly string[];
  /** Without it, the limit suits the kernel's checkers. */
  readonly timeoutS?: number;
  readonly gdb?: Debugger;
  /** The user's own. */
  readonly qemuArguments?: readonly string[];
  /** Whether to collect the guest's `executedCode`. */
  readonly coverage?: boolean;
  onConsole(text: string): void;
  onWarning(text: string): void;
}

/** The guest panicked, hung or ended. The message has the kernel's reports, or else the end of its console. */
export class GuestEnded extends Error {
  constructor(
    readonly problems: readonly Problem[],
    /** It powered off or reset of its own accord. */
    readonly orderly: boolean,
  ) {
    super(describeProblems(problems));
  }
}

/** Gives QEMU's own hardware, to run on in place of the machine's models. */
export type Peer = (folder: string) => Hardware;

function writeInitramfs(archive: Cpio, folder: string, ramSize: number): void {
  const initramfs = archive.toBuffer();
  if (initramfs.length > ramSize * MAX_INITRAMFS_SHARE) {
    const sizes = `${Math.ceil(initramfs.length / MiB)} MiB, over a quarter of its ${formatSize(ramSize)} of RAM`;
    throw new InputError(`The guest's files and modules take ${sizes}. Strip them, or give the machine more.`);
  }
  writeFileSync(join(folder, FILES.initramfs), initramfs);
}

/** An oops ends in a panic, which is then no problem of its own. */
function problemsOfEnd(cause: string, { panic, tail, current }: GuestConsole): Problem[] {
  const summary = panic === undefined ? cause : `the kernel panicked: ${panic}`;
  const reports = reportsOnConsole(current);
  const oops = panic?.includes('Fatal exception') ? reports.findLast(({ text }) => OOPS.test(text)) : undefined;
  if (oops) return reports.map((report) => (report === oops ? { ...oops, lead: summary } : report));
  return [failure(`${summary}\n${tail ? `The end of its console:\n${tail}` : 'Its console is empty.'}`), ...reports];
}

export class Guest {
  /** Whether it has panicked, hung or powered off. */
  hasEnded = false;
  /** Whether its end came with the kernel's reports. A console may be too quiet to show them. */
  reportedOnConsole = false;
  readonly stopwatch = new Stopwatch();
  readonly sideJobs = new SideJobs(this.stopwatch);
  /** What a failure is explained with. */
  readonly accesses: LastAccesses;
  /** From the boot on, if coverage was asked for and QEMU has loaded the plugin. */
  executedCode: ExecutedCode | undefined;
  private cpus: CpuSwitch | undefined;
  private console: GuestConsole | undefined;
  private clock: Hardware['clock'];
  private readonly lab: Lab;
  private readonly agent = new Agent((words) => this.lab.answer(words), this.sideJobs);
  private readonly releases: (() => void)[] = [];
  private readonly failure: Promise<never>;
  private fail: (error: unknown) => void = () => undefined;
  private end: (cause: string) => void = () => undefined;

  constructor(
    private readonly machine: Machine,
    private readonly peer?: Peer,
    readonly checkers = new Checkers(),
  ) {
    this.agent.log.onText = (text) => checkers.see(text);
    this.accesses = new LastAccesses(machine, { dma: false });
    this.lab = new Lab(machine, this.agent.log, this.accesses, peer === undefined);
    if (!peer) this.agent.log.follow(machine.trace.fault.events);
    this.failure = new Promise((_, reject) => (this.fail = reject));
    this.failure.catch(() => undefined);
  }

  get modules(): LoadedModules {
    return this.agent.modules;
  }

  get log(): KernelLog {
    return this.agent.log;
  }

  /** Stops or starts the CPUs, the machine's clock and our time-outs. Before the boot, it keeps them from starting. */
  async setPaused(paused: boolean): Promise<void> {
    this.stopwatch.setStopped(paused);
    await this.cpus?.(!paused);
  }

  /** What the console has shown so far is not held against the next test. */
  startTest(): void {
    this.console?.startAfresh();
  }

  /** How long a job may really take that would get so many seconds on a kernel without checkers. */
  allowance(seconds: number): number {
    return seconds * this.checkers.slowdown;
  }

  /** Brings the machine's clock up to the wall's, as each access by the guest does. */
  catchUp(): void {
    this.clock?.catchUp();
  }

  /** Starts the CPUs. Whether or not it succeeds, `close` must follow. */
  async boot(options: BootOptions): Promise<void> {
    const { machine, agent } = this;
    const { archive, cpus, el2, kernel, gdb, qemuArguments = [] } = options;
    const { serialPrefix, kernelArguments } = machine.platform.qemu;
    const atClose = (release: () => void): void => void this.releases.push(release);
    const { path: folder, remove } = temporaryFolder();
    atClose(remove);
    const context = {
      folder,
      cpus,
      el2,
      plugin: this.peer ? undefined : await findPlugin(options.qemu, options.onWarning),
      coverage: options.coverage,
      // The user's arguments may bring firmware that drives our hardware.
      skipBootCode: qemuArguments.length === 0,
      atClose,
      onError: this.fail,
      gdb: gdb && { ...gdb, onHalt: (halted: boolean) => this.stopwatch.setStopped(halted) },
      exchange: (message: Buffer) => agent.exchange(message),
    };
    if (options.coverage && context.plugin === undefined) {
      throw new MissingToolError('--coverage needs our plugin, and QEMU runs without it.');
    }
    const hardware = this.peer?.(folder) ?? (await connectModels(machine, context));
    this.clock = hardware.clock;
    this.executedCode = hardware.executedCode;
    if (options.symbols && hardware.ramFile !== undefined) {
      this.releases.unshift(nameStacks(machine, options.symbols, agent.modules, hardware.ramFile));
    }

    archive.file('/etc/iommulab/link', `${(hardware.control ?? 0).toString(16)} /dev/${serialPrefix}1\n`);
    archive.file('/etc/iommulab/machine.json', `${JSON.stringify(machine.describe(), null, 2)}\n`);
    writeInitramfs(archive, folder, hardware.ramSize);
    const guestConsole = new GuestConsole(join(folder, FILES.console), options.onConsole, (lines) =>
      this.checkers.see(lines),
    );
    this.console = guestConsole;
    atClose(() => guestConsole.close());

    const commandLine = [
      `console=${serialPrefix}0`,
      ...kernelArguments,
      ...hardware.kernelArguments,
      ...options.kernelArguments,
    ];
    const qemu = new Qemu({ ...hardware, tool: options.qemu, folder, cpus, kernel, commandLine, qemuArguments });
    atClose(qemu.kill);
    agent.listenOn(qemu.serialLink);
    void qemu.ended.then((cause) => {
      const refused = qemuArguments.length > 0 && cause?.startsWith('QEMU ended (status 1)') && !this.cpus;
      if (refused) this.fail(new InputError(`--qemu-arg: ${cause}`));
    });
    this.watch(qemu, guestConsole, () => (hardware.accesses?.() ?? 0) + agent.messages, options.timeoutS);
    // If this fails because QEMU has ended, `watch` reports it with QEMU's own words.
    hardware
      .prepare?.(qemu)
      .then((cpus) => {
        this.cpus = cpus;
        // It is for the debugger to start them.
        return gdb ? gdb.onWaiting() : cpus(!this.stopwatch.stopped);
      })
      .catch((error: unknown) => setTimeout(() => this.end(messageOf(error)), QEMU_EXIT_MS).unref());
  }

  /**
   * Runs a job, and gives its exit status, or `undefined` if it had to be killed after the `allowance` for `seconds`.
   * @throws GuestEnded
   */
  async run(job: Job, seconds?: number): Promise<number | undefined> {
    const timeoutS = seconds && this.allowance(seconds);
    let cancel: (() => void) | undefined;
    let killed = false;
    const kill = (): void => {
      killed = true;
      this.agent.killJob();
      const hung = `the guest hung: after ${timeoutS} s, the test could not be killed`;
      cancel = this.stopwatch.after(this.allowance(KILL_S), () => this.end(hung));
    };
    if (timeoutS !== undefined) cancel = this.stopwatch.after(timeoutS, kill);
    try {
      const status = await Promise.race([this.failure, this.agent.run(job)]);
      return killed ? undefined : status;
    } finally {
      cancel?.();
    }
  }

  /** The commands of `lab defer` since the last call, in the order in which to run them. */
  takeDeferred(): string[] {
    return this.lab.deferred.splice(0).reverse();
  }

  close(): void {
    this.end = () => undefined;
    this.sideJobs.close();
    for (const release of this.releases.splice(0).reverse()) release();
  }

  private watch(qemu: Qemu, guestConsole: GuestConsole, activity: () => number, givenS?: number): void {
    const start = this.stopwatch.now;
    const poweredOff = 'the guest powered off or reset';
    this.end = (cause) => {
      guestConsole.read();
      this.hasEnded = true;
      const orderly = cause === poweredOff && guestConsole.panic === undefined;
      const problems = problemsOfEnd(cause, guestConsole);
      this.reportedOnConsole = problems.some(({ kind }) => kind === 'report');
      this.fail(new GuestEnded(problems, orderly));
    };
    void qemu.ended.then((cause) => this.end(cause ?? poweredOff));

    // Silence is counted in ticks, so that a pause of our own is not held against the guest.
    let silentTicks = 0;
    let lastActivity = 0;
    const timer = setInterval(() => {
      if (this.stopwatch.stopped) return;
      const panicked = guestConsole.panic !== undefined;
      const active = guestConsole.read() || (!panicked && activity() !== lastActivity);
      lastActivity = activity();
      silentTicks = active ? 0 : silentTicks + 1;
      const silenceS = this.allowance(panicked ? PANIC_REPORT_S : SILENCE_S);
      const timeoutS = givenS ?? this.allowance(DEFAULT_TIMEOUT_S);
      if (silentTicks * TICK_MS > silenceS * 1e3) {
        this.end(`the guest hung: it has been silent for ${silenceS} s`);
      } else if (this.stopwatch.now > start + timeoutS * 1e3) {
        this.end(`the guest timed out after ${timeoutS} s: it has hung, or needs a longer --timeout`);
      }
    }, TICK_MS);
    this.releases.push(() => clearInterval(timer));
  }
}
