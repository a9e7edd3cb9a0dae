/** What every model on one machine shares. */
import { AddressSpace } from './address-space.js';
import { Clock } from './clock.js';
import type { Context } from './component.js';
import type { CpuTracker } from './cpu-tracker.js';
import { PendingDma } from './dma.js';
import { InterruptHub } from './interrupts.js';
import { Trace } from './trace.js';

export interface Board {
  readonly seed: number;
  readonly clock: Clock;
  readonly trace: Trace;
  readonly pending: PendingDma;
  readonly memory: AddressSpace;
  /** @internal */
  readonly cpu: CpuTracker;
  readonly interrupts: InterruptHub;
}

export function createBoard(seed = 0): Board {
  const clock = new Clock();
  const trace = new Trace(clock);
  const pending = new PendingDma(clock);
  const memory = new AddressSpace(clock, pending);
  return { seed, clock, trace, pending, memory, cpu: memory.cpu, interrupts: new InterruptHub(trace) };
}

export function contextOn({ seed, clock, trace, pending, memory }: Board, id: string): Context {
  return { id, seed, clock, trace, pending, untranslated: memory };
}
