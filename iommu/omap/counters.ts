/** What an OMAP MMU counts, beside the kinds of leaf. Each list belongs to one part, which stores it. */

export const COUNTERS = ['bypassed', 'tableReads', 'entryFlushes', 'globalFlushes', 'wipes'] as const;

export const FAULT_COUNTERS = [
  'faults',
  'TLBMISS',
  'TRANSLATIONFAULT',
  'TABLEWALKFAULT',
  'MULTIHITFAULT',
  'stalls',
  'stallsRetried',
  'busErrors',
] as const;

export const TLB_COUNTERS = ['hits', 'misses', 'fills', 'loads', 'evictions', 'invalidated'] as const;
