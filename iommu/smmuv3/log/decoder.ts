/** Finds what Linux's arm-smmu-v3 driver prints about events and errors in a kernel log. */
import type { LoggedFault } from '../../common/explanation.js';
import { COMMAND_BYTES } from '../layouts/commands.js';
import { EVENT_BYTES } from '../layouts/events.js';
import { describeError, describeSkippedCommand } from './errors.js';
import { isEventType, LoggedEvent } from './event.js';

/** No line of the driver's is longer, and patterns stay quick on any input. */
const MAX_LINE = 512;
/** A mail program may have broken a line into so many more. */
const WRAPPED_LINES = 2;

/** The device's name follows the driver's: `arm-smmu-v3 9050000.smmuv3:`, or in Xen `SMMUv3: /smmuv3@9050000:`. */
const SOURCE = /(?:arm[-_]smmu[-_]v3|\bSMMUv3:)(?: (\S+))?:/;
const OTHER_SOURCE = /^(?!event\b)[a-z][\w-]* \S*\d\S*: (?<!smmu.*)(?<!iommu.*)/i;
const HEADER = /\bevent:? (0x[\da-f]{1,2}) received/i;
const DECODED = /\bevent: (\w+) client:/;
const ACCESS = /\b(un)?priv (inst|data) (read|write) s([12])\b/;
/** Doublewords and nothing else, after a tab that syslog or /dev/kmsg may have spelled out. */
const DOUBLEWORDS = /^(?:[\s>]|#011|\\t|\\x09)*((?:0x[\da-f]{8} ?[\da-f]{8}[\s,]*)+)$/i;

type Found = Omit<LoggedFault, 'iommu'>;

/** What one SMMU is in the middle of printing. Its event thread and its error interrupt may interleave. */
interface PartialReport {
  event?: LoggedEvent;
  /** Doublewords whose heading is missing, and the line of the first. */
  strays?: { line: number; values: bigint[] };
  commandError?: Found;
  skipped?: bigint[];
}

class LogReader {
  readonly found: (Found | LoggedEvent)[] = [];
  private readonly printers = new Map<string, PartialReport>();
  /** For a line that does not say who printed it. */
  private source = '';

  /** @param text The line with those that may continue it. */
  read(number: number, line: string, text: string): void {
    const named = SOURCE.exec(line);
    if (named) this.source = named[1] ?? '';
    else if (OTHER_SOURCE.test(line)) return;
    const start = named ? named.index + named[0].length : 0;
    const message = line.slice(start);
    const printer = this.printers.get(this.source) ?? {};
    this.printers.set(this.source, printer);

    const doublewords = DOUBLEWORDS.exec(message)?.[1]
      .replaceAll(/[\s,]/g, '')
      .match(/0x[\da-f]{16}/gi);
    if (doublewords) return doublewords.forEach((value) => this.doubleword(printer, number, BigInt(value)));
    const header = HEADER.exec(message);
    const decoded = DECODED.exec(message);
    if (header) {
      this.open(printer, number).announce(Number(header[1]));
    } else if (decoded) {
      const rest = text.slice(start);
      (printer.event?.isDecodedBy(decoded[1], rest) ? printer.event : this.open(printer, number)).decode(
        decoded[1],
        rest,
      );
    } else if (ACCESS.test(message)) {
      printer.event?.decodeAccess(text.slice(start));
    } else if (message.includes('skipping command in error state')) {
      printer.skipped = [];
      printer.commandError ??= this.add(describeError(number, 'CMDQ error: Illegal command', true));
    } else {
      const error = this.add(describeError(number, text.slice(start), named !== null, message));
      if (error?.fault.startsWith('CERROR')) printer.commandError = error;
    }
    if (named || header || decoded) printer.strays = undefined;
  }

  private add(fault: Found | undefined): Found | undefined {
    if (fault) this.found.push(fault);
    return fault;
  }

  private open(printer: PartialReport, line: number): LoggedEvent {
    this.found.push((printer.event = new LoggedEvent(line, this.source)));
    printer.skipped = undefined;
    return printer.event;
  }

  private doubleword(printer: PartialReport, line: number, value: bigint): void {
    const { skipped, commandError, event } = printer;
    if (skipped && commandError) {
      describeSkippedCommand(commandError, [...skipped, value]);
      if (skipped.push(value) === COMMAND_BYTES / 8) printer.skipped = printer.commandError = undefined;
    } else if (event?.awaitsDoubleword) {
      event.add(value);
    } else if (printer.strays || isEventType(value)) {
      const strays = (printer.strays ??= { line, values: [] });
      if (strays.values.push(value) < EVENT_BYTES / 8) return;
      const whole = this.open(printer, strays.line);
      whole.announce(Number(strays.values[0] & 0xffn));
      for (const each of strays.values) whole.add(each);
      printer.strays = undefined;
    }
  }
}

export function decodeLog(lines: readonly string[]): LoggedFault[] {
  const reader = new LogReader();
  const short = lines.map((line) => line.slice(0, MAX_LINE).trimEnd());
  short.forEach((line, index) => {
    let text = line;
    for (const next of short.slice(index + 1, index + 1 + WRAPPED_LINES)) {
      if (SOURCE.test(next) || OTHER_SOURCE.test(next) || HEADER.test(next) || DECODED.test(next)) break;
      text += ` ${next.replace(/^[\s>]+/, '')}`;
    }
    reader.read(index + 1, line, text);
  });
  return reader.found.map((each) => ({ iommu: 'smmuv3', ...(each instanceof LoggedEvent ? each.describe() : each) }));
}
