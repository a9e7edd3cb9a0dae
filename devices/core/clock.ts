/** The discrete-event clock. Time is in virtual nanoseconds and moves only when someone advances it. */
import { Heap } from './heap.js';
import type { State } from './state.js';

export const MICROSECOND = 1e3;
export const MILLISECOND = 1e6;
export const SECOND = 1e9;

/** A device that keeps itself busy for ever must not hang whoever advances the clock. */
const EVENTS_PER_ADVANCE = 200_000;

/**
 * A model creates its timers once, by name, and keeps what they are about in its own fields. Pending work is then
 * plain data: a name and a deadline.
 */
export class Timer {
  deadline = Infinity;
  /** Orders timers with one deadline by when they were armed. */
  sequence = 0;
  heapIndex = -1;

  constructor(
    private readonly clock: Clock,
    readonly name: string,
    readonly handler: () => void,
    /** It belongs to the software on the machine, which no snapshot holds. */
    readonly software = false,
  ) {}

  get armed(): boolean {
    return this.heapIndex >= 0;
  }

  /** Replaces any earlier deadline. A delay of 0 runs the handler once the present access has returned. */
  arm(delay = 0): void {
    this.clock.schedule(this, delay);
  }

  cancel(): void {
    this.clock.unschedule(this);
  }

  persist(state: State): void {
    state.claim(this);
    const deadline = state.optional('deadline', this.armed ? this.deadline : undefined, (name, value) =>
      state.number(name, value),
    );
    if (state.restoring) this.cancel();
    if (deadline === undefined) return;
    state.check(deadline < Infinity, 'the deadline never comes');
    const sequence = state.integer('sequence', this.sequence);
    if (state.restoring) this.clock.insert(this, deadline, sequence);
  }
}

export class Clock {
  now = 0;
  /** Called when a timer becomes the next one due, so that whoever ties this clock to the wall can wake earlier. */
  onEarlierDeadline: (() => void) | undefined;
  private readonly heap = new Heap(precedes, placed);
  private sequence = 0;
  private running = false;

  timer(name: string, handler: () => void): Timer {
    return new Timer(this, name, handler);
  }

  /** Infinity when no timer is armed. */
  get nextDeadline(): number {
    return this.heap.first?.deadline ?? Infinity;
  }

  /**
   * Runs what is due up to `time`, in order. Past `budget` events the rest stay overdue for the next call. From
   * within a handler it does nothing.
   */
  advanceTo(time: number, budget = EVENTS_PER_ADVANCE): void {
    if (this.running) return;
    this.running = true;
    try {
      for (; budget > 0; budget--) {
        const timer = this.heap.first;
        if (!timer || !(timer.deadline <= time)) break;
        this.now = Math.max(this.now, timer.deadline);
        this.unschedule(timer);
        timer.handler();
      }
      this.now = Math.max(this.now, time);
    } finally {
      this.running = false;
    }
  }

  advance(nanoseconds: number): void {
    this.advanceTo(this.now + nanoseconds);
  }

  /** Runs what is due now. Whoever plays the CPU calls this after each access. */
  runDue(): void {
    if (this.nextDeadline <= this.now) this.advanceTo(this.now);
  }

  /** Advances to the next deadline; false if there is none. */
  step(): boolean {
    if (!this.heap.first) return false;
    this.advanceTo(Math.max(this.now, this.nextDeadline));
    return true;
  }

  schedule(timer: Timer, delay: number): void {
    this.unschedule(timer);
    this.insert(timer, this.now + delay, this.sequence++);
  }

  /** Call it after every owner of a timer has been stored. */
  persist(state: State): void {
    const orphan = this.heap.items.find((timer) => !timer.software && !state.isClaimed(timer));
    state.check(!orphan, `nothing stores what the timer ${orphan?.name} is waiting for`);
    this.now = state.number('now', this.now);
    state.check(this.now < Infinity, 'the time is infinite');
    this.sequence = state.integer('sequence', this.sequence);
  }

  insert(timer: Timer, deadline: number, sequence: number): void {
    timer.deadline = deadline;
    timer.sequence = sequence;
    this.heap.add(timer);
    if (timer.heapIndex === 0) this.onEarlierDeadline?.();
  }

  unschedule(timer: Timer): void {
    if (!timer.armed) return;
    this.heap.removeAt(timer.heapIndex);
    timer.heapIndex = -1;
    timer.deadline = Infinity;
  }
}

function placed(timer: Timer, index: number): void {
  timer.heapIndex = index;
}

function precedes(a: Timer, b: Timer): boolean {
  return a.deadline < b.deadline || (a.deadline === b.deadline && a.sequence < b.sequence);
}
