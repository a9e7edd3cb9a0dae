/** Turns what happened in each test of a boot into its result, its findings, and the known faults among both. */
import type { Finding } from '../../../iommu/common/sanitizer.js';
import type { Machine } from '../../machine/machine.js';
import type { Known, TestResult } from '../../util/test-result.js';
import type { Checker } from '../kernel/checkers.js';
import { Judge, type RunningKernel, summaryOf, type Tally } from './judge.js';
import type { KnownFault } from './known-faults.js';
import { BOOT_TEST, LEAK_TEST } from './names.js';
import { describeProblems, type Problem } from './problem.js';
import { adviceFor } from './skips.js';

/** A result before known faults are taken out of it. */
export interface RawResult extends Omit<TestResult, 'machine' | 'variant'> {
  /** All that its message tells of. */
  readonly problems?: readonly Problem[];
  readonly guestEnded: boolean;
  /** The checkers that switched themselves off meanwhile. */
  readonly switchedOff: readonly Checker[];
}

export interface VerdictListener {
  onResult(result: TestResult): void;
  /** Each finding once, as soon as it is clear whether it is known. */
  onFinding(finding: Finding, machine: Machine): void;
  /** At the end of a boot: those that are not known, with their final counts. */
  onFindings(findings: readonly Finding[]): void;
  onKnown(known: Known): void;
  /** What helps to read the results, or limits their worth. */
  onNote(text: string): void;
}

export class Verdicts {
  /** A known fault has ended the guest or blinded a checker, so that this boot would miss new bugs. */
  needsNewBoot = false;
  private anyFailed = false;
  private readonly judge: Judge;
  private readonly judged = new WeakSet<Finding>();
  private readonly announced = new WeakSet<Finding>();
  private lastTest = BOOT_TEST;

  constructor(
    private readonly machine: Machine,
    private readonly variant: string | undefined,
    known: readonly KnownFault[],
    tally: Tally,
    private readonly listener: VerdictListener,
  ) {
    this.judge = new Judge(machine, known, tally, ({ id, kernels, origin }) => {
      const versions = kernels.map(({ text }) => text).join(', ');
      listener.onNote(
        `A problem looks like the known fault ${id}, but that is listed only for ${versions}, at ${origin}.`,
      );
    });
    machine.sanitizer.events.subscribe((finding) => {
      if (!this.judge.mayExcuse(finding)) this.announce(finding);
    });
  }

  /** Whether there has been a failure or a finding that is not known. */
  get failed(): boolean {
    return this.anyFailed || this.machine.sanitizer.failed;
  }

  setKernel(kernel: RunningKernel): void {
    this.judge.kernel = kernel;
  }

  add({ problems = [], guestEnded, switchedOff, ...rest }: RawResult): void {
    const { judge, listener } = this;
    const { name, status, message = '' } = rest;
    const result: TestResult = { machine: this.machine.name, variant: this.variant, ...rest };
    const byFault = new Map<KnownFault | undefined, Problem[]>();
    for (const problem of problems) {
      // With a boot that dies, nothing at all would be tested.
      const fault = guestEnded && name === BOOT_TEST ? undefined : judge.excuseProblem(problem, name);
      if (byFault.has(fault)) byFault.get(fault)?.push(problem);
      else byFault.set(fault, [problem]);
    }
    const unknown = byFault.get(undefined);
    const isExcused = problems.length > 0 && !unknown;
    if (unknown) listener.onResult({ ...result, message: describeProblems(unknown) });
    else if (status === 'skipped') listener.onResult({ ...result, advice: result.advice ?? adviceFor(message) });
    else if (!isExcused) listener.onResult(result);
    for (const [fault, own] of byFault) {
      if (fault) listener.onKnown({ ...result, message: describeProblems(own), fault: summaryOf(fault) });
    }
    this.anyFailed ||= status === 'failed' && !isExcused;
    this.needsNewBoot ||= isExcused && name !== BOOT_TEST && (guestEnded || switchedOff.length > 0);

    this.lastTest = name;
    this.judgeFindings();
    if (status !== 'skipped') {
      if (name === LEAK_TEST) judge.noteLeakScan();
      // A test that failed in a new way may not have come to the known fault.
      if (!unknown) judge.noteRun(name);
    }
    if (!this.needsNewBoot) for (const checker of switchedOff) this.noteSwitchedOff(checker, name);
  }

  /** After the sanitizer's last look at the tables. */
  finish(): void {
    this.judgeFindings();
    this.listener.onFindings(this.machine.sanitizer.findings);
  }

  private judgeFindings(): void {
    const { lastTest: test, variant } = this;
    for (const finding of this.machine.sanitizer.findings) {
      if (this.judged.has(finding)) continue;
      this.judged.add(finding);
      Object.assign(finding, { test, variant });
      const fault = this.judge.excuseFinding(finding, test);
      if (fault) this.listener.onKnown(Object.assign(finding, { machine: this.machine.name, fault: summaryOf(fault) }));
      this.announce(finding);
    }
  }

  private announce(finding: Finding): void {
    if (this.announced.has(finding)) return;
    this.announced.add(finding);
    this.listener.onFinding(finding, this.machine);
  }

  private noteSwitchedOff(checker: Checker, test: string): void {
    const where = this.variant === undefined ? this.machine.name : `${this.machine.name} [${this.variant}]`;
    this.listener.onNote(`${where}: ${checker} switched itself off in "${test}", and checked nothing after it.`);
  }
}
