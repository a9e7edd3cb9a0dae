/** `iommulab trace`: what a recorded run did. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import { parseWhole } from '../../devices/core/properties.js';
import { TRACE_KINDS, type TraceKind } from '../../devices/core/trace.js';
import type { TraceFilter } from '../trace/filter.js';
import { collect, oneOf, wholeNumber } from './machine-options.js';
import { examples, printLine } from './output.js';

export interface TraceFlags {
  readonly device?: string[];
  readonly address?: TraceFilter['addresses'];
  readonly kind?: TraceKind[];
  readonly run?: string;
  readonly walks?: boolean;
  readonly summary?: boolean;
  readonly json?: boolean;
  readonly perfetto?: string;
  readonly serve?: number | true;
}

export function parseRange(text: string): TraceFilter['addresses'] {
  const [, first = '', sign, second = ''] = /^([^-+.]+)(?:(-|\.\.|\+)([^-+.]+))?$/.exec(text) ?? [];
  const from = parseWhole(first);
  const other = sign ? parseWhole(second) : from;
  if (from === undefined || other === undefined)
    throw new InvalidArgumentError('Expected ADDRESS, FIRST-LAST or FIRST+SIZE, such as 0x10000+4K. Hex needs its 0x.');
  const to = sign === '+' ? from + other - 1n : other;
  if (to < from) throw new InvalidArgumentError('The range is empty.');
  return { from, to };
}

export function collectKinds(text: string, earlier: TraceKind[] = []): TraceKind[] {
  return [...earlier, ...text.split(',').map(oneOf(TRACE_KINDS))];
}

export function addTraceCommand(program: Command): void {
  const filters = ['device', 'address', 'kind', 'run'];
  program
    .command('trace')
    .description('show what a run that was recorded with --trace did')
    .argument('<FILE>', 'a trace file')
    .optionsGroup('Filters:')
    .option(
      '--device <ID>',
      'only events in or caused by this component, by id or PCI address; may be repeated',
      collect,
    )
    .option('--address <RANGE>', 'only events that touch ADDRESS, FIRST-LAST or FIRST+SIZE', parseRange)
    .option('--kind <KIND[,KIND]...>', `only these of ${TRACE_KINDS.join(', ')}`, collectKinds)
    .option('--run <N or TEXT>', 'only the run with this number, or those with this in their label')
    .optionsGroup('Options:')
    .addOption(new Option('--walks', 'print the walk under each fault and finding').conflicts(['summary', 'json']))
    .option('--summary', 'print totals in place of events')
    .option('--json', 'print a line of JSON for each event, or the summary as JSON')
    .addOption(new Option('--perfetto <FILE>', 'write a file for Perfetto').conflicts(['walks', 'summary', 'json']))
    .addOption(
      new Option('--serve [PORT]', "show the trace in the monitor's page, until SIGINT or SIGTERM")
        .argParser(wholeNumber(0, 65535))
        .conflicts([...filters, 'walks', 'summary', 'json', 'perfetto']),
    )
    .addHelpText(
      'after',
      examples(
        'trace run.trace --summary',
        'trace run.trace --kind fault,finding --walks',
        'trace run.trace --device 00:01.0 --address 0x10000+4K --json',
        'trace run.trace --perfetto run.json',
        'trace run.trace --serve',
      ),
    )
    .action(async (path: string, flags: TraceFlags) => {
      if (flags.serve !== undefined) return serve(path, flags.serve === true ? 0 : flags.serve);
      const { showTrace } = await import('./trace-views.js');
      return showTrace(path, flags);
    });
}

async function serve(path: string, port: number): Promise<void> {
  const { serveTrace } = await import('../monitor/serve-trace.js');
  const { untilSignal } = await import('../util/cleanup.js');
  const server = await serveTrace(path, port);
  const stopped = untilSignal();
  printLine(server.url);
  await stopped;
  server.close();
}
