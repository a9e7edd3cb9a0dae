/** The seeded bugs, where each is tried, and which findings name its cause. */
import { readFileSync } from 'node:fs';
import type { TestKernelName } from '../../emulator/linux/kernel/test-kernel.js';
import type { Rule } from '../../iommu/sanitizer/rules.js';
import type { Edit } from './edit.js';

/** Bugs run on the first board, and clean kernels on all. */
export const TARGETS = {
  smmuv3: { boards: ['smmuv3'], kernel: 'arm64' },
  vtd: { boards: ['vtd'], kernel: 'amd64' },
  m4u: { boards: ['mt8173', 'mt8192'], kernel: 'arm64' },
  omap: { boards: ['dra7'], kernel: 'armhf' },
} as const satisfies Record<string, { boards: readonly string[]; kernel: TestKernelName }>;

/** By the kind of bug. A catch by any other rule, or by a failing test, counts as caught but not as explained. */
export const RIGHT_RULES = {
  'wrong-table-geometry': ['size-mismatch'],
  'wrong-field': ['reserved-value', 'attribute-mismatch', 'contiguous-mismatch', 'invalidation-wrong-tag'],
  'mistargeted-invalidation': ['invalidation-too-narrow', 'invalidation-wrong-tag'],
  'missing-tlb-invalidation': ['stale-tlb', 'tag-reused'],
  'missing-map-invalidation': ['stale-tlb'],
  'missing-ats-invalidation': ['stale-device-tlb'],
  'stale-walk-cache': ['stale-walk-cache', 'invalidation-too-narrow', 'table-reused', 'break-before-make'],
  'stale-config-cache': ['stale-configuration', 'stale-interrupt-entry', 'register-sequence'],
  'missing-wait': ['invalidation-not-synchronized'],
  'torn-update': ['unsafe-update'],
  'id-lifetime': ['id-leak'],
  'unanswered-event': ['unanswered-request'],
  'unclocked-access': ['unclocked-access'],
  'incomplete-setup': ['register-sequence'],
  'missing-cache-clean': ['missing-cache-clean'],
  'missing-barrier': ['missing-barrier'],
} as const satisfies Record<string, readonly Rule[]>;

export interface BugRecord {
  readonly id: string;
  readonly iommu: keyof typeof TARGETS;
  /** Which of Debian's kernels it is put into. The default is `stable`. */
  readonly kernelSource?: 'backports';
  readonly file: string;
  readonly function: string;
  readonly edit: Edit | readonly Edit[];
  readonly kind: keyof typeof RIGHT_RULES;
}

export const RECORDS = JSON.parse(readFileSync(new URL('records.json', import.meta.url), 'utf8')) as BugRecord[];
