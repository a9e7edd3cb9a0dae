/** The forms in which `iommulab trace` gives a file. Each takes one record at a time. */
import { statSync } from 'node:fs';
import { InputError } from '../../devices/core/errors.js';
import { formatExplanation } from '../explain/text.js';
import { FileSink } from '../trace/file-sink.js';
import { recordToJson } from '../trace/json.js';
import { PerfettoExport } from '../trace/perfetto.js';
import { readBatches } from '../trace/reader.js';
import { isEvent, type RecordedEvent, type TraceRecord } from '../trace/records.js';
import { Selection } from '../trace/selection.js';
import { Summarizer, type Summary } from '../trace/summary.js';
import { eventLine, formatTime } from '../trace/text.js';
import { indent, jsonText, oneLine, printable, table, printMessage } from './output.js';
import type { TraceFlags } from './trace.js';

interface View {
  add(record: TraceRecord): void;
  finish?(): void;
}

type Print = (line: string) => void;

const ROWS_SHOWN = 20;

export async function showTrace(path: string, flags: TraceFlags): Promise<void> {
  const devices = flags.device?.map((name) => (name.includes(':') ? name.toLowerCase().replace(/^0000:/, '') : name));
  const selection = new Selection({ devices, kinds: flags.kind, addresses: flags.address }, flags.run);
  let waiting = '';
  const print: Print = (line) => (waiting += `${line}\n`);
  /** Waits for the reader, and says whether there still is one. */
  const flush = (): Promise<boolean> => {
    const text = waiting;
    waiting = '';
    return new Promise((done) => (text ? process.stdout.write(text, (error) => done(!error)) : done(true)));
  };

  let view: View | undefined;
  let cut: string | undefined;
  try {
    for await (const batch of readBatches(path)) {
      for (const record of batch) {
        view ??= viewFor(path, flags, print);
        if (record.kind === 'cut') cut = record.message;
        if (selection.takes(record) || record.kind === 'cut') view.add(record);
      }
      if (!(await flush())) return;
    }
    view ??= viewFor(path, flags, print);
    if (cut !== undefined) printMessage(`${cut}. All before the cut was read.`);
    selection.checkNames();
  } finally {
    view?.finish?.();
    await flush();
  }
}

function viewFor(path: string, { perfetto, summary, json = false, walks = false }: TraceFlags, print: Print): View {
  if (perfetto !== undefined) return perfettoView(path, perfetto);
  if (summary) return summaryView(print, json);
  return json ? jsonView(print) : textView(print, walks);
}

export function summaryView(print: Print, json: boolean): View {
  const summarizer = new Summarizer();
  return {
    add: (record) => summarizer.add(record),
    finish: () => print(json ? jsonText(summarizer.finish(), 2) : summaryText(summarizer.finish())),
  };
}

export function textView(print: Print, walks: boolean): View {
  let heading: string | undefined;
  return {
    add(record) {
      if (record.kind === 'start') heading = `== ${record.label} (seed ${record.seed})`;
      if (!isEvent(record)) return;
      if (heading !== undefined) print(oneLine(heading));
      heading = undefined;
      print(oneLine(eventLine(recordToJson({ ...record, walk: undefined }))));
      for (const text of detailsOf(record, walks)) if (text) print(printable(indent(text, 4)));
    },
  };
}

function detailsOf(event: RecordedEvent, walks: boolean): string[] {
  return [
    'message' in event && typeof event.message === 'string' ? event.message.split('\n').slice(1).join('\n') : '',
    walks && event.walk ? formatExplanation(event.walk) : '',
  ];
}

export function jsonView(print: Print): View {
  let run = '';
  return {
    add(record) {
      if (record.kind === 'start') run = record.label.slice(0, 1000);
      if (isEvent(record)) print(jsonText({ ...recordToJson(record), run }));
    },
  };
}

function perfettoView(from: string, to: string): View {
  const [source, target] = [from, to].map((path) => statSync(path, { throwIfNoEntry: false }));
  if (source && source.dev === target?.dev && source.ino === target.ino)
    throw new InputError(`--perfetto: ${to} is the trace itself`);
  const sink = new FileSink(to);
  const exported = new PerfettoExport((text) => sink.write(Buffer.from(text)));
  return {
    add: (record) => exported.add(record),
    finish() {
      exported.finish();
      sink.close();
    },
  };
}

function summaryText({
  runs,
  duration,
  cut,
  events,
  kinds,
  sources,
  commands,
  dma,
  faults,
  findings,
  caches,
}: Summary): string {
  const counted = (rows: Summary['sources']): string[][] => rows.map(({ name, count }) => [name, String(count)]);
  const sections: Record<string, string[][]> = {
    Kinds: Object.entries(kinds).map(([kind, count]) => [kind, String(count)]),
    Findings: counted(findings),
    Faults: counted(faults),
    DMA: dma.map(({ name, transfers, faulted, bytesRead, bytesWritten }) => [
      name,
      `${transfers} transfers`,
      `${faulted} faulted`,
      `${bytesRead} bytes read`,
      `${bytesWritten} bytes written`,
    ]),
    Commands: counted(commands),
    'Caches, whatever the filters': caches.map(({ name, hits, misses }) => [
      name,
      `${hits} hits`,
      `${misses} misses`,
      `${((100 * hits) / (hits + misses)).toFixed(1)}%`,
    ]),
    Sources: counted(sources),
  };
  const parts = Object.entries(sections)
    .filter(([, rows]) => rows.length > 0)
    .map(([title, rows]) => {
      const shown = table(rows.slice(0, ROWS_SHOWN).map((row) => row.map(oneLine)));
      const more = rows.length > ROWS_SHOWN ? `\nand ${rows.length - ROWS_SHOWN} more, which --json lists` : '';
      return `${title}:\n${indent(shown + more, 2)}`;
    });
  const total = `${events} events in ${runs} ${runs === 1 ? 'run' : 'runs'}, over ${formatTime(duration)} s of virtual time`;
  return [`${total}${cut ? ', and then the file is cut short' : ''}.`, ...parts].join('\n\n');
}
