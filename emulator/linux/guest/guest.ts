/** One boot of Linux on a machine. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatSize, MiB } from '../../../devices/core/bits.js';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { LastAccesses } from '../../explain/incidents.js';
import type { Machine } from '../../machine/machine.js';
import { Agent, type Job } from './agent.js';
import { GuestConsole } from './console.js';
import type { Cpio } from '../image/cpio.js';
import { SideJobs } from './side-jobs.js';
import { connectModels, type CpuSwitch, type Hardware } from './hardware.js';
import type { KernelLog } from '../verdict/kernel-log.js';
import { Lab } from './lab.js';
import { FILES, Qemu } from './qemu.js';
import { Stopwatch } from './stopwatch.js';
import type { Tool } from '../tools/index.js';

const TICK_MS = 100;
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
  readonly archive: Cpio;
  readonly cpus: number;
  readonly el2?: boolean;
  readonly kernelArguments: readonly string[];
  readonly timeoutS: number;
  onConsole(text: string): void;
}

/** The guest panicked, hung or ended. The message closes with the end of its console. */
export class GuestEnded extends Error {
  constructor(
    message: string,
    /** It powered off or reset of its own accord. */
    readonly orderly: boolean,
  ) {
    super(message);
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

export class Guest {
  /** Whether it has panicked, hung or powered off. */
  hasEnded = false;
  readonly stopwatch = new Stopwatch();
  readonly sideJobs = new SideJobs(this.stopwatch);
  /** What a failure is explained with. */
  readonly accesses: LastAccesses;
  private cpus: CpuSwitch | undefined;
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
  ) {
    this.accesses = new LastAccesses(machine, { dma: false });
    this.lab = new Lab(machine, this.agent.log, this.accesses, peer === undefined);
    if (!peer) this.agent.log.follow(machine.trace.fault.events);
    this.failure = new Promise((_, reject) => (this.fail = reject));
    this.failure.catch(() => undefined);
  }

  get log(): KernelLog {
    return this.agent.log;
  }

  /** Stops or starts the CPUs, the machine's clock and our time-outs. Before the boot, it keeps them from starting. */
  async setPaused(paused: boolean): Promise<void> {
    this.stopwatch.setStopped(paused);
    await this.cpus?.(!paused);
  }

  /** Brings the machine's clock up to the wall's, as each access by the guest does. */
  catchUp(): void {
    this.clock?.catchUp();
  }

  /** Starts the CPUs. Whether or not it succeeds, `close` must follow. */
  async boot(options: BootOptions): Promise<void> {
    const { machine, agent } = this;
    const { archive, cpus, el2, kernel } = options;
    const { serialPrefix, kernelArguments } = machine.platform.qemu;
    const atClose = (release: () => void): void => void this.releases.push(release);
    const { path: folder, remove } = temporaryFolder();
    atClose(remove);
    const context = {
      folder,
      cpus,
      el2,
      atClose,
      onError: this.fail,
      exchange: (message: Buffer) => agent.exchange(message),
    };
    const hardware = this.peer?.(folder) ?? (await connectModels(machine, context));
    this.clock = hardware.clock;

    archive.file('/etc/iommulab/link', `${(hardware.control ?? 0).toString(16)} /dev/${serialPrefix}1\n`);
    archive.file('/etc/iommulab/machine.json', `${JSON.stringify(machine.describe(), null, 2)}\n`);
    writeInitramfs(archive, folder, hardware.ramSize);
    const guestConsole = new GuestConsole(join(folder, FILES.console), options.onConsole);
    atClose(() => guestConsole.close());

    const commandLine = [
      `console=${serialPrefix}0`,
      ...kernelArguments,
      ...hardware.kernelArguments,
      ...options.kernelArguments,
    ];
    const qemu = new Qemu({ ...hardware, tool: options.qemu, folder, cpus, kernel, commandLine });
    atClose(qemu.kill);
    agent.listenOn(qemu.serialLink);
    this.watch(qemu, guestConsole, () => (hardware.accesses?.() ?? 0) + agent.messages, options.timeoutS);
    // If this fails because QEMU has ended, `watch` reports it with QEMU's own words.
    hardware
      .prepare?.(qemu)
      .then((cpus) => (this.cpus = cpus)(!this.stopwatch.stopped))
      .catch((error: unknown) => setTimeout(() => this.end(messageOf(error)), QEMU_EXIT_MS).unref());
  }

  /**
   * Runs a job, and gives its exit status, or `undefined` if it had to be killed.
   * @throws GuestEnded
   */
  async run(job: Job, timeoutS?: number): Promise<number | undefined> {
    let cancel: (() => void) | undefined;
    let killed = false;
    const kill = (): void => {
      killed = true;
      this.agent.killJob();
      const hung = `the guest hung: after ${timeoutS} s, the test could not be killed`;
      cancel = this.stopwatch.after(KILL_S, () => this.end(hung));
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

  private watch(qemu: Qemu, guestConsole: GuestConsole, activity: () => number, timeoutS: number): void {
    const deadline = this.stopwatch.now + timeoutS * 1e3;
    const poweredOff = 'the guest powered off or reset';
    this.end = (cause) => {
      guestConsole.read();
      const { panic, tail } = guestConsole;
      const summary = panic === undefined ? cause : `the kernel panicked: ${panic}`;
      const message = `${summary}\n${tail ? `The end of its console:\n${tail}` : 'Its console is empty.'}`;
      this.hasEnded = true;
      this.fail(new GuestEnded(message, summary === poweredOff));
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
      if (silentTicks * TICK_MS > (panicked ? PANIC_REPORT_S : SILENCE_S) * 1e3) {
        this.end(`the guest hung: it has been silent for ${SILENCE_S} s`);
      } else if (this.stopwatch.now > deadline) {
        this.end(`the guest timed out after ${timeoutS} s: it has hung, or needs a longer --timeout`);
      }
    }, TICK_MS);
    this.releases.push(() => clearInterval(timer));
  }
}
