/**
 * The monitor shares one thread with the machine. This is its share, however many clients ask for more. It is a token
 * bucket of milliseconds: credit grows with the wall clock, each piece of work is charged afterwards, and while the
 * credit is negative the next piece waits.
 */
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

const SHARE = 1 / 5;
/** The most that can be saved up, and the most that one long piece of work is held against those that follow. */
const LIMIT_MS = 100;

export class Budget {
  private credit = LIMIT_MS;
  private last = performance.now();
  private queue: Promise<void> = Promise.resolve();

  /** Resolves after those who asked earlier, once the machine has had a turn and there is time to spend. */
  turn(): Promise<void> {
    return (this.queue = this.queue.then(async () => {
      await nextTurn();
      while (this.balance() < 0) await sleep(-this.credit / SHARE);
    }));
  }

  charge(milliseconds: number): void {
    this.credit = Math.max(-LIMIT_MS, this.balance() - milliseconds);
  }

  spend<T>(work: () => T): T {
    const start = performance.now();
    try {
      return work();
    } finally {
      this.charge(performance.now() - start);
    }
  }

  private balance(): number {
    const now = performance.now();
    this.credit = Math.min(LIMIT_MS, this.credit + (now - this.last) * SHARE);
    this.last = now;
    return this.credit;
  }
}
