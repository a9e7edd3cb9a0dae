/** Coverage by file, and as a tracefile of lcov's. */
import { join } from 'node:path';
import type { Span } from './line-map.js';

export interface FunctionCoverage {
  readonly name: string;
  /** Its first and last lines that have code. */
  first: number;
  last: number;
  ran: boolean;
}

export interface FileCoverage {
  /** From the top of the kernel's tree. */
  readonly file: string;
  /** Each line that has code, in order, and whether it ran. */
  readonly lines: ReadonlyMap<number, boolean>;
  /** In order. One that was inlined everywhere is among them. */
  readonly functions: readonly FunctionCoverage[];
}

/** A line ran if any of the code that stands for it did. */
export function byFile(spans: Iterable<Span>, ran: (span: Span) => boolean): FileCoverage[] {
  const files = new Map<string, { lines: Map<number, boolean>; functions: Map<string, FunctionCoverage> }>();
  for (const span of spans) {
    const hit = ran(span);
    for (const { file, line, function: name } of span.lines) {
      const each = files.get(file) ?? { lines: new Map<number, boolean>(), functions: new Map() };
      files.set(file, each);
      each.lines.set(line, hit || each.lines.get(line) === true);
      const known: FunctionCoverage = each.functions.get(name) ?? { name, first: line, last: line, ran: hit };
      const [first, last] = [Math.min(known.first, line), Math.max(known.last, line)];
      each.functions.set(name, { name, first, last, ran: known.ran || hit });
    }
  }
  return [...files]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([file, { lines, functions }]) => ({
      file,
      lines: new Map([...lines].sort(([a], [b]) => a - b)),
      functions: [...functions.values()].sort((a, b) => a.first - b.first),
    }));
}

export function linesRun({ lines }: FileCoverage): number {
  return [...lines.values()].filter(Boolean).length;
}

/**
 * A macro or a header may make several functions of the same lines. genhtml takes those that start on one line as one,
 * and would otherwise refuse a function that did not run although its lines did.
 */
function startLines(functions: readonly FunctionCoverage[]): number[] {
  let [start, end] = [0, 0];
  return functions.map(({ first, last }) => {
    if (first > end) start = first;
    end = Math.max(end, last);
    return start;
  });
}

/** @param source The kernel's tree. Without it, paths are relative to its top. */
export function formatLcov(files: readonly FileCoverage[], source = ''): string {
  const records = files.flatMap((each) => {
    const { file, lines, functions } = each;
    const starts = startLines(functions);
    return [
      'TN:',
      `SF:${join(source, file)}`,
      ...functions.map(({ name }, index) => `FN:${starts[index]},${name}`),
      ...functions.map(({ name, ran }) => `FNDA:${Number(ran)},${name}`),
      `FNF:${functions.length}`,
      `FNH:${functions.filter(({ ran }) => ran).length}`,
      ...[...lines].map(([line, ran]) => `DA:${line},${Number(ran)}`),
      `LF:${lines.size}`,
      `LH:${linesRun(each)}`,
      'end_of_record',
    ];
  });
  return records.map((record) => `${record}\n`).join('');
}
