/** What a benchmark row is. Each runs in a process of its own, so that none warms or pollutes another's code. */

type Eventually<T> = T | Promise<T>;

/** One of the two things that a speed row compares. Only `run` is timed. */
export interface Side {
  /** Clears what `check` will look at. */
  before?(): Eventually<void>;
  run(): Eventually<void>;
  /** Throws unless the run that just ended really did the work. */
  check(): Eventually<void>;
}

export interface Contest {
  /** How many of the row's units one run does, on either side. */
  readonly count: number;
  readonly ours: Side;
  readonly peer: Side;
  close?(): Eventually<void>;
}

interface Named {
  /** What PATTERN matches, as in `dma/4k/smmuv3`. */
  readonly name: string;
  /** The work in words, for the table. */
  readonly work: string;
}

/** Ours beside a peer, in turns. */
export interface SpeedRow extends Named {
  readonly kind: 'speed';
  readonly peer: string;
  /** What is counted, as in `DMA`. */
  readonly unit: string;
  /** The most for our time over the peer's, or the least for our rate over the peer's. Without it, nothing misses. */
  readonly target?: { readonly time: number } | { readonly rate: number };
  /** Timed turns of each side. The default is 15. */
  readonly rounds?: number;
  /** Turns before those, which do not count. The default is 3. */
  readonly warmUp?: number;
  /** Adds a line for the processor time of the programs that the two sides start and wait for. */
  readonly processorTime?: boolean;
  prepare(): Eventually<Contest>;
}

/** One run of a scale row. Only `run` is timed, and memory is how far it raises the resident size at its peak. */
export interface Load extends Omit<Side, 'before'> {
  /** The process whose memory counts, if it is not this one. */
  readonly pid?: number;
  close?(): Eventually<void>;
}

/** A tenth of the work beside all of it, each in a new process. Time and memory may grow no faster than the work. */
export interface ScaleRow extends Named {
  readonly kind: 'scale';
  /** All of the work. */
  readonly size: number;
  /** Runs of each size. The default is 3. */
  readonly rounds?: number;
  prepare(size: number): Eventually<Load>;
}

/** A share of something, such as a core, that must stay under a bound. */
export interface ShareRow extends Named {
  readonly kind: 'share';
  readonly of: string;
  readonly under: number;
  /** Returns one or more samples, each from 0 to 1. */
  measure(): Eventually<number[]>;
}

export type Row = SpeedRow | ScaleRow | ShareRow;
