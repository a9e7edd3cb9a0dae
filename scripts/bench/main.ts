/** `npm run bench [PATTERN...]`: measures each row beside its peer. See docs/performance.md. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism, cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { messageOf } from '../../devices/core/errors.js';
import { killOnExit } from '../../emulator/util/cleanup.js';
import { EXIT, printJson, printLine, table } from '../../emulator/cli/output.js';
import { type Cost, measureCost, measureSpeed, type Round } from './measure.js';
import { ROWS } from './registry.js';
import { cells, type Result, scaleResults, shareResult, speedResults, tenthOf } from './result.js';
import type { Row } from './row.js';

const SCALE_ROUNDS = 3;
const COLUMNS = ['ours', 'peer', 'median', 'quartiles', 'target', 'verdict'];

interface Flags {
  readonly json?: boolean;
  readonly markdown?: boolean;
  readonly list?: boolean;
}

async function sample(row: Row, size: number): Promise<unknown> {
  if (row.kind === 'speed') return measureSpeed(row);
  return row.kind === 'scale' ? measureCost(row, size) : row.measure();
}

/** Has a new process of this same program take the samples. */
async function sampleApart<T>(row: Row, size = 0): Promise<T> {
  const child = fork(fileURLToPath(import.meta.url), [String(ROWS.indexOf(row)), String(size)], {
    stdio: ['ignore', 2, 2, 'ipc'],
  });
  killOnExit(child);
  let samples: T | undefined;
  child.on('message', (message) => (samples = message as T));
  await once(child, 'close');
  if (samples === undefined) throw new Error(`its process ended with ${child.signalCode ?? child.exitCode}`);
  return samples;
}

async function resultsOf(row: Row): Promise<Result[]> {
  if (row.kind === 'speed') return speedResults(row, await sampleApart<Round[]>(row));
  if (row.kind === 'share') return [shareResult(row, await sampleApart<number[]>(row))];
  const [tenth, all]: Cost[][] = [[], []];
  for (let round = 0; round < (row.rounds ?? SCALE_ROUNDS); round++) {
    tenth.push(await sampleApart(row, tenthOf(row)));
    all.push(await sampleApart(row, row.size));
  }
  return scaleResults(row, tenth, all);
}

function print(results: Result[], failed: string[], flags: Flags): void {
  const host = `${cpus()[0]?.model}, ${availableParallelism()} cores, Node ${process.version}`;
  if (flags.json) return printJson({ host, results, failed });
  if (flags.markdown) {
    const header = ['row', 'work', 'beside', ...COLUMNS];
    const lines = results.map((result) => [`\`${result.name}\``, result.work, result.beside, ...cells(result)]);
    for (const line of [header, header.map(() => '---'), ...lines]) printLine(`| ${line.join(' | ')} |`);
  } else {
    printLine(table([['row', ...COLUMNS], ...results.map((result) => [result.name, ...cells(result)])]));
  }
  printLine(`\nMeasured on ${host}.`);
}

async function bench(patterns: string[], flags: Flags, program: Command): Promise<void> {
  const unknown = patterns.find((pattern) => !ROWS.some(({ name }) => name.includes(pattern)));
  if (unknown) program.error(`no row matches '${unknown}'; --list names them`, { exitCode: EXIT.badInput });
  const rows = ROWS.filter(({ name }) => patterns.length === 0 || patterns.some((pattern) => name.includes(pattern)));
  if (flags.list) return printLine(table(rows.map(({ name, work }) => [name, work])));

  const results: Result[] = [];
  const failed: string[] = [];
  for (const row of rows) {
    process.stderr.write(`Measuring ${row.name}\n`);
    try {
      results.push(...(await resultsOf(row)));
    } catch (error) {
      failed.push(row.name);
      process.stderr.write(`${row.name} was not measured: ${messageOf(error)}\n`);
    }
  }
  print(results, failed, flags);
  if (failed.length > 0 || results.some(({ holds }) => !holds)) process.exitCode = EXIT.failed;
}

if (process.send) {
  const [index, size] = process.argv.slice(2).map(Number);
  process.send(await sample(ROWS[index], size), () => process.exit());
} else {
  await new Command('npm run bench --')
    .description('Measure each row beside its peer. The exit status is 1 if one misses its target or cannot run.')
    .argument('[PATTERN...]', 'only the rows whose names contain one of these')
    .option('--list', 'name the rows')
    .option('--json', 'print the results as JSON')
    .option('--markdown', 'print the table as docs/performance.md has it')
    .action(bench)
    .parseAsync();
}
