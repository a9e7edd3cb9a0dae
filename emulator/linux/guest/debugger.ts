/** `--gdb`: QEMU's stub for a debugger. It asks for no password, so it listens on loopback alone. */
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import type { GuestKernel } from '../kernel/choose.js';
import { quote } from './jobs.js';

export const LOOPBACK = '127.0.0.1';

export interface Debugger {
  readonly port: number;
  /** A boot waits before its first instruction, until the debugger continues it. */
  onWaiting(): void;
}

/** Refuses a port that is taken. For 0 it chooses one. */
export async function freePort(wanted: number): Promise<number> {
  const server = createServer().listen(wanted, LOOPBACK);
  await once(server, 'listening').catch((error: unknown) => {
    throw new InputError(`--gdb: cannot use port ${wanted}: ${messageOf(error)}. Name another, or 0 for any free one.`);
  });
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/** For the user's shell. */
export function attachCommand({ arch, vmlinux }: Pick<GuestKernel, 'arch' | 'vmlinux'>, port: number): string {
  const isNative = { amd64: 'x64', arm64: 'arm64', armhf: 'arm' }[arch] === process.arch;
  const file = vmlinux === undefined ? [] : [/^[\w/.+-]+$/.test(vmlinux) ? vmlinux : quote(vmlinux)];
  return [isNative ? 'gdb' : 'gdb-multiarch', ...file, '-ex', quote(`target remote ${LOOPBACK}:${port}`)].join(' ');
}
