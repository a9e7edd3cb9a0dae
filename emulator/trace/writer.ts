/** Writes trace files. */
import { Packr } from 'msgpackr/pack';
import { InputError, messageOf } from '../../devices/core/errors.js';
import { FrameWriter } from '../util/framing.js';
import type { Machine } from '../machine/machine.js';
import { FileSink } from './file-sink.js';
import { Recording } from './recording.js';
import { TRACE_FORMAT, type TraceRecord } from './records.js';

const FLUSH_MS = 100;
/** What a user looks for after a crash, so they do not wait in the buffer. */
const URGENT: ReadonlySet<TraceRecord['kind']> = new Set(['start', 'fault', 'finding', 'end']);

export interface TraceWriterOptions {
  /** Called once if writing fails, as on a full disk. The machine goes on, and the file is one that is cut short. */
  readonly onError?: (error: InputError) => void;
}

export class TraceWriter {
  private readonly sink: FileSink;
  private readonly frames: FrameWriter;
  private readonly packr = new Packr({ sequential: true, maxOwnStructures: 1024 });
  private readonly timer: NodeJS.Timeout;
  private recording: Recording | undefined;
  private failure: InputError | undefined;
  private running = false;
  private closed = false;

  /** Creates or replaces the file, and throws an InputError if it cannot be written. */
  constructor(
    private readonly path: string,
    private readonly options: TraceWriterOptions = {},
  ) {
    const sink = (this.sink = new FileSink(path));
    this.frames = new FrameWriter(TRACE_FORMAT, (bytes) => sink.write(bytes));
    try {
      sink.flush();
    } catch (error) {
      sink.close();
      throw error;
    }
    this.timer = setInterval(() => this.attempt(() => sink.flush()), FLUSH_MS).unref();
  }

  /** Records a machine until it is closed, another one is recorded, or the file is closed. */
  record(machine: Machine, label: string = machine.name): void {
    if (this.closed) throw new InputError(`${this.path} is closed`);
    this.recording?.stop();
    this.recording = new Recording(machine, label, (record) => this.attempt(() => this.put(record)));
  }

  /** Ends the file. It throws an InputError if any of it could not be written. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.timer);
    this.recording?.stop();
    this.attempt(() => this.frames.end());
    try {
      this.sink.close();
    } catch (error) {
      this.fail(error);
    }
    if (this.failure) throw this.failure;
  }

  /** @internal For a process that is ending. If a machine is still running, the file stays one that is cut short. */
  leave(): void {
    this.recording?.flush();
    this.attempt(() => {
      if (!this.running) this.frames.end();
      this.sink.flush();
    });
  }

  private put(record: TraceRecord): void {
    this.frames.frame(this.packr.pack(record));
    this.running = record.kind !== 'end';
    if (URGENT.has(record.kind)) this.sink.flush();
  }

  /** Most writes happen within a model's own call, which an error must not reach. */
  private attempt(step: () => void): void {
    if (this.failure) return;
    try {
      step();
    } catch (error) {
      this.fail(error);
    }
  }

  private fail(error: unknown): void {
    if (this.failure) return;
    this.failure =
      error instanceof InputError ? error : new InputError(`cannot write ${this.path}: ${messageOf(error)}`);
    this.options.onError?.(this.failure);
  }
}
