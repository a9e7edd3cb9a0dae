import { expect, test } from 'vitest';
import { createMachine } from '../../machine/create.js';
import { Tally } from './judge.js';
import { parseKnownFaults } from './known-faults.js';
import { BOOT_TEST, LEAK_TEST } from './names.js';
import { failure } from './problem.js';
import { nothingTested } from './skips.js';
import { Verdicts } from './verdicts.js';

const HEAD = { id: 'old', account: 'b', place: 'c', kernels: '6.12.x' };
const MESSAGE = 'a mapping was not announced';
const FINDING = { iommu: 'vtd', properties: { cachingMode: 'on' }, tests: 'one', rule: 'stale-tlb', message: MESSAGE };
const FAILURE = { tests: 'one', failure: 'the transfer did not end' };
const REPORT = { report: 'possible circular locking', stack: { function: 'f' } };
const report = (name, more) => ({
  kind: 'report',
  title: 'WARNING: possible circular locking dependency detected',
  text: `in ${name}`,
  stack: [{ function: name }],
  ...more,
});

function boot(entry, { release = '6.12.117', checkers = [], cachingMode = true, ...options } = {}) {
  const machine = createMachine('vtd', { sanitize: 'error', set: { 'vtd0.cachingMode': cachingMode }, ...options });
  const faults = parseKnownFaults(JSON.stringify({ version: 1, faults: [{ ...HEAD, ...entry }] }), 'list');
  const seen = { results: [], announced: [], known: [], notes: [] };
  const tally = new Tally();
  const verdicts = new Verdicts(machine, undefined, faults, tally, {
    onResult: (result) => seen.results.push(result),
    onFinding: (finding) => seen.announced.push(finding),
    onFindings: () => undefined,
    onKnown: (known) => seen.known.push(known),
    onNote: (note) => seen.notes.push(note),
  });
  verdicts.setKernel({
    release,
    arguments: ['intel_iommu=sm_off', 'intel_iommu=on,sm_on'],
    checkers: new Set(checkers),
  });
  const { sanitizer } = machine;
  const find = (message = MESSAGE, facts = {}) =>
    sanitizer.report('stale-tlb', 'vtd0', 'x', () => ({ message, ...facts }));
  const end = (name, problems = [], more = {}) => {
    const status = problems.length > 0 ? 'failed' : 'passed';
    verdicts.add({ name, status, problems, guestEnded: false, switchedOff: [], ...more });
  };
  return { ...seen, sanitizer, verdicts, tally, find, end };
}

test('a known finding fails nothing, and keeps its form', () => {
  const { find, end, known, announced, verdicts, tally, sanitizer } = boot({
    ...FINDING,
    arguments: 'intel_iommu=sm_on',
  });
  find();
  find();
  expect(announced).toEqual([]);
  end('one');
  expect(known).toMatchObject([{ rule: 'stale-tlb', iommu: 'vtd0', count: 2, test: 'one', fault: { id: 'old' } }]);
  expect([verdicts.failed, sanitizer.findings, tally.unmatched, announced]).toEqual([false, [], [], known]);
});

test.each([
  ['kernel', FINDING, { release: '6.13.1' }],
  ['hardware', FINDING, { cachingMode: false }],
  ['IOMMU', { ...FINDING, iommu: 'smmuv3', properties: undefined }, {}],
  ['kernel argument', { ...FINDING, arguments: 'intel_iommu=sm_off' }, {}],
  ['test', { ...FINDING, tests: 'one more' }, {}],
])('with another %s, an entry neither matches nor is missed', (_, entry, options) => {
  const { find, end, known, announced, verdicts, tally } = boot(entry, options);
  find();
  end('one');
  expect([verdicts.failed, known, tally.unmatched, announced.length]).toEqual([true, [], [], 1]);
});

test('on another version, a note points to the entry', () => {
  const { find, end, notes } = boot(FINDING, { release: '6.13.1' });
  find();
  end('one');
  expect(notes).toEqual([
    expect.stringContaining('looks like the known fault old, but that is listed only for 6.12.x'),
  ]);
});

test('a new bug does not fold into a known finding', () => {
  const { find, end, known, sanitizer } = boot(FINDING);
  find();
  find('a page was unmapped');
  end('one');
  find();
  end('two');
  expect(known).toMatchObject([{ count: 1 }]);
  expect(sanitizer.findings).toMatchObject([{ message: 'a page was unmapped', test: 'one' }, { test: 'two' }]);
});

