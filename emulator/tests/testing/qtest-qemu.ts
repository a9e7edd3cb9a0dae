import { spawn } from 'node:child_process';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../../devices/core/errors.js';
import { type Arch, findQemu } from '../../linux/tools/index.js';
import { addon } from '../../native/addon.js';
import { QtestClient } from '../../qtest/testing/client.js';
import { killOnExit, temporaryFolder } from '../../util/cleanup.js';

const START_TIMEOUT_MS = 60_000;
const RETRY_MS = 20;

/** A real QEMU that runs no guest code: its bus and its virtual clock are the caller's. */
export interface QtestQemu {
  readonly bus: QtestClient;
  /** What QEMU has written to standard error, such as its `-d guest_errors` log. */
  log(): string;
  close(): void;
}

/** Starts QEMU with a machine and devices, as in `['-M', 'virt,iommu=smmuv3', '-device', 'iommu-testdev']`. */
export async function startQtestQemu(arch: Arch, args: readonly string[]): Promise<QtestQemu> {
  addon();
  const tool = await findQemu(arch);
  const folder = temporaryFolder();
  const socket = join(folder.path, 'qtest');
  // A file, not a pipe: nobody would drain a pipe while the client blocks.
  const logFile = join(folder.path, 'log');
  const logFd = openSync(logFile, 'w');
  const common = ['-accel', 'qtest', '-nodefaults', '-display', 'none', '-qtest-log', 'none'];
  const qtest = ['-qtest', `unix:${socket.replaceAll(',', ',,')},server=on,wait=off`];
  const child = spawn(tool.command, [...tool.args, ...common, ...qtest, ...args], {
    env: { ...process.env, ...tool.env },
    stdio: ['ignore', logFd, logFd],
  });
  closeSync(logFd);
  const kill = killOnExit(child);
  let bus: QtestClient | undefined;
  const log = (): string => readFileSync(logFile, 'utf8');
  const close = (): void => {
    bus?.close();
    kill();
    folder.remove();
  };

  try {
    for (const deadline = performance.now() + START_TIMEOUT_MS; !bus;) {
      try {
        bus = new QtestClient(socket);
      } catch (error) {
        if (child.exitCode !== null || child.signalCode || performance.now() > deadline) throw error;
        await sleep(RETRY_MS);
      }
    }
    // QEMU listens before it builds the machine. Its first reply shows that it has.
    bus.command('endianness');
    return { bus, log, close };
  } catch (error) {
    const message = `QEMU did not start (${messageOf(error)}):\n${log()}`;
    close();
    throw new Error(message);
  }
}
