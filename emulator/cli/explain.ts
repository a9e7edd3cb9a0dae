/** `iommulab explain`: why an access translates or faults, and what a fault in a kernel's log means. */
import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { MiB } from '../../devices/core/bits.js';
import { MAX_PASID } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import type { Access } from '../machine/access.js';
import type { Machine } from '../machine/machine.js';
import type { ArgumentsOf, ResultOf } from '../monitor/protocol.js';
import { readLog } from '../util/text-file.js';
import { collect, wholeNumber } from './machine-options.js';
import { monitorAddress } from './monitor.js';
import { examples, printJson, printLine, table } from './output.js';

const MONITOR = /^(http|ws):\/\//;
const MAX_LOG_BYTES = 64 * MiB;
const MAX_RANGES = 1000;
/** Of `rangesOf`, for one address space. Tables that point at each other could otherwise be listed for ever. */
const MAX_CALLS = 64;

interface ExplainFlags extends Omit<Access, 'device' | 'address'> {
  readonly module?: string[];
  readonly json?: boolean;
}

export function addExplainCommand(program: Command): void {
  const command = program
    .command('explain')
    .summary("show why an access translates or faults, or decode the faults in a kernel's log")
    .description(
      'With a DEVICE and an ADDRESS, show the whole walk. With a DEVICE alone, list what it can reach.\n' +
        "With neither, decode the IOMMU faults in a kernel's log.",
    )
    .argument('[SOURCE]', "a snapshot, a monitor's address or a machine; or a log: a file, its text, or - for input")
    .argument('[DEVICE]', 'an id, ID.vfN, or a PCI address')
    .argument('[ADDRESS]', 'as the device puts it on the bus; hex needs its 0x')
    .option('--write', 'explain a write, not a read')
    .option('--pasid <N>', 'with this PASID', wholeNumber(0, MAX_PASID))
    .option('--privileged', 'a privileged access')
    .option('--execute', 'an instruction fetch')
    .option('--data <N>', 'the data of an interrupt request; 0 unless given', wholeNumber(0, 0xffff_ffff))
    .option('--json', 'print the result as JSON')
    .addHelpText(
      'after',
      examples(
        'explain lab.snapshot edu0 0x10000 --write',
        'explain lab.snapshot edu0',
        'explain "http://127.0.0.1:8080/?token=TOKEN" 00:01.0 0xfffff000',
        'explain dmesg.txt',
      ),
    )
    .action(explain);
  // It runs nothing, so most of the machine options would mean nothing.
  command.option('--module <FILE>', "import a device type of your own that the snapshot's machine has", collect);
}

async function explain(
  source: string | undefined,
  device: string | undefined,
  address: string | undefined,
  flags: ExplainFlags,
): Promise<void> {
  if (source === undefined || device === undefined) return explainLog(source, flags);
  const { write, pasid, privileged, execute, data, json } = flags;
  const access = address === undefined ? undefined : { device, address, write, pasid, privileged, execute, data };
  if (source === '-' || MONITOR.test(source)) {
    const url = monitorAddress(source);
    if (!access) return (await import('./monitor-command.js')).carryOut(url, 'map', { device, pasid }, json ?? false);
    const { walk, text } = await askMonitor(url, access);
    return json ? printJson(walk) : printLine(text);
  }
  const { loadMachine } = await import('../snapshot/load.js');
  const { formatExplanation } = await import('../explain/text.js');
  const machine = await loadMachine(source, { modules: flags.module });
  try {
    if (!access) return await listRanges(machine, device, flags);
    const explanation = machine.explain(access);
    return json ? printJson(explanation) : printLine(formatExplanation(explanation));
  } finally {
    machine.close();
  }
}

async function askMonitor(address: string, access: ArgumentsOf<'explain'>): Promise<ResultOf<'explain'>> {
  const { MonitorClient, MonitorError } = await import('../monitor/client.js');
  const client = await MonitorClient.connect(address);
  try {
    return await client.request('explain', access);
  } catch (error) {
    throw error instanceof MonitorError ? new InputError(error.message) : error;
  } finally {
    client.close();
  }
}

async function listRanges(machine: Machine, device: string, { pasid, json }: ExplainFlags): Promise<void> {
  const { rangesOf, spacesOf } = await import('../explain/address-map.js');
  const wanted = spacesOf(machine, device).filter((space) => pasid === undefined || space.pasid === pasid);
  const spaces = wanted.map((space) => {
    const mappings = [];
    let next: number | undefined = space.kind === 'translated' ? 0 : undefined;
    for (let calls = 0; next !== undefined && calls < MAX_CALLS && mappings.length < MAX_RANGES; calls++) {
      const part = rangesOf(space, next, MAX_RANGES - mappings.length);
      mappings.push(...part.ranges);
      next = part.next;
    }
    return { pasid: space.pasid, kind: space.kind, label: space.label, mappings, complete: next === undefined };
  });
  if (json) return printJson({ spaces });
  if (spaces.length === 0) printLine(`${device} has no ${pasid === undefined ? 'IOMMU' : `PASID ${pasid}`}.`);
  for (const { pasid: own, kind, label, mappings, complete } of spaces) {
    printLine(`${device}${own === undefined ? '' : `, PASID ${own}`}: ${kind} (${label})`);
    const rows = mappings.map((each) => [
      '',
      each.iova,
      each.size,
      each.physical,
      `${each.read ? 'r' : '-'}${each.write ? 'w' : '-'}`,
    ]);
    if (rows.length > 0) printLine(table([['', 'address', 'size', 'physical', 'access'], ...rows]));
    if (!complete) printLine('  There may be more.');
    else if (rows.length === 0 && kind === 'translated') printLine('  Nothing is mapped.');
  }
}

async function explainLog(source: string | undefined, { json }: ExplainFlags): Promise<void> {
  const { decodeKernelLog } = await import('../explain/kernel-log.js');
  const { formatLoggedFaults } = await import('../explain/text.js');
  const { boardNames } = await import('../machine/file/file.js');
  const { isSnapshot, isTrace } = await import('../util/signature.js');
  const fromInput = source === undefined || source === '-';
  if (!fromInput && isTrace(source))
    throw new InputError(`${source} is a trace; see its walks with: iommulab trace FILE --kind fault,finding --walks`);
  if (!fromInput && (boardNames().includes(source) || MONITOR.test(source) || isSnapshot(source)))
    throw new InputError('name a device too, and an address: explain SOURCE DEVICE ADDRESS');
  if (fromInput && process.stdin.isTTY) process.stderr.write("Paste lines of a kernel's log, and end with Ctrl-D.\n");
  const pasted = !fromInput && /\s/.test(source) && !existsSync(source);
  const faults = decodeKernelLog(pasted ? source : readLog(fromInput ? undefined : source, MAX_LOG_BYTES));
  if (faults.length === 0) {
    throw new InputError(
      'this text has no fault that explain knows: SMMUv3 events, DMAR faults, and M4U and OMAP MMU faults, as Linux ' +
        'logs them. Those of other IOMMUs, such as SMMUv2 and AMD-Vi, are not decoded',
    );
  }
  if (json) printJson({ faults });
  else printLine(formatLoggedFaults(faults));
}