test('a lasting state is not found again by each checkpoint', () => {
  const { find, end, verdicts, sanitizer } = boot(FINDING);
  sanitizer.onReview(() => find());
  for (const name of ['one', 'two']) {
    sanitizer.review('checkpoint');
    end(name);
  }
  expect(verdicts.failed).toBe(false);
});

test('more occurrences than an entry counts are not excused', () => {
  const { find, end, verdicts } = boot({ ...FINDING, count: 1 });
  find();
  find();
  end('one');
  expect(verdicts.failed).toBe(true);
});

test.each([
  [[{ function: 'g' }, { function: 'f', file: 'a/b.c' }], 'one', true],
  [[{ function: 'f', offset: 4 }], undefined, true],
  [[{ function: 'f', file: 'a/c.c' }], 'one', false],
  [[{ function: 'g', file: 'a/b.c' }], 'one', false],
  [undefined, 'one', true],
  [undefined, undefined, false],
])('a finding with the stack %j, and an entry with the test %s', (stack, tests, isKnown) => {
  const { find, end, verdicts } = boot({ ...FINDING, tests, stack: { function: 'f', file: 'a/b.c' } });
  find(MESSAGE, { stack });
  end('one');
  expect(verdicts.failed).toBe(!isKnown);
});

test('a test that fails in a second way fails with that alone', () => {
  const old = failure('the transfer did not end');
  const only = boot(FAILURE);
  only.end('one', [old]);
  expect([only.verdicts.failed, only.results]).toEqual([false, []]);
  expect(only.known).toMatchObject([{ name: 'one', machine: 'vtd', status: 'failed', message: old.text }]);

  const both = boot(FAILURE);
  both.end('one', [old, failure('in cleaning up: busy\nthe transfer did not end')]);
  expect(both.verdicts.failed).toBe(true);
  expect(both.results).toMatchObject([{ status: 'failed', message: 'in cleaning up: busy\nthe transfer did not end' }]);
});

test('a report is known by its backtrace, and a checker that it blinds calls for a new boot', () => {
  const known = boot(REPORT);
  known.end('one', [report('f')], { switchedOff: ['lockdep'] });
  expect([known.verdicts.failed, known.verdicts.needsNewBoot, known.notes]).toEqual([false, true, []]);

  const other = boot(REPORT);
  other.end('one', [report('g')], { switchedOff: ['lockdep'] });
  expect([other.verdicts.failed, other.verdicts.needsNewBoot]).toEqual([true, false]);
  expect(other.notes).toEqual(['vtd: lockdep switched itself off in "one", and checked nothing after it.']);
});

test('a boot that dies is never excused', () => {
  const { end, verdicts } = boot(REPORT);
  end(BOOT_TEST, [report('f')], { guestEnded: true });
  expect(verdicts.failed).toBe(true);
});

test('a leak is known only after the test that causes it', () => {
  const entry = { ...REPORT, tests: 'one', checker: 'kmemleak', report: 'unreferenced object * (size 64)' };
  const leak = report('f', { title: 'unreferenced object 0x1 (size 64):', checker: 'kmemleak' });
  const failsAfter = (name) => {
    const { end, verdicts } = boot(entry, { checkers: ['kmemleak'] });
    end(name);
    end(LEAK_TEST, [leak]);
    return verdicts.failed;
  };
  expect([failsAfter('one'), failsAfter('two')]).toEqual([false, true]);
});

test.each([
  [FINDING, {}, 'passed', 1],
  [FINDING, {}, 'skipped', 0],
  [FINDING, { sanitize: 'off' }, 'passed', 0],
  [FINDING, { suppress: ['stale-tlb'] }, 'passed', 0],
  [{ ...FINDING, intermittent: true }, {}, 'passed', 0],
  [{ ...REPORT, tests: 'one', checker: 'lockdep' }, {}, 'passed', 0],
  [{ ...REPORT, tests: 'one', checker: 'lockdep' }, { checkers: ['lockdep'] }, 'passed', 1],
])('an entry is missed only if it could have matched: %#', (entry, options, status, missed) => {
  const { end, tally } = boot(entry, options);
  end('one', [], { status });
  expect(tally.unmatched).toHaveLength(missed);
});

test('the boot and the scan for leaks do not count as having tested something', () => {
  const own = [BOOT_TEST, LEAK_TEST].map((name) => ({ name, status: 'passed' }));
  expect(nothingTested('vtd', [...own, { name: 'one', status: 'skipped' }])).toMatchObject({ status: 'failed' });
  expect(nothingTested('vtd', [...own, { name: 'one', status: 'passed' }])).toBeUndefined();
});
