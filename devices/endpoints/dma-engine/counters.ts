const NAMES = [
  'descriptors',
  'errors',
  'bytes.read',
  'bytes.written',
  'pasid.descriptors',
  'held',
  'interrupts',
  'strays',
  'atc.hits',
  'ats.requests',
  'ats.denied',
  'ats.translated',
  'ats.invalidations',
  'ats.unanswered',
  'pri.requests',
  'pri.groups',
  'pri.responses',
  'pri.stops',
] as const;

export type CounterName = (typeof NAMES)[number];
export type Counts = Record<CounterName, number>;

export function zeroCounts(): Counts {
  return Object.fromEntries(NAMES.map((name) => [name, 0])) as Counts;
}
