import { EventFd } from '../native/eventfd.js';
import { VfioUserError } from './wire.js';

/** One interrupt of a device, as its driver waits for it. */
export interface VfioUserInterrupt {
  /** Resolves once the interrupt has fired, with the count of times since the last `wait` or `take`. */
  wait(timeoutMs?: number): Promise<number>;
  /** That count, without waiting. */
  take(): number;
  /** A level-triggered interrupt, such as INTx, masks itself when it fires. This lets it fire again. */
  unmask(): Promise<void>;
  mask(): Promise<void>;
}

export class ClientInterrupt implements VfioUserInterrupt {
  readonly eventfd = new EventFd();
  private count = 0;
  private closed: Error | undefined;
  private readonly waiters = new Set<() => void>();

  constructor(
    private readonly defaultTimeoutMs: number,
    private readonly setMasked: (masked: boolean) => Promise<unknown>,
  ) {
    this.eventfd.listen((count) => {
      this.count += count;
      this.wake();
    });
  }

  async wait(timeoutMs: number = this.defaultTimeoutMs): Promise<number> {
    const deadline = performance.now() + timeoutMs;
    for (;;) {
      const count = this.take();
      if (count > 0) return count;
      if (this.closed) throw this.closed;
      const left = deadline - performance.now();
      if (left <= 0) throw new VfioUserError('ETIMEDOUT', `no interrupt came in ${timeoutMs} ms`);
      await this.sleep(left);
    }
  }

  take(): number {
    const count = this.count + this.eventfd.take();
    this.count = 0;
    return count;
  }

  async unmask(): Promise<void> {
    await this.setMasked(false);
  }

  async mask(): Promise<void> {
    await this.setMasked(true);
  }

  close(reason: Error): void {
    this.closed = reason;
    this.count += this.eventfd.take();
    this.eventfd.close();
    this.wake();
  }

  private sleep(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiters.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, ms);
      this.waiters.add(wake);
    });
  }

  private wake(): void {
    for (const wake of this.waiters) wake();
  }
}
