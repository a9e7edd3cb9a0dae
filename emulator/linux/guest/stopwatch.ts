const RECHECK_MS = 100;
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

/** Wall time without the guest's pauses, which no time-out may hold against it. */
export class Stopwatch {
  private stoppedAt: number | undefined;
  private stoppedFor = 0;

  get stopped(): boolean {
    return this.stoppedAt !== undefined;
  }

  /** In milliseconds. */
  get now(): number {
    return (this.stoppedAt ?? performance.now()) - this.stoppedFor;
  }

  setStopped(stopped: boolean): void {
    if (!stopped && this.stoppedAt !== undefined) this.stoppedFor += performance.now() - this.stoppedAt;
    this.stoppedAt = stopped ? (this.stoppedAt ?? performance.now()) : undefined;
  }

  /** Like `setTimeout`. It returns the function that cancels it. */
  after(seconds: number, act: () => void): () => void {
    const deadline = this.now + seconds * 1e3;
    let timer: NodeJS.Timeout | undefined;
    const arm = (): void => {
      const left = Math.min(Math.max(deadline - this.now, this.stopped ? RECHECK_MS : 0), LONGEST_TIMEOUT_MS);
      timer = setTimeout(() => (this.now >= deadline ? act() : arm()), left);
    };
    arm();
    return () => clearTimeout(timer);
  }
}
