/** The sanitizer's rules. A name never changes, and each has an entry in docs/sanitizer.md. */
export const RULE_NAMES = [
  'stale-tlb',
  'stale-walk-cache',
  'stale-configuration',
  'stale-device-tlb',
  'stale-interrupt-entry',
  'invalidation-too-narrow',
  'invalidation-wrong-tag',
  'invalidation-out-of-order',
  'invalidation-not-synchronized',
  'table-reused',
  'unsafe-update',
  'break-before-make',
  'tag-shared',
  'tag-reused',
  'id-leak',
  'contiguous-mismatch',
  'reserved-value',
  'size-mismatch',
  'attribute-mismatch',
  'register-sequence',
  'unclocked-access',
  'unanswered-request',
  'missing-cache-clean',
  'missing-barrier',
] as const;

export type Rule = (typeof RULE_NAMES)[number];
