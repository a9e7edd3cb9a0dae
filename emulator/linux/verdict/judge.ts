/**
 * Tells known faults from new ones, over one boot.
 *
 * An entry applies if its kernel, hardware and kernel arguments are those of the boot. At the end of each test, each of
 * its problems and each new finding is matched on its own against the entries that apply. Two steps keep a new bug from
 * folding into a known finding: occurrences fold only if the same entries' patterns fit their messages, and a finding
 * that has been excused is taken out of the sanitizer, so that its next occurrence is judged anew.
 */
import { isDeepStrictEqual } from 'node:util';
import type { Frame } from '../../../devices/core/frame.js';
import type { Finding } from '../../../iommu/common/sanitizer.js';
import type { ComponentFacts } from '../../machine/facts.js';
import type { Machine } from '../../machine/machine.js';
import type { FaultSummary } from '../../util/test-result.js';
import type { Checker } from '../kernel/checkers.js';
import { includesRelease } from './kernel-versions.js';
import type { KnownFault } from './known-faults.js';
import type { Problem } from './problem.js';

/** What the guest says of its kernel, once it is up. */
export interface RunningKernel {
  readonly release: string;
  readonly arguments: readonly string[];
  /** Those that we can tell it has. */
  readonly checkers: ReadonlySet<Checker>;
}

/** Over all boots of a run: the entries that should have matched, and those that did. */
export class Tally {
  readonly expected = new Set<KnownFault>();
  readonly matched = new Set<KnownFault>();

  get unmatched(): KnownFault[] {
    return [...this.expected].filter((fault) => !this.matched.has(fault));
  }
}

export function summaryOf({ id, place, account, origin }: KnownFault): FaultSummary {
  return { id, place, account, origin };
}

/** Where the kernel has no line tables, frames have no file. */
function hasFrame({ stack }: KnownFault, frames: readonly Frame[]): boolean {
  return frames.some(
    (frame) =>
      stack?.function.includes(frame.function.split('.')[0]) &&
      (stack.file === undefined || frame.file === undefined || frame.file === stack.file),
  );
}

export class Judge {
  /** Until it is set, nothing is known. */
  kernel: RunningKernel | undefined;
  private readonly iommus: readonly ComponentFacts[];
  /** Those whose hardware this is. */
  private readonly faults: readonly KnownFault[];
  private readonly testsRun = new Set<string>();

  constructor(
    private readonly machine: Machine,
    faults: readonly KnownFault[],
    private readonly tally: Tally,
    /** Hears of an entry that would have matched on another version of Linux. */
    private readonly onLookalike: (fault: KnownFault) => void,
  ) {
    this.iommus = machine.describe().iommus;
    this.faults = faults.filter((fault) => !fault.iommu || this.iommus.some(({ id }) => this.isOn(fault, id)));
    machine.sanitizer.distinguish = (rule, iommu, message) =>
      this.faults.flatMap((fault) => (this.fitsMessage(fault, rule, iommu, message) ? fault.id : [])).join();
  }

  /** Whether the end of its test could show a finding to be known. */
  mayExcuse({ rule, iommu, message }: Finding): boolean {
    return this.faults.some((fault) => this.fitsMessage(fault, rule, iommu, () => message));
  }

  /** The fault that excuses a finding of a test that has ended, if any does. */
  excuseFinding(finding: Finding, test: string): KnownFault | undefined {
    const { rule, iommu, message, count, stack } = finding;
    const frames = Array.isArray(stack) ? (stack as Frame[]) : [];
    const fault = this.match(
      (each) =>
        this.fitsMessage(each, rule, iommu, () => message) &&
        count <= (each.count ?? Infinity) &&
        (each.tests?.includes(test) ?? true) &&
        // Without a stack to look at, the tests must narrow it down.
        (frames.length > 0 ? !each.stack || hasFrame(each, frames) : each.tests !== undefined),
    );
    if (fault) this.machine.sanitizer.setAside(finding);
    return fault;
  }

  /** A leak shows after the tests, so any that has run may be its cause. */
  excuseProblem({ kind, title, stack = [], checker }: Problem, test: string): KnownFault | undefined {
    const isCause = (name: string): boolean => name === test || (checker === 'kmemleak' && this.testsRun.has(name));
    return this.match(
      (fault) =>
        (fault[kind]?.some((pattern) => pattern.isIn(title)) ?? false) &&
        (fault.tests?.some(isCause) ?? true) &&
        (kind !== 'report' || hasFrame(fault, stack)),
    );
  }

  /** Notes a test that was not skipped, and with it the entries that should have matched by now. */
  noteRun(test: string): void {
    this.testsRun.add(test);
    this.expect((fault) => fault.checker !== 'kmemleak' && (fault.tests?.includes(test) ?? false));
  }

  noteLeakScan(): void {
    this.expect(
      (fault) => fault.checker === 'kmemleak' && (fault.tests?.some((test) => this.testsRun.has(test)) ?? false),
    );
  }

  private expect(isDue: (fault: KnownFault) => boolean): void {
    for (const fault of this.faults.filter((each) => this.applies(each) && isDue(each))) {
      const { intermittent, checker, rule, failure, log, report } = fault;
      const canShow = (failure ?? log ?? report) !== undefined || (rule && this.machine.sanitizer.checks(rule));
      if (canShow && !intermittent && (!checker || this.kernel?.checkers.has(checker))) this.tally.expected.add(fault);
    }
  }

  /** The first entry that fits. All that do have matched. */
  private match(fits: (fault: KnownFault) => boolean): KnownFault | undefined {
    const fitting = this.faults.filter((fault) => this.hasArguments(fault) && fits(fault));
    const faults = fitting.filter((fault) => this.applies(fault));
    for (const fault of faults) this.tally.matched.add(fault);
    if (faults.length === 0) fitting.forEach(this.onLookalike);
    return faults.at(0);
  }

  private applies(fault: KnownFault): boolean {
    const release = this.kernel?.release ?? '';
    return this.hasArguments(fault) && fault.kernels.some((range) => includesRelease(range, release));
  }

  private hasArguments(fault: KnownFault): boolean {
    const { kernel } = this;
    return kernel !== undefined && (fault.arguments ?? []).every((wanted) => isInForce(wanted, kernel.arguments));
  }

  private fitsMessage(fault: KnownFault, rule: string, iommu: string, message: () => string): boolean {
    return fault.rule === rule && this.isOn(fault, iommu) && (fault.message?.isIn(message()) ?? false);
  }

  private isOn({ iommu, properties = {} }: KnownFault, id: string): boolean {
    const unit = this.iommus.find((each) => each.id === id);
    if (!unit || unit.type !== iommu) return false;
    return Object.entries(properties).every(([key, value]) => isDeepStrictEqual(unit.properties[key], value));
  }
}

/** Of two arguments with one key, the later decides. Its value may be a list, as in `intel_iommu=on,sm_on`. */
function isInForce(wanted: string, given: readonly string[]): boolean {
  const split = (argument: string): string[] => argument.split(/[=,]/);
  const [key, ...values] = split(wanted);
  const last = given.map(split).findLast(([other]) => other.replaceAll('-', '_') === key.replaceAll('-', '_'));
  return last !== undefined && values.every((value) => last.includes(value, 1));
}
