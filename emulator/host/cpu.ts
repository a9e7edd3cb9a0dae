/** The processor that the host stack runs on: its accesses, its interrupt work, and its waiting in virtual time. */
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Board } from '../../devices/core/board.js';
import { SECOND, Timer } from '../../devices/core/clock.js';
import { messageOf } from '../../devices/core/errors.js';
import { HardwareTimeout, type HostBus } from './bus.js';
import { StoreFeed } from './store-feed.js';

/** An interrupt storm must leave room for sockets and signals. */
const WORK_PER_TURN = 10_000;
/** How long, by the wall, a wait gives the user's code to answer a page request. */
const ANSWER_MILLISECONDS = 2000;

export class Cpu implements HostBus {
  /** How many page requests wait for the user's code. */
  unanswered = 0;
  private readonly work = new Set<() => void>();
  private scheduled = false;
  private failure: { error: unknown } | undefined;
  private readonly feed: StoreFeed | undefined;

  /** @param isWatched The sanitizer is to see its stores. */
  constructor(
    private readonly board: Board,
    isWatched = false,
  ) {
    this.feed = isWatched ? new StoreFeed(board) : undefined;
  }

  read(address: number, size: number): number {
    return this.settled(this.board.memory.read(address, size));
  }

  write(address: number, size: number, value: number): void {
    if (this.feed?.concerns(address, size)) this.feed.store(address, littleEndian(BigInt(value >>> 0), size));
    else this.board.memory.write(address, size, value);
    this.board.clock.runDue();
  }

  read64(address: number): bigint {
    return this.settled(this.board.memory.read64(address));
  }

  write64(address: number, value: bigint): void {
    if (this.feed?.concerns(address, 8)) this.feed.store(address, littleEndian(value, 8));
    else this.board.memory.write64(address, value);
    this.board.clock.runDue();
  }

  readBytes(address: number, length: number): Uint8Array {
    return this.settled(this.board.memory.readBytes(address, length));
  }

  /** @param unit The most bytes that are stored in one piece. */
  writeBytes(address: number, data: Uint8Array, unit?: number): void {
    if (this.feed?.concerns(address, data.length)) this.feed.store(address, data, unit);
    else this.board.memory.writeBytes(address, data);
    this.board.clock.runDue();
  }

  delay(nanoseconds: number): void {
    this.board.clock.advance(nanoseconds);
  }

  /** Runs a job once, outside all device and driver code: at the next `service`, or else from a microtask. */
  defer(job: () => void): void {
    this.work.add(job);
    if (this.scheduled) return;
    this.scheduled = true;
    queueMicrotask(() => this.serviceInBackground());
  }

  /** A timer whose job is deferred, so that it may wait in its turn. */
  timer(name: string, job: () => void): Timer {
    return new Timer(this.board.clock, name, () => this.defer(job), true);
  }

  /** Runs the deferred jobs. It throws what one of them threw in the background since the last call. */
  service(): void {
    const { failure } = this;
    this.failure = undefined;
    if (failure) throw failure.error;
    this.runJobs();
  }

  /** Lets time pass, and handles each interrupt when it comes. */
  run(nanoseconds: number): void {
    const deadline = this.board.clock.now + nanoseconds;
    do this.service();
    while (this.step(deadline));
    this.board.clock.advanceTo(deadline);
  }

  wait(what: string, done: () => boolean, timeout = SECOND): void {
    const deadline = this.board.clock.now + timeout;
    for (this.service(); !done(); this.service()) {
      if (!this.step(deadline)) throw new HardwareTimeout(`timed out waiting for ${what}`);
    }
  }

  async until(what: string, done: () => boolean, timeout = SECOND): Promise<void> {
    const deadline = this.board.clock.now + timeout;
    for (let idle = 0; ;) {
      await Promise.resolve();
      this.service();
      if (done()) return;
      if (this.step(deadline)) idle = 0;
      else if (idle++ < 2) await nextTurn();
      else if (this.unanswered > 0 && idle < ANSWER_MILLISECONDS) await sleep(1);
      else throw new HardwareTimeout(`timed out waiting for ${what}`);
    }
  }

  private step(deadline: number): boolean {
    return this.board.clock.nextDeadline <= deadline && this.board.clock.step();
  }

  private runJobs(): void {
    let budget = WORK_PER_TURN;
    for (const job of this.work) {
      if (budget-- === 0) return;
      this.work.delete(job);
      job();
    }
  }

  private serviceInBackground(): void {
    try {
      this.runJobs();
    } catch (error) {
      this.failure ??= { error };
      this.board.trace.guestError('host', messageOf(error));
    }
    this.scheduled = this.work.size > 0;
    if (this.scheduled) setImmediate(() => this.serviceInBackground());
  }

  private settled<T>(value: T): T {
    this.board.clock.runDue();
    return value;
  }
}

export function littleEndian(value: bigint, size: number): Uint8Array {
  const bytes = new Uint8Array(size);
  for (let at = 0; at < size; at++, value >>= 8n) bytes[at] = Number(value & 0xffn);
  return bytes;
}
