/** The results of `test` and `linux`: as text while they come, and as JSON or JUnit at the end. */
import { lstatSync } from 'node:fs';
import type { Command } from 'commander';
import type { Finding } from '../../iommu/common/sanitizer.js';
import { formatShares, type Share } from '../linux/coverage/summary.js';
import type { FaultSummary, Known, TestResult } from '../util/test-result.js';
import { junitOf } from './junit.js';
import type { MachineFlags } from './machine-options.js';
import { formatFinding } from './observers.js';
import { EXIT, indent, oneLine, printable, printJson, printLine, writeOutput } from './output.js';
import { accountOf, count, messageOf, partsOf, skipSummary, suiteOf, unmatchedNote } from './result-text.js';

export interface ReportFlags extends Pick<MachineFlags, 'sanitize'> {
  readonly json?: boolean;
  readonly junit?: string;
}

export function addReportOptions(command: Command): Command {
  return command
    .option('--json', 'print the results as JSON')
    .option('--junit <FILE>', 'write the results as JUnit XML');
}

const MARKS = { passed: 'ok  ', failed: 'FAIL', skipped: 'skip' };

const UNFINISHED: TestResult = {
  name: 'the run comes to its end',
  machine: 'iommulab',
  status: 'failed',
  message: 'It was stopped, or is still going. The other results are those so far.',
};
/** Between two drafts of the JUnit file, as a multiple of the time that the last one took. */
const DRAFT_REST = 20;
const MAX_REPEATED_LINES = 5;

export class Report {
  readonly tests: TestResult[] = [];
  readonly known: Known[] = [];
  coverage: Share[] | undefined;
  private readonly unmatched: FaultSummary[] = [];
  private readonly notes: string[] = [];
  private readonly findings: Finding[] = [];
  private nextDraft = 0;

  /** @param quiet Prints no text, for a run whose standard output is a user's script's. */
  constructor(
    private readonly flags: ReportFlags,
    private readonly quiet = false,
  ) {
    if (flags.junit !== undefined) writeOutput(flags.junit, '');
    this.draft();
  }

  add(test: TestResult): void {
    this.tests.push(test);
    this.draft();
    const { name, status, output } = test;
    const message = messageOf(test);
    const reason = status === 'skipped' && message ? ` (${message})` : '';
    this.say(oneLine(`${MARKS[status]}  ${suiteOf(test)}: ${name}${reason}`));
    if (status !== 'failed') return;
    // A module that does not compile fails many tests, with pages of the same errors.
    const first = this.tests.find((each) => each.status === 'failed' && messageOf(each) === message);
    const isRepeat = first && first !== test && message.split('\n').length > MAX_REPEATED_LINES;
    const shown = isRepeat
      ? `${message.split('\n', 1)[0]}\n(the rest is as for "${oneLine(first.name)}" above)`
      : message;
    for (const text of [output, shown]) if (text) this.say(indent(text.trimEnd(), 6));
  }

  addFindings(findings: readonly Finding[]): void {
    this.findings.push(...findings);
    if (findings.length > 0) this.draft();
  }

  addKnown(known: Known): void {
    this.known.push(known);
    this.draft();
    const { test, sign } = partsOf(known);
    const what = 'rule' in known ? `${sign.split('\n', 1)[0]}; ` : '';
    this.tell(oneLine(`known ${test} (${what}${known.fault.id})`));
  }

  /** Known faults that should have shown. */
  addUnmatched(faults: readonly FaultSummary[]): void {
    this.unmatched.push(...faults);
  }

  addNote(text: string): void {
    if (!this.notes.includes(text)) this.notes.push(text);
  }

  get failed(): boolean {
    return count(this.tests, 'failed') > 0 || (this.flags.sanitize === 'error' && this.findings.length > 0);
  }

  /** Prints and writes the totals, and returns the exit status. */
  finish(): number {
    const { tests, findings, known, unmatched, notes, coverage, flags } = this;
    const [passed, failed, skipped] = (['passed', 'failed', 'skipped'] as const).map((status) => count(tests, status));
    if (flags.junit !== undefined) writeOutput(flags.junit, this.junit());
    if (flags.json) printJson({ passed, failed, skipped, tests, findings, known, unmatched, notes, coverage });
    if (coverage) this.tell(`\n${formatShares(coverage)}`);
    if (skipped > 0) this.say(['\nSkipped:', ...skipSummary(tests)].join('\n'));
    const accounts = new Set(known.map(({ fault }) => indent(accountOf(fault), 2)));
    if (accounts.size > 0) this.say(['\nKnown faults, which do not fail the run:', ...accounts].join('\n'));
    for (const text of [...unmatched.map(unmatchedNote), ...notes]) this.tell(`\n${oneLine(text)}`);
    if (findings.length > 0)
      this.say(`\nThe sanitizer has ${findings.length} finding${findings.length > 1 ? 's' : ''}.`);
    this.say(
      `\n${passed} passed, ${failed} failed, ${skipped} skipped${known.length > 0 ? `, ${known.length} known` : ''}`,
    );
    return this.failed ? EXIT.failed : EXIT.ok;
  }

  /** A run that is killed, as by a CI's time limit, leaves its results so far. A pipe gets the last ones alone. */
  private draft(): void {
    const { junit } = this.flags;
    const start = performance.now();
    if (junit === undefined || start < this.nextDraft || !lstatSync(junit, { throwIfNoEntry: false })?.isFile()) return;
    writeOutput(junit, this.junit(UNFINISHED));
    this.nextDraft = start + DRAFT_REST * (performance.now() - start);
  }

  private say(text: string): void {
    if (!this.flags.json && !this.quiet) printLine(text);
  }

  /** What the user must learn even when the results are not printed. */
  private tell(text: string): void {
    if (this.flags.json || this.quiet) process.stderr.write(`${printable(text)}\n`);
    else printLine(text);
  }

  /** JUnit knows no expected failure. As other test runners do, we give one as skipped. */
  private junit(...more: TestResult[]): string {
    const findings = this.findings.map((finding): TestResult => ({
      name: `${finding.iommu}: ${finding.rule}`,
      machine: 'sanitizer',
      ...(this.flags.sanitize === 'error'
        ? { status: 'failed', message: formatFinding(finding) }
        : { status: 'passed', output: formatFinding(finding) }),
    }));
    const machine = 'known faults';
    const known = this.known.map((each): TestResult => {
      const { test, sign } = partsOf(each);
      const message = `known: ${each.fault.account}`;
      return {
        name: `${each.fault.id}: ${test}`,
        machine,
        status: 'skipped',
        message,
        output: `${accountOf(each.fault)}\n\n${sign}`,
      };
    });
    const unmatched = this.unmatched.map((fault): TestResult => ({
      name: `${fault.id}: did not show`,
      machine,
      status: 'skipped',
      message: unmatchedNote(fault),
    }));
    return junitOf([...this.tests, ...findings, ...known, ...unmatched, ...more]);
  }
}
