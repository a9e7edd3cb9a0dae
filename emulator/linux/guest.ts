/** One boot of Linux on a machine. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { alignUp, formatSize, hex } from '../../devices/core/bits.js';
import { InputError } from '../../devices/core/errors.js';
import { CONTROL_SIZE, ControlDevice } from '../../devices/endpoints/control/control.js';
import { temporaryFolder } from '../cleanup.js';
import type { Machine } from '../machine/machine.js';
import { WallClock } from '../machine/wall-clock.js';
import { serveVfioUser } from '../vfio-user/server.js';
import { Agent, type Job } from './agent.js';
import { Carrier } from './carrier.js';
import { GuestConsole } from './console.js';
import type { Cpio } from './cpio.js';
import { writeFirmware } from './firmware.js';
import { IoApic } from './ioapic.js';
import type { KernelLog } from './kernel-log.js';
import { Lab } from './lab.js';
import { CARRIER_SIZE, type Platform, PLATFORMS } from './platforms.js';
import { FILES, Qemu } from './qemu.js';
import { SharedRam } from './shared-ram.js';
import type { Tool } from './tools/index.js';

const TICK_MS = 100;
/** Init calls in twice a second, so a guest that is silent for this long has hung, however busy the host is. */
const SILENCE_S = 60;
/** How long a kernel that has panicked may pause in its report, if it does not go on to reset. */
const PANIC_REPORT_S = 2;
/** How long a job may take to die. */
const KILL_S = 20;
/** The kernel holds the archive and its unpacked copy at once, and needs room itself. */
const MAX_INITRAMFS_SHARE = 1 / 4;

export interface BootOptions {
  readonly qemu: Tool;
  readonly kernel: string;
  readonly archive: Cpio;
  readonly cpus: number;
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

/** Checks that the guest can reach every register, and finds a free place for the control device or the IOAPIC. */
function findFreePlace({ memory, description }: Machine, { carrierBase }: Platform): number {
  const end = carrierBase + CARRIER_SIZE;
  const rule = `To run Linux, this machine must keep all registers from ${hex(carrierBase)} to ${hex(end - 1)}`;
  let free = carrierBase;
  for (const { name, base, size, ram } of memory.regions) {
    if (ram || description.msiControllers.some(({ id }) => id === name)) continue;
    if (base < carrierBase || base + size > end) throw new InputError(`${rule}, but ${name} is at ${hex(base)}.`);
    if (base < free + CONTROL_SIZE) free = alignUp(base + size, CONTROL_SIZE);
  }
  if (free < end) return free;
  throw new InputError(`${rule}, and leave ${formatSize(CONTROL_SIZE)} there for the control device.`);
}

export class Guest {
  /** Whether it has panicked, hung or powered off. */
  hasEnded = false;
  private readonly lab: Lab;
  private readonly agent = new Agent((words) => this.lab.answer(words));
  private readonly releases: (() => void)[] = [];
  private readonly failure: Promise<never>;
  private fail: (error: unknown) => void = () => undefined;
  private end: (cause: string) => void = () => undefined;

  constructor(private readonly machine: Machine) {
    this.lab = new Lab(machine, this.agent.log);
    this.failure = new Promise((_, reject) => (this.fail = reject));
    this.failure.catch(() => undefined);
  }

  get log(): KernelLog {
    return this.agent.log;
  }

