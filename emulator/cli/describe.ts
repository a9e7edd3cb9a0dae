/** `iommulab describe`: the boards and device types, or one machine. */
import { join } from 'node:path';
import type { Command } from 'commander';
import { formatSize } from '../../devices/core/bits.js';
import type { Json } from '../../devices/core/component.js';
import { InputError } from '../../devices/core/errors.js';
import { fill } from '../explain/text.js';
import type { ComponentFacts, MachineFacts } from '../machine/facts.js';
import type { Machine } from '../machine/machine.js';
import { addMachineOptions, machineOptions, type MachineFlags } from './machine-options.js';
import { observers } from './observers.js';
import { examples, indent, printJson, printLine, table, writeOutput } from './output.js';

interface DescribeFlags extends MachineFlags {
  readonly json?: boolean;
  readonly dtb?: string;
  readonly acpi?: string;
}

const LINE_WIDTH = 109;

export function addDescribeCommand(program: Command): void {
  const command = program
    .command('describe')
    .description('list the boards and device types, or show one machine')
    .argument('[MACHINE]', 'a board, or the path of a machine file')
    .option('--json', 'print JSON')
    .option('--dtb <FILE>', "write an Arm machine's device tree")
    .option('--acpi <DIR>', "write an x86 machine's ACPI tables")
    .addHelpText(
      'after',
      examples('describe', 'describe smmuv3 --device edu --json', 'describe smmuv3 --dtb smmuv3.dtb'),
    )
    .action((machine: string | undefined, flags: DescribeFlags) =>
      machine === undefined ? list(flags) : show(machine, flags),
    );
  addMachineOptions(command, 'warn');
}

async function list(flags: DescribeFlags): Promise<void> {
  const needsMachine = (['dtb', 'acpi', 'device', 'set', 'trace'] as const).find((flag) => flags[flag] !== undefined);
  if (needsMachine) throw new InputError(`--${needsMachine} needs a MACHINE`);
  const { boardNames } = await import('../machine/file/file.js');
  const { createMachine } = await import('../machine/create.js');
  const { DEVICE_TYPES } = await import('../machine/registry.js');
  const boards = boardNames().map((name) => ({ name, summary: createMachine(name).describe().summary }));
  const deviceTypes = DEVICE_TYPES.map(({ name, summary }) => ({ name, summary }));
  if (flags.json) return printJson({ boards, deviceTypes });
  const rows = (items: typeof boards): string => indent(table(items.map(({ name, summary }) => [name, summary])), 2);
  printLine(`Boards:\n${rows(boards)}\n\nDevice types:\n${rows(deviceTypes)}`);
}

async function show(name: string, flags: DescribeFlags): Promise<void> {
  const { loadMachine } = await import('../snapshot/load.js');
  const machine = await loadMachine(name, machineOptions(flags));
  const observe = await observers(flags);
  try {
    observe(machine);
    writeFirmware(machine, flags);
    if (flags.json) printJson(machine.describe());
    else printLine(asText(machine.describe()));
  } finally {
    machine.close();
  }
}

function writeFirmware(machine: Machine, { dtb, acpi }: DescribeFlags): void {
  const { name, platform } = machine;
  const hasTree = platform.firmwareKind === 'device-tree';
  if ((hasTree ? acpi : dtb) !== undefined) {
    const means = hasTree
      ? 'a device tree describes it, not ACPI tables'
      : 'ACPI tables describe it, not a device tree';
    throw new InputError(`${name} is on the ${platform.type} platform, so ${means}`);
  }
  if (dtb === undefined && acpi === undefined) return;
  for (const file of platform.firmware(machine)) writeOutput(dtb ?? join(acpi ?? '', file.name), file.bytes);
}

function asText({ name, summary, cpu, ram, pci, iommus, blocks, devices }: MachineFacts): string {
  const overview = [
    ['cpu', cpu],
    ...ram.map(({ base, size }) => ['ram', `${formatSize(Number(size))} at ${base}`]),
    ...Object.entries(pci ?? {}).map(([key, value]) => [`pci.${key}`, inline(value)]),
  ];
  const sections = Object.entries({ IOMMUs: iommus, Blocks: blocks, Devices: devices })
    .filter(([, components]) => components.length > 0)
    .map(([title, components]) => `${title}:\n${indent(components.map(componentText).join('\n'), 2)}`);
  return [`${summary ? `${name}: ${summary}` : name}\n${indent(table(overview), 2)}`, ...sections].join('\n\n');
}

function componentText({ id, type, base, bdf, iommu, streamId, properties }: ComponentFacts): string {
  const behind =
    iommu === undefined ? '' : `, behind ${iommu}${streamId === undefined ? '' : ` as stream ${streamId}`}`;
  const words = Object.entries(properties).map(([key, value]) => `${key}=${inline(value)}`);
  const settings = fill(words, LINE_WIDTH).map((line) => indent(line.trimEnd(), 4));
  return [`${id}: ${type} at ${bdf ?? base ?? 'no address yet'}${behind}`, ...settings].join('\n');
}

/** A value much as `--set` takes it. */
function inline(value: Json | undefined): string {
  if (Array.isArray(value)) return (value as Json[]).map(inline).join('+');
  if (typeof value !== 'object' || value === null) return String(value);
  return `{${Object.entries(value)
    .map(([key, inner]) => `${key}: ${inline(inner as Json)}`)
    .join(', ')}}`;
}
