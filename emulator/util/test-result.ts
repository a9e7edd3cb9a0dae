import type { JsonObject } from '../../devices/core/component.js';
import type { Finding } from '../../iommu/common/sanitizer.js';

/** The result of a scenario or a guest test, as `--json` reports it. */
export interface TestResult {
  readonly name: string;
  readonly machine: string;
  readonly status: 'passed' | 'failed' | 'skipped';
  /** Why it failed or was skipped. */
  readonly message?: string;
  /** Of a failure: the walks of its last accesses. */
  readonly explanation?: string;
  /** Of a skipped test: how to have it run. */
  readonly advice?: string;
  /** What it printed. */
  readonly output?: string;
  /** The hardware variant, with `--thorough`. */
  readonly variant?: string;
  readonly seconds?: number;
}

/** An entry of a list of known faults, as `--json` reports it. */
export interface FaultSummary extends JsonObject {
  id: string;
  /** Where the fault is in the kernel's source. */
  place: string;
  account: string;
  /** The file and line of the entry. */
  origin: string;
}

export type KnownFinding = Finding & { machine: string; test?: string; variant?: string; fault: FaultSummary };

/** A finding or a failure that a known fault excuses. */
export type Known = KnownFinding | (TestResult & { readonly fault: FaultSummary });
