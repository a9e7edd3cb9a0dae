import { expect, test } from 'vitest';
import { packagePath } from '../../emulator/util/paths.js';
import { RULE_NAMES } from '../../iommu/sanitizer/rules.js';
import { keysOf, missingFacts, released } from './facts.js';
import { Package } from './surface.js';

const current = new Package(packagePath());

test.each([
  ['flags', 'arguments and flags', () => current.flags()],
  ['calls', "exit statuses, keys of --json and monitor's requests", () => current.calls()],
  ['names', 'exports, counters and rules', async () => ({ ...(await current.names()), rules: RULE_NAMES })],
  ['paths', 'documented files', () => current.paths()],
])("%s: the release's %s are all there", async (name, _, factsNow) => {
  expect(missingFacts(released(name), await factsNow())).toEqual([]);
});

test('a key may be added, but not renamed or given another type', () => {
  const missing = (value) => missingFacts({ a: keysOf({ list: [{ n: 1 }], none: [] }) }, { a: keysOf(value) });
  expect(missing({ list: [{ n: 2, more: 1 }], none: [1], more: 1 })).toEqual([]);
  expect(missing({ list: [{ m: 1 }], none: [] })).toEqual(['a: list[].n:number']);
  expect(missing({ list: [{ n: '1' }] })).toEqual(['a: list[].n:number', 'a: none[]']);
});
