/** The QEMU process that runs a guest's CPUs. */
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { killOnExit } from '../cleanup.js';
import type { Platform } from './platforms.js';
import type { Tool } from './tools/index.js';

/** The descriptors that QEMU inherits. */
const FD = { errors: 2, ram: 3, qtest: 4, qmp: 5, serialLink: 6 } as const;
const PCI = { command: 0x04, bar0: 0x10, memoryAndBusMaster: 6 } as const;
const BOARD_DEVICES = '/machine/unattached';
const MAX_ERROR_TEXT = 4000;

/** Files in QEMU's working folder. Relative names need none of the escapes that its options would ask of a path. */
export const FILES = { carrier: 'carrier.sock', console: 'console.log', initramfs: 'initramfs.cpio' } as const;

export interface QemuOptions {
  readonly tool: Tool;
  readonly platform: Platform;
  readonly folder: string;
  readonly ram: { readonly fd: number; readonly size: number };
  readonly cpus: number;
  readonly kernel: string;
  readonly commandLine: readonly string[];
  /** The arguments that hand over the device tree or the ACPI tables. */
  readonly firmware: readonly string[];
}

function argumentsFor({ platform, ram, cpus, kernel, commandLine, firmware }: QemuOptions): string[] {
  const carrier = {
    driver: 'vfio-user-pci',
    addr: String(platform.carrierSlot),
    socket: { type: 'unix', path: FILES.carrier },
    // With posted writes, the guest would run ahead of the models.
    'x-no-posted-writes': true,
    // The default of 5 s is too short for a model's longest piece of work on a busy host.
    'x-msg-timeout': 600_000,
  };
  return [
    ['-nodefaults', '-no-user-config', '-no-reboot', '-S', '-display', 'none', '-accel', 'tcg'],
    ['-M', `${platform.machine(platform.ramBase + ram.size)},memory-backend=ram`],
    ['-cpu', platform.cpu, '-smp', String(cpus), '-m', `${ram.size}B`],
    ['-object', `memory-backend-file,id=ram,size=${ram.size},share=on,mem-path=/proc/self/fd/${FD.ram}`],
    ['-chardev', `socket,id=qtest,fd=${FD.qtest}`, '-object', 'qtest,id=lines,chardev=qtest,log=none'],
    ['-chardev', `socket,id=qmp,fd=${FD.qmp}`, '-mon', 'qmp,mode=control'],
    ['-serial', `file:${FILES.console}`],
    ['-chardev', `socket,id=link,fd=${FD.serialLink}`, '-serial', 'chardev:link'],
    ['-device', JSON.stringify(carrier)],
    ['-kernel', kernel, '-initrd', FILES.initramfs, '-append', commandLine.join(' '), ...firmware],
  ].flat();
}

export class Qemu {
  /** Resolves when the process has ended: with the cause, or with nothing if the guest powered off or reset. */
  readonly ended: Promise<string | undefined>;
  readonly kill: () => void;
  /** The guest's second serial port. */
  readonly serialLink: Duplex;
  private readonly qtest: Duplex;
  private readonly qmp: Duplex;
  private readonly platform: Platform;
  private interruptController: string | undefined;

  constructor(options: QemuOptions) {
    const { tool, folder, ram, platform } = options;
    const child = spawn(tool.command, [...tool.args, ...argumentsFor(options)], {
      cwd: folder,
      env: { ...process.env, ...tool.env },
      stdio: ['ignore', 'ignore', 'pipe', ram.fd, 'pipe', 'pipe', 'pipe'],
    });
    // A socket fails only when QEMU ends, which is reported below.
    const socket = (fd: number): Duplex => (child.stdio[fd] as Duplex).on('error', () => undefined);
    this.platform = platform;
    this.kill = killOnExit(child);
    [this.qtest, this.qmp, this.serialLink] = [FD.qtest, FD.qmp, FD.serialLink].map(socket);

    let errors = '';
    socket(FD.errors).on('data', (text: Buffer) => (errors = (errors + text.toString()).slice(-MAX_ERROR_TEXT)));
    this.ended = new Promise((done) => {
      child.on('error', (error) => done(`QEMU did not start: ${error.message}`));
      child.on('close', (status, signal) => {
        done(status === 0 ? undefined : `QEMU ended (${signal ?? `status ${status}`})\n${errors}`.trimEnd());
      });
    });
  }

  /** Places the carrier, which no firmware will do, and lets the CPUs run. If QEMU ends first, `ended` says why. */
  async start(): Promise<void> {
    const { platform } = this;
    const [qtestLines, qmpLines] = [this.qtest, this.qmp].map((input) => {
      const lines = createInterface({ input }).on('error', () => undefined);
      return lines[Symbol.asyncIterator]();
    });
    const nextLine = async (lines: AsyncIterator<string>): Promise<string> => {
      const next = await lines.next().catch(() => undefined);
      if (next?.done === false) return next.value;
      throw new Error((await this.ended) ?? 'QEMU ended');
    };
    const execute = async (command: string, parameters = {}): Promise<unknown> => {
      this.qmp.write(`${JSON.stringify({ execute: command, arguments: parameters })}\n`);
      for (;;) {
        const reply = JSON.parse(await nextLine(qmpLines)) as { return?: unknown; error?: { desc: string } };
        if (reply.error) throw new Error(`QEMU refused ${command}: ${reply.error.desc}`);
        if (reply.return) return reply.return;
      }
    };

    await execute('qmp_capabilities');
    if (platform.interruptController) {
      const children = (await execute('qom-list', { path: BOARD_DEVICES })) as { name: string; type: string }[];
      const controller = children.find(({ type }) => type === `child<${platform.interruptController}>`);
      if (!controller) throw new Error(`QEMU has no ${platform.interruptController} in ${BOARD_DEVICES}`);
      this.interruptController = `${BOARD_DEVICES}/${controller.name}`;
    }

    const commands = [
      ...platform.configWrite(PCI.bar0, platform.carrierBase),
      ...platform.configWrite(PCI.command, PCI.memoryAndBusMaster),
    ];
    for (const command of commands) {
      this.qtest.write(`${command}\n`);
      const reply = await nextLine(qtestLines);
      if (reply !== 'OK') throw new Error(`QEMU answered "${command}" with "${reply}"`);
    }
    await execute('cont');
    // From here on, replies and events are thrown away.
    for (const socket of [this.qtest, this.qmp]) socket.removeAllListeners('data').resume();
  }

  /** Drives an input of the interrupt controller. It cannot wait for the reply, as QEMU may be waiting for ours. */
  setLine(number: number, level: boolean): void {
    if (this.interruptController === undefined) return;
    this.qtest.write(`set_irq_in ${this.interruptController} unnamed-gpio-in ${number} ${Number(level)}\n`);
  }
}
