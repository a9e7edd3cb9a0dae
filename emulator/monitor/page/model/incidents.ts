/** The faults and findings on the timeline, in bounded memory. */
import type { Explanation } from '../../../machine/access.js';
import type { MachineEvent } from '../../protocol.js';

export interface Entry {
  /** Its place among all faults and findings, from 1. */
  readonly number: number;
  readonly kind: 'fault' | 'finding';
  readonly time: number;
  /** The fault's name, or the finding's rule. */
  readonly name: string;
  readonly iommu: string;
  readonly device?: string;
  readonly address?: string;
  readonly write?: boolean;
  readonly pasid?: number;
  /** A finding's report. */
  readonly message?: string;
  /** How many times it came in a row. */
  count: number;
  walk?: Explanation;
}

/** The first faults of a storm are usually its cause, so they stay, with the latest. */
const FIRST_FAULTS = 200;
const MAX_FAULTS = 2000;
const MAX_FINDINGS = 2000;

function entryOf(number: number, event: MachineEvent): Entry {
  const text = (key: string): string | undefined => (typeof event[key] === 'string' ? event[key] : undefined);
  return {
    number,
    kind: event.kind === 'finding' ? 'finding' : 'fault',
    time: event.time,
    name: text('rule') ?? text('name') ?? '',
    iommu: text('source') ?? '',
    device: text('device'),
    address: text('address'),
    write: typeof event.write === 'boolean' ? event.write : undefined,
    pasid: typeof event.pasid === 'number' ? event.pasid : undefined,
    message: text('message'),
    count: 1,
  };
}

function repeats(a: Entry, b: Entry): boolean {
  const keys = ['kind', 'name', 'iommu', 'device', 'address', 'write', 'pasid'] as const;
  return a.kind === 'fault' && keys.every((key) => a[key] === b[key]);
}

export class IncidentLog {
  /** It goes up with every change. */
  revision = 0;
  /** How many have happened, kept or not. */
  total = 0;
  private faults: Entry[] = [];
  private readonly findings: Entry[] = [];

  /** Returns the new entry, unless the event repeats the one before it or finds no room. */
  add(number: number, event: MachineEvent): Entry | undefined {
    const entry = entryOf(number, event);
    this.total = number;
    this.revision++;
    if (entry.kind === 'finding') {
      if (this.findings.length === MAX_FINDINGS) return undefined;
      this.findings.push(entry);
      return entry;
    }
    const last = this.faults.at(-1);
    if (last && last.number + last.count === number && repeats(last, entry)) {
      last.count++;
      return undefined;
    }
    if (this.faults.length === MAX_FAULTS) this.faults.splice(FIRST_FAULTS, FIRST_FAULTS);
    this.faults.push(entry);
    return entry;
  }

  /** The latest first. */
  entries(): Entry[] {
    return [...this.faults, ...this.findings].sort((a, b) => b.number - a.number);
  }
}
