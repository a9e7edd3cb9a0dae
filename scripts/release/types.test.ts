import { expect, test } from 'vitest';
import { packagePath } from '../../emulator/util/paths.js';
import { released } from './facts.js';
import { typeBreaks } from './type-breaks.js';
import { typeGraph } from './type-graph.js';

const release = released('types');

test("a program that compiled against the release's types still does", () => {
  expect(typeBreaks(release, typeGraph(packagePath()))).toEqual([]);
});

function breaksAfter(change) {
  const graph = structuredClone(release);
  change((name) => graph.table[`#${name}`].members, graph);
  return typeBreaks(release, graph);
}

test.each([
  ['createMachine is gone', (_, { given }) => delete given.createMachine],
  ['monitor request pause is gone', (_, { taken }) => delete taken['monitor request pause']],
  ['Clock.advanceTo is gone', (of) => delete of('Clock').advanceTo],
  ['Finding.count was number, and is string', (of) => (of('Finding').count = 'string')],
  ['Finding.count may now be undefined', (of) => (of('Finding').count = { or: ['undefined', 'number'] })],
  ['MachineOptions.more is new and required', (of) => (of('MachineOptions').more = 'string')],
  ['Machine.close needs more arguments', (of) => (of('Machine').close.calls = [[1, 'void', 'string']])],
])('it is a break that %s', (message, change) => {
  expect(breaksAfter(change)).toContain(message);
});

test('additions are no break', () => {
  const breaks = breaksAfter((of, { given }) => {
    given.more = of('Machine').more = of('Finding').more = of('MachineOptions')['more?'] = 'string';
    of('Machine').close.calls = [[0, 'number', 'string']];
    given['type TraceKind'].or.push('"more"');
  });
  expect(breaks).toEqual([]);
});
