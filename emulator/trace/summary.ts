/** Totals over the records of a trace, in bounded memory. */
import type { TraceEvent, TraceKind } from '../../devices/core/trace.js';
import { isEvent, type CountersRecord, type RecordedEvent, type TraceRecord } from './records.js';

const MAX_ROWS = 10_000;
const MAX_NAME_LENGTH = 200;
const OTHERS = '(others)';

/** Rows of sums by name. Past a limit, new names share one row. */
class Tally<Column extends string> {
  private readonly rows = new Map<string, Record<Column, number>>();

  constructor(private readonly zero: Record<Column, number>) {}

  row(wanted: string): Record<Column, number> {
    const name = wanted.slice(0, MAX_NAME_LENGTH);
    const key = this.rows.size < MAX_ROWS || this.rows.has(name) ? name : OTHERS;
    let row = this.rows.get(key);
    if (!row) this.rows.set(key, (row = { ...this.zero }));
    return row;
  }

  sorted(by: Column): Rows<Column> {
    return [...this.rows].map(([name, row]) => ({ name, ...row })).sort((a, b) => b[by] - a[by]);
  }
}

type Rows<Column extends string> = ({ name: string } & Record<Column, number>)[];

export const NO_TRANSFERS = { transfers: 0, faulted: 0, bytesRead: 0, bytesWritten: 0 };
export type Transfers = typeof NO_TRANSFERS;

/** Adds a transfer that has ended. */
export function addTransfer(sums: Transfers, { status, write, length }: TraceEvent<'dma'>): void {
  sums.transfers++;
  if (status === 'done') sums[write ? 'bytesWritten' : 'bytesRead'] += length;
  else sums.faulted++;
}

/** What `iommulab trace --summary --json` prints. Each list has its largest first. */
export interface Summary {
  runs: number;
  /** Virtual nanoseconds, over all runs. */
  duration: number;
  cut: boolean;
  events: number;
  kinds: Partial<Record<TraceKind, number>>;
  sources: Rows<'count'>;
  commands: Rows<'count'>;
  dma: Rows<keyof Transfers>;
  faults: Rows<'count'>;
  findings: Rows<'count'>;
  /** From the counters, so no filter on events applies. */
  caches: Rows<'hits' | 'misses'>;
}

export class Summarizer {
  private readonly totals = { runs: 0, duration: 0, cut: false, events: 0 };
  private readonly kinds: Summary['kinds'] = {};
  private readonly sources = new Tally({ count: 0 });
  private readonly commands = new Tally({ count: 0 });
  private readonly faults = new Tally({ count: 0 });
  private readonly findings = new Tally({ count: 0 });
  private readonly dma = new Tally(NO_TRANSFERS);
  private readonly caches = new Tally({ hits: 0, misses: 0 });
  private counters: CountersRecord['counters'] = {};
  private time = 0;

  add(record: TraceRecord): void {
    if (record.kind === 'start') this.totals.runs++;
    else this.totals.duration += Math.max(0, record.time - this.time);
    this.time = record.time;
    if (isEvent(record)) this.addEvent(record);
    if (record.kind === 'counters') this.counters = record.counters;
    if (record.kind === 'end') this.addCaches();
    if (record.kind === 'cut') this.totals.cut = true;
  }

  finish(): Summary {
    this.addCaches();
    return {
      ...this.totals,
      kinds: this.kinds,
      sources: this.sources.sorted('count'),
      commands: this.commands.sorted('count'),
      dma: this.dma.sorted('transfers'),
      faults: this.faults.sorted('count'),
      findings: this.findings.sorted('count'),
      caches: this.caches.sorted('hits'),
    };
  }

  private addEvent(event: RecordedEvent): void {
    const { kind, source } = event;
    this.totals.events++;
    this.kinds[kind] = (this.kinds[kind] ?? 0) + 1;
    this.sources.row(source).count++;
    if (kind === 'command') this.commands.row(`${source} ${event.name}`).count++;
    if (kind === 'fault') this.faults.row(`${source} ${event.name} by ${event.device}`).count++;
    if (kind === 'finding') this.findings.row(`${source} ${event.rule}`).count++;
    if (kind === 'dma' && event.status !== 'pending') addTransfer(this.dma.row(source), event);
  }

  private addCaches(): void {
    for (const [id, counters] of Object.entries(this.counters)) {
      for (const [name, count] of Object.entries(counters)) {
        const [, cache, column] = /^(.{1,100})\.(hits|misses)$/.exec(name) ?? [];
        if (count > 0 && (column === 'hits' || column === 'misses')) this.caches.row(`${id} ${cache}`)[column] += count;
      }
    }
    this.counters = {};
  }
}
