/** What the parts of the programming interface share. */
import type { RegisterFile } from '../../../devices/core/register-file.js';
import type { IommuContext } from '../../common/iommu.js';
import type { Auditor } from '../../sanitizer/auditor.js';
import type { Rule } from '../../sanitizer/rules.js';
import type { Audit } from '../audit/audit.js';
import { COMMAND_NAMES, type CommandName } from '../layouts/commands.js';
import { EVENT_NAMES, type EventName } from '../layouts/events.js';
import { GLOBAL_ERROR_NAMES, type GlobalError } from '../layouts/registers.js';
import type { Environment } from '../translation/environment.js';

/** What happens off the fast path, beside each command consumed, event recorded and global error raised. */
const HAPPENINGS = [
  'faults',
  'eventsLost',
  'stalls',
  'stallsRetried',
  'stallsTerminated',
  'atsRequests',
  'atcTimeouts',
  'pageRequests',
  'pageRequestsLost',
  'rangeInvalidations',
  'wiredInterrupts',
  'msis',
  'wakeUpEvents',
] as const;

export type Tally = Record<(typeof HAPPENINGS)[number] | CommandName | EventName | GlobalError, number>;

export function createTally(): Tally {
  const names = [...HAPPENINGS, ...COMMAND_NAMES, ...EVENT_NAMES, ...GLOBAL_ERROR_NAMES];
  return Object.fromEntries(names.map((name) => [name, 0])) as Tally;
}

export interface Unit extends Environment {
  readonly context: IommuContext;
  readonly registers: RegisterFile;
  readonly tally: Tally;
  readonly auditor: Auditor;
  /** Absent while the sanitizer is off. */
  audit?: Audit;
  /** Software has broken a rule of the specification: a guest error in the trace, and a finding of the sanitizer. */
  complain(rule: Rule, section: string, message: string): void;
}

export function complainTo(auditor: Auditor): Unit['complain'] {
  return (rule, section, message) => {
    const cause = message.replace(/\b(0x[\da-f]+|\d+)\b ?/g, '');
    const sentence = `${message[0].toUpperCase()}${message.slice(1)}.`;
    auditor.violation(rule, `SMMUv3 ${section}`, cause, () => ({ message: sentence }));
  };
}
