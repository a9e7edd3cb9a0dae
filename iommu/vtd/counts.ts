/** What a unit counts, beside the statistics of its caches. */

const NAMES = [
  'translations',
  'firstStage',
  'secondStage',
  'nested',
  'passThrough',
  'legacy',
  'withPasid',
  'largePages',
  'accessedUpdates',
  'dirtyUpdates',
  'faults',
  'faultsRecorded',
  'faultOverflows',
  'translationRequests',
  'translatedRequests',
  'pageRequests',
  'pageRequestOverflows',
  'pageRequestDrains',
  'pageResponses',
  'commands',
  'queueErrors',
  'registerInvalidations',
  'contextInvalidations',
  'pasidInvalidations',
  'iotlbInvalidations',
  'pasidIotlbInvalidations',
  'deviceTlbInvalidations',
  'deviceTlbTimeouts',
  'interruptInvalidations',
  'waits',
  'interruptsRemapped',
  'interruptsPosted',
  'interruptsPassed',
  'eventInterrupts',
] as const;

export type Counts = Record<(typeof NAMES)[number], number>;

export function newCounts(): Counts {
  // A literal's shape, which keeps the increments on the DMA path cheap.
  return { ...(Object.fromEntries(NAMES.map((name) => [name, 0])) as Counts) };
}
