/** The single lines in which Linux reports global errors, command errors, time-outs and overflows. */
import { hex, split64 } from '../../../devices/core/bits.js';
import type { LoggedFault, Step } from '../../common/explanation.js';
import { decodedStep } from '../../common/steps.js';
import { COMMAND_BYTES, commandNameOf, COMMANDS, OPCODE } from '../layouts/commands.js';
import { CMDQ_CONS, GERROR, GLOBAL_ERROR_NAMES, type CommandError } from '../layouts/registers.js';
import { COMMAND_ERROR_MEANINGS, GLOBAL_ERROR_MEANINGS } from './meanings.js';

type Found = Omit<LoggedFault, 'iommu'>;

interface Pattern {
  /** What the line itself must hold. The details may follow on further lines. */
  readonly start: RegExp;
  /** Other drivers print such words too, so the line must name this one. */
  readonly ambiguous?: boolean;
  describe(text: string): Omit<Found, 'line'>;
}

/** Linux's words for CMDQ_CONS.ERR. Older kernels have none for the last. */
const COMMAND_ERRORS: Record<string, CommandError> = {
  'Illegal command': 'CERROR_ILL',
  'Abort on command fetch': 'CERROR_ABT',
  'ATC invalidate timeout': 'CERROR_ATC_INV_SYNC',
};

function registerIn(text: string, before: string): Uint32Array | undefined {
  const digits = new RegExp(`${before}\\s*(0x[\\da-f]{8})`, 'i').exec(text)?.[1];
  return digits === undefined ? undefined : Uint32Array.of(Number(digits));
}

function globalError(text: string): Omit<Found, 'line'> {
  const words = registerIn(text, 'reported \\(');
  const active = GLOBAL_ERROR_NAMES.filter((name) => words && GERROR[name].isSet(words));
  const unknown = 'The log does not show an error that SMMUv3.2 defines. Compare GERROR with GERRORN.';
  return {
    fault: active.join(', ') || 'GERROR',
    summary: `The SMMU raised ${active.length > 0 ? `GERROR.${active.join(' and GERROR.')}` : 'a global error'}.`,
    meaning: active.map((name) => GLOBAL_ERROR_MEANINGS[name]).join(' ') || unknown,
    section: 'SMMUv3 §7.5',
    steps: words ? [decodedStep('GERROR', GERROR, words, { note: 'the errors that are active' })] : [],
  };
}

function commandError(text: string): Omit<Found, 'line'> {
  const words = registerIn(text, 'cons');
  const worded = Object.entries(COMMAND_ERRORS).find(([phrase]) => text.includes(phrase))?.[1];
  const name = words ? CMDQ_CONS.ERR.nameOf(CMDQ_CONS.ERR.get(words)) : worded;
  const where = words ? ` at index ${hex(CMDQ_CONS.RD.get(words))}` : '';
  return {
    fault: name ?? 'CERROR',
    summary: `The command queue stopped${where} with ${name ?? 'an error'}.`,
    meaning: name ? COMMAND_ERROR_MEANINGS[name] : 'The log does not show a CMDQ_CONS.ERR that SMMUv3.2 defines.',
    section: 'SMMUv3 §7.1',
    steps: words ? [decodedStep('CMDQ_CONS', CMDQ_CONS, words, { decisive: 'ERR' })] : [],
  };
}

function syncTimeout(text: string): Omit<Found, 'line'> {
  const [produced, consumed] = ['hwprod', 'hwcons'].map((name) => registerIn(text, name));
  const error = consumed && CMDQ_CONS.ERR.isSet(consumed) ? ' CMDQ_CONS.ERR shows the last command error.' : '';
  const drained = produced && consumed && CMDQ_CONS.RD.get(produced) === CMDQ_CONS.RD.get(consumed);
  const cause = drained
    ? "The SMMU has consumed every command, so the signal was lost: check the CMD_SYNC's MSI and the SMMU's coherency."
    : 'Look for a device that does not answer an ATC invalidation, an SMMU without power or clock, or a command error ' +
      'that nobody has acknowledged.';
  return {
    fault: 'CMD_SYNC timeout',
    summary: 'The driver gave up waiting for a CMD_SYNC.',
    meaning: `The invalidations before it may not have happened. ${cause}${error}`,
    section: 'SMMUv3 §4.7.3',
    steps: consumed
      ? [decodedStep('CMDQ_CONS', CMDQ_CONS, consumed, produced && { note: `CMDQ_PROD is ${hex(produced[0])}` })]
      : [],
  };
}

