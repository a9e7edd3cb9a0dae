/** What an SMMU counts, beside the statistics of its caches. */
import { COMMAND_NAMES } from './layouts/commands.js';
import { EVENT_NAMES } from './layouts/events.js';
import { GLOBAL_ERROR_NAMES } from './layouts/registers.js';

/** The accesses that were let through, by the way that they took. */
export const ACCESS_COUNTERS = ['bypassed', 'stage1', 'stage2', 'nested', 'withSubstream', 'atsTranslated'] as const;

/** What happens off the fast path, with each command consumed, event recorded and global error raised. */
export const COUNTERS = [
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
  ...COMMAND_NAMES,
  ...EVENT_NAMES,
  ...GLOBAL_ERROR_NAMES,
] as const;

export type Counts = Record<(typeof COUNTERS)[number], number>;
