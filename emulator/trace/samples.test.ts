/** The samples are excerpts of two runs, as the first release stored them. They are never written anew. */
import { readFileSync } from 'node:fs';
import { readTrace } from 'iommulab';
import { expect, test } from 'vitest';
import { packagePath } from '../util/paths.js';
import { iommulab } from '../util/testing/command.js';
import { recordToJson } from './json.js';

const SAMPLE = packagePath('emulator/trace/samples/version-1');
const parsed = (text) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
const expected = parsed(readFileSync(`${SAMPLE}.jsonl`, 'utf8'));

test('a trace of version 1 reads whole', async () => {
  const records = [];
  for await (const record of readTrace(`${SAMPLE}.trace`)) records.push(recordToJson(record));
  expect(records).toMatchObject(expected);
  expect(new Set(records.map(({ kind }) => kind)).size).toBe(13);
});

test('the command shows its events and their walks', () => {
  const events = expected.filter(({ source }) => source !== undefined);
  expect(parsed(iommulab(['trace', `${SAMPLE}.trace`, '--json']).stdout)).toMatchObject(events);
  const { status, stdout } = iommulab(['trace', `${SAMPLE}.trace`, '--walks']);
  expect([status, stdout]).toEqual([0, expect.stringContaining('F_TRANSLATION')]);
  for (const { walk } of events.filter((event) => event.walk))
    expect(stdout).toContain(walk.steps.at(-1).steps[0].name);
});
