/** The QEMU process that runs a guest's CPUs. */
import { type ChildProcess, spawn } from 'node:child_process';
import type { Duplex } from 'node:stream';
import { killOnExit } from '../../util/cleanup.js';
import type { Tool } from '../tools/index.js';

const ERRORS_FD = 2;
const SERIAL_LINK_FD = 3;
export const FIRST_FREE_FD = 4;
const MAX_ERROR_TEXT = 4000;

/** Files in QEMU's working folder. Relative names need none of the escapes that its options would ask of a path. */
export const FILES = { console: 'console.log', initramfs: 'initramfs.cpio' } as const;

export interface QemuOptions {
  readonly tool: Tool;
  readonly folder: string;
  readonly ramSize: number;
  readonly cpus: number;
  readonly kernel: string;
  readonly commandLine: readonly string[];
  /** Those that choose its machine and devices. */
  readonly machineArguments: readonly string[];
  /** The user's. They come last, so that they can override ours. */
  readonly qemuArguments?: readonly string[];
  /** What it inherits from FIRST_FREE_FD on: open files, and sockets to be made. */
  readonly descriptors: readonly (number | 'pipe')[];
}

function argumentsFor({ ramSize, cpus, kernel, commandLine, machineArguments }: QemuOptions): string[] {
  return [
    ['-nodefaults', '-no-user-config', '-no-reboot', '-display', 'none', '-accel', 'tcg'],
    ['-smp', String(cpus), '-m', `${ramSize}B`, ...machineArguments],
    ['-serial', `file:${FILES.console}`],
    ['-chardev', `socket,id=link,fd=${SERIAL_LINK_FD}`, '-serial', 'chardev:link'],
    ['-kernel', kernel, '-initrd', FILES.initramfs, '-append', commandLine.join(' ')],
  ].flat();
}

export class Qemu {
  /** Resolves when the process has ended: with the cause, or with nothing if the guest powered off or reset. */
  readonly ended: Promise<string | undefined>;
  readonly kill: () => void;
  /** The guest's second serial port. */
  readonly serialLink: Duplex;
  private readonly child: ChildProcess;

  constructor(options: QemuOptions) {
    const { tool, folder, descriptors } = options;
    const child = spawn(tool.command, [...tool.args, ...argumentsFor(options), ...(options.qemuArguments ?? [])], {
      cwd: folder,
      env: { ...process.env, ...tool.env },
      stdio: ['ignore', 'ignore', 'pipe', 'pipe', ...descriptors],
    });
    this.child = child;
    this.kill = killOnExit(child);
    this.serialLink = this.socket(SERIAL_LINK_FD);

    let errors = '';
    this.socket(ERRORS_FD).on('data', (text: Buffer) => (errors = (errors + text.toString()).slice(-MAX_ERROR_TEXT)));
    this.ended = new Promise((done) => {
      child.on('error', (error) => done(`QEMU did not start: ${error.message}`));
      child.on('close', (status, signal) => {
        // It also exits with 0 when it is told to end, but then it says so.
        const orderly = status === 0 && !errors.includes('terminating on signal');
        done(orderly ? undefined : `QEMU ended (${signal ?? `status ${status}`})\n${errors}`.trimEnd());
      });
    });
  }

  /** Our end of one of its descriptors. That fails only when QEMU ends, which `ended` reports. */
  socket(fd: number): Duplex {
    return (this.child.stdio[fd] as Duplex).on('error', () => undefined);
  }
}
