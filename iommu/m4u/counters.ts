/** What an M4U counts, beside the kinds of leaf. Each list belongs to one part, which stores it. */

export const COUNTERS = ['bypassed', 'mmu0', 'mmu1', 'above4GiB', 'remapped', 'wipes'] as const;

export const INVALIDATION_COUNTERS = ['fullFlushes', 'rangeFlushes'] as const;

export const FAULT_COUNTERS = [
  'faults',
  'translationFaults',
  'tableWalkFaults',
  'invalidAddressFaults',
  'tlbMissFaults',
] as const;
