/** Seeded random choices (mulberry32). Each consumer has a stream of its own, so one more does not disturb the rest. */
import type { State } from './state.js';

export class Random {
  private state: number;

  constructor(seed: number, stream = '') {
    this.state = (seed ^ Math.floor(seed / 2 ** 32)) | 0;
    for (let i = 0; i < stream.length; i++) this.state = Math.imul(this.state ^ stream.charCodeAt(i), 0x01000193);
  }

  uint32(): number {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(this.state ^ (this.state >>> 15), this.state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return (mixed ^ (mixed >>> 14)) >>> 0;
  }

  /** A whole number from 0 to `limit - 1`. */
  below(limit: number): number {
    return Math.floor((this.uint32() / 2 ** 32) * limit);
  }

  persist(state: State): void {
    this.state = state.integer('state', this.state >>> 0, 0xffffffff) | 0;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }

  bytes(length: number): Uint8Array {
    return Uint8Array.from({ length }, () => this.uint32());
  }
}
