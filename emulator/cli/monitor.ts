/** `iommulab monitor`: the monitor's command-line client. */
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { InputError } from '../../devices/core/errors.js';
import { quote } from '../../devices/core/properties.js';
import { suggest } from '../../devices/core/suggest.js';
import { TRACE_KINDS } from '../../devices/core/trace.js';
import { collect } from './machine-options.js';
import { examples, indent, table } from './output.js';
import { collectKinds, parseRange } from './trace.js';

/** Each word of a usage, in lower case, is an argument of the request. So is each option, by its own name. */
const COMMANDS = {
  status: ['', 'who drives the machine, its state and its time'],
  topology: ['', 'the devices, with their IOMMU groups, owners and drivers'],
  domains: ['[DEVICE]', "the address spaces in the IOMMUs' tables, and who uses them"],
  map: ['DEVICE', 'what a device can reach', 'pasid', 'from', 'limit'],
  counters: ['[IDS...]', "the counters of components; the IOMMUs' unless named"],
  memory: ['ADDRESS [LENGTH]', 'bytes of RAM'],
  explain: ['DEVICE ADDRESS', 'the walk of an access', 'write', 'pasid', 'privileged', 'execute', 'data'],
  history: ['', 'the faults and findings so far', 'limit'],
  incident: ['NUMBER', 'one of those, with its walk as it was then'],
  events: ['', 'events as they happen, until the machine ends', 'kind', 'device', 'address', 'limit'],
  pause: ['', 'stop the clock and the CPUs'],
  step: ['[COUNT]', 'pause, and take some steps', 'nanoseconds'],
  resume: ['', 'go on'],
  plug: ['SPEC', 'hot-plug a device, given as for --device'],
  unplug: ['DEVICE', "press its slot's button", 'surprise'],
  vfs: ['DEVICE COUNT', 'set the number of virtual functions'],
  assign: ['DEVICE SOCKET', 'serve a device over vfio-user'],
  detach: ['DEVICE', 'take a device from its driver, for VFIO'],
  reattach: ['DEVICE', 'end its assignment, and give it back to its driver'],
  reset: ['DEVICE', 'reset a device'],
  inject: ['FAULT', 'make the hardware fail, as --inject does'],
  snapshot: ['PATH', 'save the machine to a file'],
} as const;

export type MonitorCommand = keyof typeof COMMANDS;

/** The monitor may run in another folder. */
const PATHS = ['socket', 'path'];

export function addMonitorCommand(program: Command): void {
  const rows = Object.entries(COMMANDS).map(([name, [usage, summary]]) => [`${name} ${usage}`, summary]);
  program
    .command('monitor')
    .description('inspect and control a machine that runs with --monitor')
    .argument('<ADDRESS>', 'as --monitor printed it, in quotes; or - to take it from IOMMULAB_MONITOR')
    .argument('[COMMAND]', 'one of those below', 'status')
    .argument('[ARGUMENTS...]', "the command's own")
    .option('--json', 'print the result as JSON, and events as JSON lines')
    .option('--write', 'explain: the access is a write')
    .option('--privileged', 'explain: it is privileged')
    .option('--execute', 'explain: it fetches instructions')
    .option('--data <N>', 'explain: it is an interrupt request with this data')
    .option('--pasid <N>', 'explain, map: with this PASID')
    .option('--from <ADDRESS>', 'map: start here')
    .option('--limit <N>', 'map, history, events: end after this many')
    .option('--kind <KIND[,KIND]...>', `events: only these of ${TRACE_KINDS.join(', ')}`, collectKinds)
    .option('--device <ID>', 'events: only those in or caused by this component; may be repeated', collect)
    .option('--address <RANGE>', 'events: only those that touch ADDRESS, FIRST-LAST or FIRST+SIZE', parseRange)
    .option('--nanoseconds <N>', 'step: let this much time pass')
    .option('--surprise', 'unplug: pull the device out at once')
    .addHelpText('after', () => `\nCommands:\n${indent(table(rows), 2)}`)
    .addHelpText(
      'after',
      examples(
        'monitor "$ADDRESS" topology',
        'monitor "$ADDRESS" explain edu0 0x10000 --write',
        'monitor "$ADDRESS" events --kind fault,finding --json',
        'monitor "$ADDRESS" assign edu0 edu.sock',
      ),
    )
    .action(monitor);
}

export function monitorAddress(address: string): string {
  const url = address === '-' ? process.env.IOMMULAB_MONITOR : address;
  if (url === undefined) throw new InputError('IOMMULAB_MONITOR is not set');
  return url;
}

function argumentsOf(name: MonitorCommand, words: string[], options: object): Record<string, unknown> {
  const [usage, , ...known]: readonly string[] = COMMANDS[name];
  const stray = Object.keys(options).find((option) => !known.includes(option));
  if (stray !== undefined) throw new InputError(`--${stray} does not go with ${name}`);
  const wanted = usage.split(' ').filter(Boolean);
  const most = usage.includes('...') ? Infinity : wanted.length;
  if (words.length > most || words.length < wanted.filter((word) => !word.startsWith('[')).length) {
    throw new InputError(`usage: iommulab monitor ADDRESS ${name} ${usage}`.trimEnd());
  }
  const given = wanted.slice(0, words.length).map((word, index) => {
    const key = word.replace(/\W/g, '').toLowerCase();
    return [key, word.includes('...') ? words : PATHS.includes(key) ? resolve(words[index]) : words[index]] as const;
  });
  return { ...Object.fromEntries(given), ...options };
}

async function monitor(
  address: string,
  name: string,
  words: string[],
  { json = false, ...options }: { json?: boolean },
): Promise<void> {
  const { carryOut } = await import('./monitor-command.js');
  if (!Object.hasOwn(COMMANDS, name)) {
    throw new InputError(`the monitor has no command ${quote(name)}; ${suggest(name, Object.keys(COMMANDS))}`);
  }
  const command = name as MonitorCommand;
  await carryOut(monitorAddress(address), command, argumentsOf(command, words, options), json);
}
