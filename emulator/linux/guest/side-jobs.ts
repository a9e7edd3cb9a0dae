/** Shell commands that init runs beside its job, for the monitor. */
import { Subject } from 'rxjs';
import { Serial } from '../../util/serial.js';
import type { Stopwatch } from './stopwatch.js';

export const SIDE_JOB_S = 120;
const MAX_OUTPUT = 4 << 20;
/** The command's own shell reports how it ended, so that init need not watch the process. */
const STATUS = /\nstatus (\d+)\n$/;

export interface SideJobResult {
  /** Undefined if it was killed, as every process is when a job ends, or was given up. */
  readonly status: number | undefined;
  readonly output: string;
}

const UNFINISHED: SideJobResult = { status: undefined, output: '' };

export class SideJobs {
  /** A device or a driver has come or gone. Init looks for that from its first side job on. */
  readonly changes = new Subject<void>();
  private waiting: string | undefined;
  private current: { output: string; done(result: SideJobResult): void } | undefined;

  private readonly queue = new Serial();
  private closed = false;

  constructor(private readonly stopwatch: Stopwatch) {}

  /** They run one after another, each for SIDE_JOB_S at most. */
  run(command: string): Promise<SideJobResult> {
    return this.queue.run(() => {
      if (this.closed) return UNFINISHED;
      this.waiting = `(${command}\n); printf '\\nstatus %d\\n' $?`;
      const cancel = this.stopwatch.after(SIDE_JOB_S, () => this.abandon());
      return new Promise<SideJobResult>((done) => (this.current = { output: '', done })).finally(cancel);
    });
  }

  close(): void {
    this.closed = true;
    this.abandon();
  }

  /** The command that init has yet to fetch. */
  take(): string | undefined {
    const { waiting } = this;
    this.waiting = undefined;
    return waiting;
  }

  /** No bytes mark the end. */
  addOutput(bytes: Buffer): void {
    const { current } = this;
    // While a command waits, what arrives is from an abandoned one.
    if (!current || this.waiting !== undefined) return;
    if (current.output.length < MAX_OUTPUT) current.output += bytes.toString();
    if (bytes.length > 0) return;
    this.current = undefined;
    const status = STATUS.exec(current.output)?.[1];
    current.done({
      status: status === undefined ? undefined : Number(status),
      output: current.output.replace(STATUS, '').trim(),
    });
  }

  /** If init has not fetched the side job yet, it never runs. */
  private abandon(): void {
    this.current?.done(UNFINISHED);
    this.current = this.waiting = undefined;
  }
}
