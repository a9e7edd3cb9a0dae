import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { buildAddon } from './build.js';

/** The C addon. A negative number is an errno, negated. Descriptors are closed with `fs.closeSync`. */
export interface Addon {
  /** Listens on a new socket file that only its owner may use. */
  listen(path: string): number;
  connect(path: string): number;
  accept(listener: number): number;
  /** Appends two connected sockets to `fds`. */
  socketPair(fds: number[]): number;
  /** Returns the count of bytes read, polling for up to `spinUs` µs, and appends their descriptors to `fds`. */
  receive(socket: number, bytes: Uint8Array, start: number, end: number, fds: number[], spinUs: number): number;
  send(socket: number, bytes: Uint8Array, start: number, end: number, fds: readonly number[]): number;

  watch(fd: number, onReady: (events: number) => void): object | number;
  watchFor(watcher: object, events: number): number;
  unwatch(watcher: object): void;
  /** poll(2) on one descriptor. It blocks the thread, and returns `revents`. */
  poll(fd: number, events: number, timeoutMs: number): number;
  eventfd(): number;
  signalEventfd(fd: number): number;
  /** Reads and clears the counter without waiting. */
  takeEventfd(fd: number): number;
  /** Wakes all that wait on a 32-bit word of shared memory. */
  wakeFutex(bytes: Uint8Array, start: number, end: number): number;

  memfd(): number;
  /** How a descriptor was opened: fcntl's F_GETFL. */
  openFlags(fd: number): number;
  /** Maps part of a file of our own. Node 20's typed arrays end at 4 GiB. */
  map(fd: number, offset: number, size: number): ArrayBuffer | number;
  /**
   * Maps part of a peer's file, for `copy`. It is no ArrayBuffer, since V8 answers each large one with a full garbage
   * collection. If a copy finds that the file has shrunk, it fails, and `socket` is shut down.
   */
  mapPeer(fd: number, offset: number, size: number, writable: boolean, socket: number): object | number;
  copy(mapping: object, write: boolean, offset: number, bytes: Uint8Array, start: number, end: number): number;
  /** Unmaps either kind, after detaching an ArrayBuffer. Returns 1 if the file had shrunk under an access, else 0. */
  unmap(mapping: object): number;
}

export const POLL = { in: 0x1, out: 0x4, peerClosed: 0x2000 } as const;

/** What a call returns when it would have to wait. */
export const WOULD_BLOCK = -constants.errno.EAGAIN;

let loaded: Addon | undefined;

/** The addon, compiled on first use. Throws MissingToolError on a host that cannot build it. */
export function addon(): Addon {
  return (loaded ??= createRequire(import.meta.url)(buildAddon()) as Addon);
}

/** The error for an addon call's negative result, with a `code` as on Node's own errors. */
export function systemError(result: number, what: string): Error {
  const [code, text] = getSystemErrorMap().get(result) ?? ['EIO', `error ${-result}`];
  return Object.assign(new Error(`${what}: ${text}`), { code });
}

/** Passes on an addon call's result, or throws if it failed. */
export function checked(result: number, what: string): number {
  if (result < 0) throw systemError(result, what);
  return result;
}
