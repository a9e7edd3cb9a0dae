/** Reads a trace file piece by piece. Of its runs it keeps one, and reads the file again for another. */
import { messageOf } from '../../../../devices/core/errors.js';
import { decodeBatches } from '../../../trace/decode.js';
import type { TraceRecord } from '../../../trace/records.js';
import { Run } from './run.js';
import { Session } from './session.js';

export interface RunSummary {
  readonly label: string;
  faults: number;
  findings: number;
}

type Opener = () => Promise<{ stream: ReadableStream<Uint8Array>; size: number }>;

/** After so many bytes the browser gets a turn. */
const SLICE_BYTES = 128 * 1024;
const MAX_RUNS = 5000;

/** Unlike a timer, a message is not slowed down in a hidden tab. */
function nextTurn(): Promise<unknown> {
  const { port1, port2 } = new MessageChannel();
  port2.postMessage(undefined);
  return new Promise((done) => (port1.onmessage = done)).finally(() => port1.close());
}

const interestOf = ({ faults, findings }: RunSummary): number => (findings > 0 ? 2 : Math.sign(faults));

export class Recording extends Session {
  readonly runs: RunSummary[] = [];
  /** The one that is shown, and its index. */
  run?: Run;
  index = 0;
  /** The share of the file that has been read, while it is being read. */
  progress?: number;
  /** A new reading ends the one before it. */
  private reading = 0;

  private constructor(
    readonly name: string,
    private readonly open: Opener,
  ) {
    super();
    void this.read();
  }

  static of(file: File): Recording {
    return new Recording(file.name, () => Promise.resolve({ stream: file.stream(), size: file.size }));
  }

  static served(name: string): Recording {
    return new Recording(name, async () => {
      const response = await fetch(`trace${location.search}`);
      if (!response.ok || !response.body) throw new Error(await response.text());
      return { stream: response.body, size: Number(response.headers.get('Content-Length')) };
    });
  }

  show(index: number): void {
    void this.read(index);
  }

  close(): void {
    this.reading++;
  }

  private async *slices(): AsyncGenerator<Uint8Array, void> {
    const { stream, size } = await this.open();
    const reader = stream.getReader();
    let done = 0;
    try {
      for (let { value } = await reader.read(); value; { value } = await reader.read()) {
        for (let at = 0; at < value.length; at += SLICE_BYTES) {
          await nextTurn();
          yield value.subarray(at, at + SLICE_BYTES);
          this.progress = (done + at) / size;
          this.changed();
        }
        done += value.length;
      }
    } finally {
      reader.cancel().catch(() => undefined);
    }
  }

  /** Ends early if `take` returns true. */
  private async decode(take: (record: TraceRecord) => boolean): Promise<void> {
    const { reading } = this;
    for await (const batch of decodeBatches(this.slices(), this.name)) {
      if (reading !== this.reading) return;
      for (const record of batch) if (take(record)) return;
    }
  }

  /** Without `wanted`, it lists the runs and shows the first with a finding, or else the first with a fault. */
  private async read(wanted?: number): Promise<void> {
    const reading = ++this.reading;
    let [index, run] = [-1, undefined as Run | undefined];
    let kept: { run: Run; index: number } | undefined;
    const leave = (): void => {
      if (!run) return;
      Object.assign(this.runs[index], { faults: run.countOf('fault'), findings: run.countOf('finding') });
      if (!kept || interestOf(this.runs[index]) > interestOf(this.runs[kept.index])) kept = { run, index };
      run = undefined;
    };
    const take = (record: TraceRecord): boolean => {
      if (record.kind === 'start') {
        if (++index === MAX_RUNS) throw new Error(`The page opens only the first ${MAX_RUNS} runs of a trace.`);
        this.runs[index] ??= { label: record.label, faults: 0, findings: 0 };
        if (index === (wanted ?? index)) run = new Run(record);
      } else run?.take(record);
      if (record.kind === 'cut') this.notice = { level: 'warning', text: record.message };
      if (record.kind !== 'end') return false;
      leave();
      return index === wanted;
    };

    this.progress = 0;
    this.changed();
    const failure = await this.decode(take).then(() => undefined, messageOf);
    if (reading !== this.reading) return;
    leave();
    if (failure) this.notice = { level: 'error', text: kept ? `${failure} (What came before is shown.)` : failure };
    if (!kept) this.notice ??= { level: 'info', text: `${this.name} holds no run.` };
    else {
      const { topology, activity, incidents, time } = kept.run;
      Object.assign(this, kept, { topology, activity, incidents, time });
    }
    this.progress = undefined;
    this.changed();
  }
}
