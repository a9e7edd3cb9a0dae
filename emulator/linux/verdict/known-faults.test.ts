import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { includesRelease, parseVersionRange } from './kernel-versions.js';
import { parseKnownFaults, readKnownFaults } from './known-faults.js';
import { Pattern } from './pattern.js';

const SAMPLE = join(import.meta.dirname, 'samples/known-faults-version-1.yaml');
const HEAD = { id: 'a', account: 'b', place: 'c', kernels: '6.12.x' };
const FINDING = { ...HEAD, iommu: 'vtd', rule: 'stale-tlb', message: 'with no invalidation', tests: 'one' };
const parse = (entry) => parseKnownFaults(JSON.stringify({ version: 1, faults: [entry] }), 'mine.json');

test('the stored sample of version 1 opens whole', () => {
  const [finding, failure, report] = parseKnownFaults(readFileSync(SAMPLE, 'utf8'), 'sample');
  expect(finding).toMatchObject({
    id: 'finding',
    origin: 'sample:4',
    account: 'An unmap of a large page invalidates only its first small page.',
    place: 'example_unmap() in drivers/iommu/example.c',
    kernels: [{ first: [6, 12, 5], last: [6, 12, 117] }, { first: [7, 3, 0] }],
    iommu: 'vtd',
    properties: { cachingMode: true, addressBits: 57 },
    arguments: ['intel_iommu=sm_on'],
    tests: ['large pages', 'small pages'],
    stack: { function: ['example_unmap', 'example_flush'], file: 'drivers/iommu/example.c' },
    rule: 'stale-tlb',
    count: 2,
    intermittent: false,
  });
  expect(finding.message.isIn('The TLB may still hold an old entry for 0x1000, used by engine0, and')).toBe(true);
  expect(failure).toMatchObject({ tests: ['recovery'], intermittent: true, failure: [{}], log: [{}, {}] });
  expect(report).toMatchObject({ checker: 'kasan', report: [{}], stack: { function: ['example_detach'] } });
});

test.each([
  [HEAD, 'excuses nothing'],
  [{ ...FINDING, message: undefined }, 'too wide; with "rule" it needs "message"'],
  [{ ...FINDING, message: 'The * TLB *' }, 'message: is too wide'],
  [{ ...FINDING, iommu: undefined }, 'it needs "iommu"'],
  [{ ...FINDING, tests: undefined }, 'it needs "tests" or "stack"'],
  [{ ...FINDING, tests: [] }, 'tests: is an empty list'],
  [{ ...FINDING, rule: undefined }, '"message", which goes with "rule"'],
  [{ ...HEAD, failure: 'the transfer did not end' }, 'with "failure" it needs "tests"'],
  [{ ...HEAD, log: 'CMD_SYNC timeout at' }, 'with "log" it needs "tests"'],
  [{ ...HEAD, tests: 'one', report: 'BUG: KASAN: slab-use-after-free' }, 'with "report" it needs "stack"'],
  [{ ...FINDING, kernels: undefined }, 'kernels[0]: is missing'],
  [{ ...FINDING, kernels: 6.1 }, 'expected versions such as 6.12.x'],
  [{ ...FINDING, kernels: '7.3 to 6.12' }, 'expected versions'],
  [{ ...FINDING, rule: 'stale-tbl' }, 'did you mean stale-tlb?'],
  [{ ...FINDING, test: 'one' }, 'test: unknown field; did you mean tests?'],
  [{ ...FINDING, properties: { cachingmod: true } }, 'vtd has no such property; did you mean cachingMode?'],
  [{ ...FINDING, properties: { cachingMode: 7 } }, 'properties.cachingMode: expected true or false'],
])('an entry is refused: %#', (entry, cause) => {
  expect(() => parse(entry)).toThrow(cause);
  expect(() => parse(entry)).toThrow(/^mine.json:1:\d+: /);
});

test('a later version is refused before anything else', () => {
  expect(() => parseKnownFaults('version: 2\nother: 1', 'new.yaml')).toThrow('reads version 1, not 2');
});

test("a user's list follows the bundled one, and may not reuse an id", () => {
  const bundled = readKnownFaults();
  expect(readKnownFaults([SAMPLE, SAMPLE])).toHaveLength(bundled.length + 3);
  const file = join(temporaryFolder().path, 'mine.json');
  writeFileSync(file, JSON.stringify({ version: 1, faults: [{ ...FINDING, id: bundled[0].id }] }));
  expect(() => readKnownFaults([file])).toThrow(/is taken, at .*known-faults.yaml:\d+$/);
});

test.each([
  ['6.12.x', ['6.12.0', '6.12.117+deb13-amd64', '6.12-rc1'], ['6.1.2', '6.13.0', '6.120.0', '']],
  ['6.12.5 to 6.12.117', ['6.12.5', '6.12.20', '6.12.117'], ['6.12.4', '6.12.118']],
  ['6.9 to 7.3', ['6.10.0', '7.3.8'], ['6.8.12', '7.4.0-rc1']],
  ['7.3 or later', ['7.3.0-rc2+', '10.0.0'], ['7.2.99']],
])('the versions %s', (text, inside, outside) => {
  const range = parseVersionRange(text);
  expect([...inside, ...outside].filter((release) => includesRelease(range, release))).toEqual(inside);
});

test('a pattern is plain text, apart from * and white space', () => {
  const pattern = new Pattern('a (b) *.c  d');
  expect(['x a (b) y.c\nd z', 'a b y.c d', 'a (b) yxc d', '.c d a (b) '].map((text) => pattern.isIn(text))).toEqual([
    true,
    false,
    false,
    false,
  ]);
});
