/** Results as JUnit XML. */
import type { TestResult } from '../util/test-result.js';
import { oneLine, printable } from './output.js';
import { count, messageOf, suiteOf } from './result-text.js';

export function junitOf(all: readonly TestResult[]): string {
  const totals = (tests: readonly TestResult[]): string =>
    `tests="${tests.length}" failures="${count(tests, 'failed')}" skipped="${count(tests, 'skipped')}"`;
  const suites = [...new Set(all.map(suiteOf))].flatMap((suite) => {
    const tests = all.filter((test) => suiteOf(test) === suite);
    return [`  <testsuite name="${attribute(suite)}" ${totals(tests)}>`, ...tests.map(testCase), '  </testsuite>'];
  });
  return ['<?xml version="1.0" encoding="UTF-8"?>', `<testsuites ${totals(all)}>`, ...suites, '</testsuites>\n'].join(
    '\n',
  );
}

function xml(text: string): string {
  return printable(text).replace(/[<>&"]/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** A parser would turn a line end or a tab in an attribute into a space. */
function attribute(text: string): string {
  return xml(oneLine(text));
}

/** The first line, and if that only introduces what follows, the next one that is not a rule. */
function summaryOf(message: string): string {
  const [first, ...rest] = message.split('\n');
  const next = first.endsWith(':') ? rest.find((line) => !/^([-=]{5}|\s*$)/.test(line)) : undefined;
  return next === undefined ? first : `${first} ${next}`;
}

function testCase(test: TestResult): string {
  const { name, status, output, seconds = 0 } = test;
  const message = messageOf(test);
  const summary = `message="${attribute(summaryOf(message))}"`;
  const verdict = {
    passed: '',
    skipped: `<skipped ${summary}/>`,
    failed: `<failure ${summary}>${xml(message)}</failure>`,
  };
  const printed = output ? `<system-out>${xml(output)}</system-out>` : '';
  const attributes = `name="${attribute(name)}" classname="${attribute(suiteOf(test))}" time="${seconds.toFixed(3)}"`;
  return `    <testcase ${attributes}>${verdict[status]}${printed}</testcase>`;
}
