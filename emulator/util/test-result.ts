/** The result of a scenario or a guest test, as `--json` reports it. */
export interface TestResult {
  readonly name: string;
  readonly machine: string;
  readonly status: 'passed' | 'failed' | 'skipped';
  /** Why it failed or was skipped. */
  readonly message?: string;
  /** Of a failure: the walks of its last accesses. */
  readonly explanation?: string;
  /** What it printed. */
  readonly output?: string;
  /** The hardware variant, with `--thorough`. */
  readonly variant?: string;
  readonly seconds?: number;
}