function pageRequest(text: string): Omit<Found, 'line'> {
  const details = /sid (0x[\da-f]+)\.(0x[\da-f]+): \[(\d+)(L?)\] (un)?privileged (R?W?X?) access at iova (0x[\da-f]+)/;
  const [, streamId, substreamId, group, last, unprivileged, rights = '', address] = details.exec(text) ?? [];
  const flag = (set: unknown): string => (set ? '1' : '0');
  const fields = (): Step['fields'] => ({
    StreamID: hex(BigInt(streamId)),
    SubstreamID: hex(BigInt(substreamId)),
    Priv: flag(!unprivileged),
    ...Object.fromEntries(['X', 'R', 'W'].map((right) => [right, flag(rights.includes(right))])),
    L: flag(last),
    PRGIndex: group,
    Address: hex(BigInt(address)),
  });
  return {
    fault: 'page request',
    summary: address
      ? `StreamID ${fields().StreamID} asked for the page at ${fields().Address}, and the driver refused.`
      : 'A device asked for a page, and the driver refused.',
    meaning: 'The device has PRI enabled, and nothing handles its faults. Map the page before use, or disable PRI.',
    section: 'SMMUv3 chapter 8',
    steps: address ? [{ name: 'PRI queue entry', fields: fields() }] : [],
  };
}

function fixed(fault: string, section: string, summary: string, meaning: string): Pattern['describe'] {
  return () => ({ fault, summary, meaning, section: `SMMUv3 ${section}`, steps: [] });
}

const PATTERNS: Pattern[] = [
  { start: /unexpected global error reported/, describe: globalError },
  { start: /CMDQ error(?: \(cons|:)/, describe: commandError },
  { start: /CMD_SYNC timeout/, describe: syncTimeout },
  { start: /sid 0x[\da-f]{8}\.0x[\da-f]{5}: \[/, describe: pageRequest },
  {
    start: /CMDQ timeout/,
    ambiguous: true,
    describe: fixed(
      'CMDQ timeout',
      '§3.5.1',
      'The command queue stayed full.',
      'The SMMU consumes no commands. Check CR0ACK.CMDQEN, GERROR.CMDQ_ERR, and its power and clock.',
    ),
  },
  {
    start: /EVTQ overflow detected/,
    describe: fixed(
      'EVENTQ overflow',
      '§7.4',
      'The event queue was full, and events were lost.',
      'A device faults faster than the driver reads events. The first events before this line show the cause.',
    ),
  },
  {
    start: /PRIQ overflow detected/,
    describe: fixed(
      'PRIQ overflow',
      '§8.1',
      'The PRI queue was full, and page requests were lost.',
      "The devices' page request allocations add up to more than the queue holds. The SMMU has answered for the driver.",
    ),
  },
];

/**
 * @param text The message with the lines that may continue it.
 * @param named Whether the line names the driver.
 */
export function describeError(line: number, text: string, named: boolean, message = text): Found | undefined {
  const pattern = PATTERNS.find(({ start, ambiguous }) => (named || !ambiguous) && start.test(message));
  return pattern && { line, ...pattern.describe(text) };
}

/** Adds to a command error as much of its command as the log has shown. */
export function describeSkippedCommand(error: Found, doublewords: readonly bigint[]): void {
  const words = new Uint32Array(COMMAND_BYTES / 4);
  words.set(doublewords.flatMap((value) => split64(value)));
  const name = commandNameOf(words);
  const raw = doublewords.map((value) => hex(value, 16));
  const Opcode = hex(OPCODE.get(words), 2);
  let step: Step = {
    name: 'command',
    raw,
    fields: { Opcode },
    decisive: 'Opcode',
    note: 'no Non-secure command has it',
  };
  if (name) {
    const { fields, reserved } = decodedStep(name, COMMANDS[name], words);
    const shown = Object.entries(fields).filter(([field]) => COMMANDS[name].fields[field].high < 64 * raw.length);
    step = { name, raw, fields: { ...Object.fromEntries(shown), Opcode }, ...(reserved && { reserved }) };
  }
  error.steps = [...error.steps.filter((each) => each.name === 'CMDQ_CONS'), step];
  if (raw.length === 1) error.summary += ` The driver skipped ${name ?? `a command with opcode ${Opcode}`}.`;
}
