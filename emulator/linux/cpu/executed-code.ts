/** Which of the kernel's code has run, modules included. */
import { HEADER, MAX_BLOCKS, RECORD_SIZE, type SharedState } from './shared-state.js';

/** Virtual addresses. */
export interface CodeRange {
  readonly start: bigint;
  readonly end: bigint;
}

export class ExecutedCode {
  constructor(private readonly state: SharedState) {}

  /** Whether the kernel has run more blocks of code than can be told apart, so that some are never reported. */
  get overflowed(): boolean {
    return this.count() > MAX_BLOCKS;
  }

  /** What has run since the last call, in no order; ranges may overlap. It works until the guest is closed. */
  take(): CodeRange[] {
    const { blocks, closed } = this.state;
    if (closed) return [];
    const ran = this.state.ran.subarray(0, this.count());
    const ranges = [];
    for (let index = ran.indexOf(1); index >= 0; index = ran.indexOf(1, index + 1)) {
      ran[index] = 0;
      const start = blocks.getBigUint64(index * RECORD_SIZE, true);
      ranges.push({ start, end: start + BigInt(blocks.getUint32(index * RECORD_SIZE + 8, true)) });
    }
    return ranges;
  }

  private count(): number {
    return this.state.closed ? 0 : Atomics.load(this.state.header, HEADER.blockCount);
  }
}
