/** Judges the kernel's log, which init forwards record by record. */
import type { Observable } from 'rxjs';
import { IOMMU_TYPES } from '../../machine/registry.js';

const LEVEL = { error: 3, warning: 4 } as const;
const MAX_LINES = 100_000;
const MAX_REPORTED = 40;

/** The kernel's own reports of a bug. */
const SPLAT =
  /^(WARNING: |BUG: |kernel BUG at|Oops|Internal error|UBSAN|Unable to handle kernel|INFO: task .* blocked|rcu: INFO|watchdog: BUG|irq \d+: nobody cared)/;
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
  /^vfio-pci \S+ (resetting|reset done)$/,
];

interface Line {
  readonly level: number;
  readonly text: string;
  claimed: boolean;
}

/** `splats`: only the kernel's reports of bugs count. `drivers`: also what devices' drivers complain of. */
export type Strictness = 'splats' | 'drivers';

function anyOf(patterns: readonly RegExp[], flags?: string): RegExp {
  return new RegExp(patterns.map(({ source }) => source).join('|'), flags);
}

function isProblem({ level, text }: Line, strictness: Strictness): boolean {
  if (level <= LEVEL.warning && SPLAT.test(text)) return true;
  if (strictness === 'splats' || HARMLESS.some((pattern) => pattern.test(text))) return false;
  if (level <= LEVEL.warning && IOMMU_DRIVER.test(text)) return true;
  return FAULT_REPORT.test(text) || (level <= LEVEL.error && DEVICE_MESSAGE.test(text));
}

/** The log since the last verdict, and what is allowed in it. */
export class KernelLog {
  private lines: Line[] = [];
  private allowed: RegExp[] = [];
  /** An earlier test expected faults, and there has been none since: a report can only be a late one of those. */
  private faultsExcused = false;
  private seesFaults = false;

  /** Learns of each fault from the models themselves. */
  follow(faults: Observable<unknown>): void {
    this.seesFaults = true;
    faults.subscribe(() => (this.faultsExcused = false));
  }

  /** Takes a record as /dev/kmsg gives it: `PRIORITY,SEQUENCE,TIME,FLAGS;TEXT`. */
  add(record: string): void {
    const priority = parseInt(record);
    // Above 7, the facility is not the kernel's: a program wrote the line.
    const level = priority > 7 ? 7 : priority;
    const text = record
      .slice(record.indexOf(';') + 1)
      .replace(/\\x([0-9a-f]{2})/g, (_, code: string) => String.fromCharCode(parseInt(code, 16)));
    if (this.lines.length < MAX_LINES) this.lines.push({ level, text, claimed: false });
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

  /** Returns the log from the first unexpected line on, if there is one, and starts afresh. */
  takeProblems(strictness: Strictness): string | undefined {
    const { lines, allowed } = this;
    if (this.faultsExcused) allowed.push(FAULT_REPORT);
    this.faultsExcused = this.seesFaults && allowed.includes(FAULT_REPORT);
    this.lines = [];
    this.allowed = [];
    const first = lines.findIndex(
      (line) => !line.claimed && isProblem(line, strictness) && !allowed.some((pattern) => pattern.test(line.text)),
    );
    if (first < 0) return undefined;
    const shown = lines.slice(first, first + MAX_REPORTED).map(({ text }) => text);
    return `unexpected in the kernel's log:\n${shown.join('\n')}`;
  }
}
