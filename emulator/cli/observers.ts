/** `--findings` and `--trace`: what is written down while a machine runs. */
import type { Finding } from '../../iommu/common/sanitizer.js';
import type { Machine } from '../machine/machine.js';
import type { MachineFlags } from './machine-options.js';
import { EXIT, indent, jsonText, printable, writeOutput, printMessage } from './output.js';

/** Follows a machine that has just been built. `label` tells its run from the others in a trace. */
export type Observe = (machine: Machine, label?: string) => void;

export function formatFinding({ rule, iommu, message }: Finding): string {
  return `${iommu}: ${rule}\n${indent(message, 2)}`;
}

/** Starts the file of `--findings`, and gives the function that writes a finding there and to standard error. */
export function findingWriter({
  findings: path,
  sanitize,
}: MachineFlags): (finding: Finding, machine: Machine) => void {
  if (path !== undefined) writeOutput(path, '');
  const level = sanitize === 'error' ? 'error' : 'warning';
  return (finding, machine) => {
    // One that a known fault excuses is shown among the results.
    if (!finding.fault) process.stderr.write(`sanitizer ${level}: ${printable(formatFinding(finding))}\n`);
    if (path !== undefined) writeOutput(path, `${jsonText({ ...finding, machine: machine.name })}\n`, 'a');
  };
}

/** Starts the files, so that a bad path is refused before any work. */
export async function observers(flags: MachineFlags, { closeOnSignal = false } = {}): Promise<Observe> {
  const write = findingWriter(flags);
  const record = flags.trace === undefined ? undefined : await traceFile(flags.trace, closeOnSignal);
  return (machine, label) => {
    record?.(machine, label);
    machine.sanitizer.events.subscribe((finding) => write(finding, machine));
  };
}

/** @param closeOnSignal Not where a user's code runs: with a handler, no signal would end a loop in it. */
export async function traceFile(path: string, closeOnSignal: boolean): Promise<Observe> {
  const { TraceWriter } = await import('../trace/writer.js');
  let failed = false;
  const writer = new TraceWriter(path, {
    onError({ message }) {
      failed = true;
      printMessage(`${message}; the trace stops here`);
    },
  });
  if (closeOnSignal) (await import('../util/cleanup.js')).onExit((signal) => signal && writer.close());
  process.on('exit', () => {
    writer.leave();
    if (failed && !process.exitCode) process.exitCode = EXIT.badInput;
  });
  return (machine, label) => writer.record(machine, label);
}
