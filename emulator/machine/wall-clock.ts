/** Ties a machine's clock to the wall clock, for as long as another process drives the machine. */
import { MILLISECOND, type Clock } from '../../devices/core/clock.js';

/** Small enough that a device which never rests leaves time for the sockets. */
const EVENTS_PER_TURN = 1000;
const LONGEST_SLEEP_MS = 2 ** 31 - 1;

export class WallClock {
  private origin: number;
  /** The deadline for which a wake-up is arranged. */
  private awaited = Infinity;
  private cancelWakeUp: (() => void) | undefined;
  private catchingUp = false;
  private paused = false;

  /** @param beforeEvents Brings the models up to date with the other process, each time before events are run. */
  constructor(
    private readonly clock: Clock,
    private readonly beforeEvents?: () => void,
  ) {
    this.origin = performance.now() * MILLISECOND - clock.now;
    clock.onEarlierDeadline = () => this.arrangeWakeUp();
    this.arrangeWakeUp();
  }

  /** Runs what is due by now. Call it around each access: Node's timers are too coarse for a driver that polls. */
  catchUp(): void {
    this.beforeEvents?.();
    this.catchingUp = true;
    try {
      this.clock.advanceTo(this.now(), EVENTS_PER_TURN);
    } finally {
      this.catchingUp = false;
    }
    this.arrangeWakeUp();
  }

  /** Time stands still, unless someone advances the clock itself. What is due already still runs. */
  pause(): void {
    this.paused = true;
    this.cancelWakeUp?.();
    this.awaited = Infinity;
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    this.origin = performance.now() * MILLISECOND - this.clock.now;
    this.arrangeWakeUp();
  }

  stop(): void {
    this.clock.onEarlierDeadline = undefined;
    this.cancelWakeUp?.();
  }

  /** A host driver that waits pushes virtual time ahead, and the wall clock goes on from there. */
  private now(): number {
    if (this.paused) return this.clock.now;
    const wall = performance.now() * MILLISECOND;
    this.origin = Math.min(this.origin, wall - this.clock.now);
    return Math.max(this.clock.now, Math.floor(wall - this.origin));
  }

  private arrangeWakeUp(): void {
    const deadline = this.clock.nextDeadline;
    if (this.catchingUp || this.paused || deadline >= this.awaited || !this.clock.onEarlierDeadline) return;
    this.cancelWakeUp?.();
    this.awaited = deadline;
    const wakeUp = (): void => {
      this.awaited = Infinity;
      this.catchUp();
    };
    const milliseconds = (deadline - this.now()) / MILLISECOND;
    if (milliseconds < 1) {
      const immediate = setImmediate(wakeUp);
      this.cancelWakeUp = () => clearImmediate(immediate);
    } else {
      const timeout = setTimeout(wakeUp, Math.min(milliseconds, LONGEST_SLEEP_MS));
      this.cancelWakeUp = () => clearTimeout(timeout);
    }
  }
}
