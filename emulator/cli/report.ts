/** The results of `test` and `linux`: as text while they come, and as JSON or JUnit at the end. */
import { lstatSync } from 'node:fs';
import type { Command } from 'commander';
import type { Finding } from '../../iommu/common/sanitizer.js';
import type { TestResult } from '../util/test-result.js';
import type { MachineFlags } from './machine-options.js';
import { formatFinding } from './observers.js';
import { EXIT, indent, oneLine, printable, printJson, printLine, writeOutput } from './output.js';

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

export class Report {
  private readonly tests: TestResult[] = [];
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
    if (status === 'failed') for (const text of [output, message]) if (text) this.say(indent(text.trimEnd(), 6));
  }

  addFindings(findings: readonly Finding[]): void {
    this.findings.push(...findings);
    if (findings.length > 0) this.draft();
  }

  /** Prints and writes the totals, and returns the exit status. */
  finish(): number {
    const { tests, findings, flags } = this;
    const [passed, failed, skipped] = (['passed', 'failed', 'skipped'] as const).map((status) => count(tests, status));
    if (flags.junit !== undefined) writeOutput(flags.junit, this.junit());
    if (flags.json) printJson({ passed, failed, skipped, tests, findings });
    if (findings.length > 0)
      this.say(`\nThe sanitizer has ${findings.length} finding${findings.length > 1 ? 's' : ''}.`);
    this.say(`\n${passed} passed, ${failed} failed, ${skipped} skipped`);
    return failed > 0 || (flags.sanitize === 'error' && findings.length > 0) ? EXIT.failed : EXIT.ok;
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

  private junit(...more: TestResult[]): string {
    const asTests = this.findings.map((finding): TestResult => ({
      name: `${finding.iommu}: ${finding.rule}`,
      machine: 'sanitizer',
      ...(this.flags.sanitize === 'error'
        ? { status: 'failed', message: formatFinding(finding) }
        : { status: 'passed', output: formatFinding(finding) }),
    }));
    const all = [...this.tests, ...asTests, ...more];
    const totals = (tests: TestResult[]): string =>
      `tests="${tests.length}" failures="${count(tests, 'failed')}" skipped="${count(tests, 'skipped')}"`;
    const suites = [...new Set(all.map(suiteOf))].flatMap((suite) => {
      const tests = all.filter((test) => suiteOf(test) === suite);
      return [`  <testsuite name="${attribute(suite)}" ${totals(tests)}>`, ...tests.map(testCase), '  </testsuite>'];
    });
    return ['<?xml version="1.0" encoding="UTF-8"?>', `<testsuites ${totals(all)}>`, ...suites, '</testsuites>\n'].join(
      '\n',
    );
  }
}

function messageOf({ message, explanation }: TestResult): string {
  return [message, explanation].filter(Boolean).join('\n\n');
}

function count(tests: readonly TestResult[], status: TestResult['status']): number {
  return tests.filter((test) => test.status === status).length;
}

export function suiteOf({ machine, variant }: Pick<TestResult, 'machine' | 'variant'>): string {
  return variant === undefined ? machine : `${machine} [${variant}]`;
}

function xml(text: string): string {
  return printable(text).replace(/[<>&"]/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** A parser would turn a line end or a tab in an attribute into a space. */
function attribute(text: string): string {
  return xml(oneLine(text));
}

function testCase(test: TestResult): string {
  const { name, status, output, seconds = 0 } = test;
  const message = messageOf(test);
  const summary = `message="${attribute(message.split('\n')[0])}"`;
  const verdict = {
    passed: '',
    skipped: `<skipped ${summary}/>`,
    failed: `<failure ${summary}>${xml(message)}</failure>`,
  };
  const printed = output ? `<system-out>${xml(output)}</system-out>` : '';
  const attributes = `name="${attribute(name)}" classname="${attribute(suiteOf(test))}" time="${seconds.toFixed(3)}"`;
  return `    <testcase ${attributes}>${verdict[status]}${printed}</testcase>`;
}