  /** Starts the CPUs. Whether or not it succeeds, `close` must follow. */
  async boot(options: BootOptions): Promise<void> {
    const { machine, agent, releases } = this;
    const standard = PLATFORMS[machine.description.cpu];
    const platform = { ...standard, cpu: machine.description.linux.qemuCpu ?? standard.cpu };
    const folder = temporaryFolder();
    releases.push(folder.remove);
    const ram = new SharedRam(machine.memory, platform);
    releases.push(() => ram.close());
    // The sanitizer's last look at the tables needs the RAM.
    releases.push(() => machine.sanitizer.review('end'));

    const control = findFreePlace(machine, platform);
    const device = new ControlDevice({ checkpoint: () => machine.checkpoint(), exchange: (m) => agent.exchange(m) });
    machine.memory.mapMmio('control', control, CONTROL_SIZE, device);
    const needsIoApic = machine.architecture.firmware === 'acpi' && machine.pci;
    const ioapic = needsIoApic ? new IoApic(machine, findFreePlace(machine, platform)) : undefined;
    options.archive.file('/etc/iommulab/link', `${control.toString(16)} /dev/${platform.serialPrefix}1\n`);
    options.archive.file('/etc/iommulab/machine.json', `${JSON.stringify(machine.describe(), null, 2)}\n`);
    const initramfs = options.archive.toBuffer();
    if (initramfs.length > ram.size * MAX_INITRAMFS_SHARE) {
      const sizes = `${Math.ceil(initramfs.length / 2 ** 20)} MiB, over a quarter of its ${formatSize(ram.size)} of RAM`;
      throw new InputError(`The guest's files and modules take ${sizes}. Strip them, or give the machine more.`);
    }
    writeFileSync(join(folder.path, FILES.initramfs), initramfs);

    const clock = new WallClock(machine.clock);
    releases.push(() => clock.stop());
    const carrier = new Carrier(machine.memory, platform.carrierBase, clock, this.fail);
    const server = await serveVfioUser(join(folder.path, FILES.carrier), carrier);
    releases.push(() => server.close());
    const guestConsole = new GuestConsole(join(folder.path, FILES.console), options.onConsole);
    releases.push(() => guestConsole.close());

    const { cpus, kernel } = options;
    const firmware = writeFirmware(machine, { cpus, control, ioapic }, folder.path);
    const commandLine = [
      `console=${platform.serialPrefix}0`,
      ...platform.kernelArguments,
      ...firmware.kernelArguments,
      ...options.kernelArguments,
    ];
    const qemu = new Qemu({
      tool: options.qemu,
      platform,
      folder: folder.path,
      ram,
      cpus,
      kernel,
      commandLine,
      firmware: firmware.qemuArguments,
    });
    releases.push(qemu.kill);
    agent.listenOn(qemu.serialLink);
    await qemu.start();
    releases.push(
      machine.interrupts.listen({
        line: (line) => (ioapic ? ioapic.setLine(line) : qemu.setLine(line.number, line.level)),
        message: (address, data) => carrier.sendMessage(address, data),
      }),
    );
    this.watch(qemu, guestConsole, () => carrier.accesses + agent.messages, options.timeoutS);
  }

  /**
   * Runs a job, and gives its exit status, or `undefined` if it had to be killed.
   * @throws GuestEnded
   */
  async run(job: Job, timeoutS?: number): Promise<number | undefined> {
    let timer: NodeJS.Timeout | undefined;
    let killed = false;
    const kill = (): void => {
      killed = true;
      this.agent.killJob();
      timer = setTimeout(
        () => this.end(`the guest hung: after ${timeoutS} s, the test could not be killed`),
        KILL_S * 1e3,
      );
    };
    if (timeoutS !== undefined) timer = setTimeout(kill, Math.min(timeoutS * 1e3, 2 ** 31 - 1));
    try {
      const status = await Promise.race([this.failure, this.agent.run(job)]);
      return killed ? undefined : status;
    } finally {
      clearTimeout(timer);
    }
  }

  /** The commands of `lab defer` since the last call, in the order in which to run them. */
  takeDeferred(): string[] {
    return this.lab.deferred.splice(0).reverse();
  }

  close(): void {
    this.end = () => undefined;
    for (const release of this.releases.splice(0).reverse()) release();
  }

  private watch(qemu: Qemu, guestConsole: GuestConsole, activity: () => number, timeoutS: number): void {
    const deadline = performance.now() + timeoutS * 1e3;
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
      const panicked = guestConsole.panic !== undefined;
      const active = guestConsole.read() || (!panicked && activity() !== lastActivity);
      lastActivity = activity();
      silentTicks = active ? 0 : silentTicks + 1;
      if (silentTicks * TICK_MS > (panicked ? PANIC_REPORT_S : SILENCE_S) * 1e3) {
        this.end(`the guest hung: it has been silent for ${SILENCE_S} s`);
      } else if (performance.now() > deadline) {
        this.end(`the guest timed out after ${timeoutS} s: it has hung, or needs a longer --timeout`);
      }
    }, TICK_MS);
    this.releases.push(() => clearInterval(timer));
  }
}
