/** Judges the kernel's log, which init forwards record by record. */
import type { Observable } from 'rxjs';
import { IOMMU_TYPES } from '../../machine/registry.js';
import { checkerOf } from './checkers.js';
import { findReports, type KernelReport, LEVEL, type LogLine } from './kernel-reports.js';
import { failure, type Problem } from './problem.js';

const MAX_LINES = 100_000;

const DRIVER_LOGS = IOMMU_TYPES.map(({ driverLog }) => driverLog);
/** The kernel's IOMMU core, or any IOMMU's driver. */
const IOMMU_DRIVER = anyOf([/iommu(?!lab)/, ...DRIVER_LOGS.map(({ name }) => name)], 'i');
/** A message from a device's driver begins with the names of both. */
const DEVICE_MESSAGE = /^\S+ ([0-9a-f]{4}:[0-9a-f]{2}:[0-9a-f]{2}\.\d|[0-9a-f]+\.[\w-]+|nvme\d+): /;

/** How drivers report a DMA that the IOMMU refused. Some do so at level info. */
const FAULT_REPORT = anyOf(DRIVER_LOGS.flatMap(({ faultReports }) => faultReports));

/** What a healthy kernel says about the way we run it. */
const HARMLESS = [
  /MSI interrupts are not secure/,
  /loading out-of-tree module taints kernel/,
  /module verification failed/,
  /^\*\* +IOMMU (DebugFS SUPPORT HAS BEEN ENABLED|data structures, which may compromise)/,
  /^vfio-pci \S+ (resetting|reset done)$/,
];

interface Line extends LogLine {
  claimed: boolean;
}

/** `splats`: only the kernel's reports of bugs count. `drivers`: also what devices' drivers complain of. */
export type Strictness = 'splats' | 'drivers';

function anyOf(patterns: readonly RegExp[], flags?: string): RegExp {
  return new RegExp(patterns.map(({ source }) => source).join('|'), flags);
}

function isComplaint({ level, text }: LogLine): boolean {
  if (HARMLESS.some((pattern) => pattern.test(text))) return false;
  if (level <= LEVEL.warning && IOMMU_DRIVER.test(text)) return true;
  return FAULT_REPORT.test(text) || (level <= LEVEL.error && DEVICE_MESSAGE.test(text));
}

/** A backtrace names IOMMU drivers too, but only their own messages begin with a name and a colon. */
function isDriverMessage({ text }: LogLine): boolean {
  return FAULT_REPORT.test(text) || DEVICE_MESSAGE.test(text) || IOMMU_DRIVER.test(/^[\w-]+: /.exec(text)?.[0] ?? '');
}

/** A checker's report is allowed only on purpose: by a pattern that spells out the words which make it one. */
function isAllowed({ problem, heading }: KernelReport<Line>, allowed: readonly RegExp[]): boolean {
  const words = checkerOf(problem.title)?.words;
  if (words === undefined && heading.at(-1)?.claimed) return true;
  const deliberate = allowed.filter((pattern) => pattern !== FAULT_REPORT && pattern.source.includes(words ?? ''));
  const lines = words === undefined ? heading.slice(-1) : heading;
  return deliberate.some((pattern) => lines.some(({ text }) => pattern.test(text)));
}

/** The log since the last verdict, and what is allowed in it. */
export class KernelLog {
  private lines: Line[] = [];
  private allowed: RegExp[] = [];
  /** An earlier test expected faults, and there has been none since: a report can only be a late one of those. */
  private faultsExcused = false;
  private seesFaults = false;
  private overflowed = false;
  /** Hears each record of the kernel's own. */
  onText: ((text: string) => void) | undefined;

  /** Learns of each fault from the models themselves. */
  follow(faults: Observable<unknown>): void {
    this.seesFaults = true;
    faults.subscribe(() => (this.faultsExcused = false));
  }

  /** Takes a record as /dev/kmsg gives it: `PRIORITY,SEQUENCE,TIME,FLAGS;TEXT`. */
  add(record: string): void {
    const priority = parseInt(record);
    // Above 7, the facility is not the kernel's: a program wrote the line.
    const level = Math.min(priority, LEVEL.debug);
    const text = record
      .slice(record.indexOf(';') + 1)
      .replace(/\\x([0-9a-f]{2})/g, (_, code: string) => String.fromCharCode(parseInt(code, 16)));
    if (priority <= LEVEL.debug) this.onText?.(text);
    // A flood of chatter must leave room for a report.
    const room = level <= LEVEL.warning ? 2 * MAX_LINES : MAX_LINES;
    for (const line of text.split('\n')) {
      if (this.lines.length < room) this.lines.push({ level, text: line, claimed: false });
      else this.overflowed ||= level <= LEVEL.warning;
    }
  }

  allow(...patterns: RegExp[]): void {
    if (this.allowed.length < MAX_LINES) this.allowed.push(...patterns);
  }

  /** The last few lines, which say why a module did not load. */
  get lastLines(): string {
    return this.lines
      .slice(-5)
      .map(({ text }) => text)
      .join('\n');
  }

  /** The first line that matches and is not yet claimed. It is then no problem. */
  claim(matches: (text: string) => boolean): string | undefined {
    const line = this.lines.find(({ claimed, text }) => !claimed && matches(text));
    if (line) line.claimed = true;
    return line?.text;
  }

  allowFaults(): void {
    if (!this.allowed.includes(FAULT_REPORT)) this.allow(FAULT_REPORT);
  }

  /** Claims a driver's report of a fault at an address, and allows all other such reports. */
  claimFault(iova: bigint): string | undefined {
    this.allowFaults();
    const address = new RegExp(`\\b(0x)?0*${iova.toString(16)}\\b`);
    const spellings = DRIVER_LOGS.flatMap((log) => log.addressSpellings?.(iova) ?? []);
    const namesAddress = (text: string): boolean => address.test(text) || spellings.some((each) => text.includes(each));
    return this.claim((text) => FAULT_REPORT.test(text) && namesAddress(text));
  }

  /** Whether the rest of a report has yet to come. */
  get endsInReport(): boolean {
    return findReports(this.lines, isDriverMessage).at(-1)?.unfinished ?? false;
  }

  /** Returns each report and each line that was not expected, and starts afresh. */
  takeProblems(strictness: Strictness): Problem[] {
    const { lines, allowed, overflowed } = this;
    if (this.faultsExcused) allowed.push(FAULT_REPORT);
    this.faultsExcused = this.seesFaults && allowed.includes(FAULT_REPORT);
    this.lines = [];
    this.allowed = [];
    this.overflowed = false;
    const reports = findReports(lines, isDriverMessage);
    const inReports = new Set(reports.flatMap((report) => report.lines));
    const isUnexpected = (line: Line): boolean =>
      !line.claimed && !inReports.has(line) && isComplaint(line) && !allowed.some((pattern) => pattern.test(line.text));
    const complaints = strictness === 'drivers' ? lines.filter(isUnexpected) : [];
    return [
      ...(overflowed ? [failure(`the kernel logged more than ${2 * MAX_LINES} lines, and the rest went unread`)] : []),
      ...complaints.map(({ text }): Problem => ({ kind: 'log', title: text, text })),
      ...reports.flatMap((report) => (isAllowed(report, allowed) ? [] : report.problem)),
    ];
  }
}
