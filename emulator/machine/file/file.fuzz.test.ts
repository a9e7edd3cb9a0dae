import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createMachine, InputError } from 'iommulab';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { Random } from '../../../devices/core/random.js';
import { fuzz } from '../../../scripts/fuzzing.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { packagePath } from '../../util/paths.js';
import { topologyOf } from '../topology.js';
import { boardNames } from './file.js';

const path = join(temporaryFolder().path, 'fuzz.yaml');
const CORPUS = [...boardNames().map((name) => `boards/${name}.yaml`), 'samples/version-1.yaml'].map((name) =>
  parse(readFileSync(packagePath('emulator/machine', name), 'utf8'), { merge: true, intAsBigInt: true }),
);

/** Each type's keys, from the published schema. A `file` would be opened, wherever it is. */
const KEYS = new Map();
const { block, iommu, device } = JSON.parse(readFileSync(packagePath('machine.schema.json'), 'utf8')).definitions;
for (const { properties: common, allOf } of [block.allOf[1], iommu.allOf[1], device]) {
  for (const { if: condition, then } of allOf) {
    const keys = Object.entries(then.properties).filter(([key]) => !['file', 'type', 'id'].includes(key));
    KEYS.set(
      condition.properties.type.const,
      keys.map(([key, own]) => [key, { ...common[key], ...own }]),
    );
  }
}

const NUMBERS = [
  0,
  1,
  2,
  3,
  7,
  8,
  31,
  32,
  255,
  256,
  4096,
  0x10000,
  2 ** 20,
  2 ** 32 - 1,
  2 ** 32,
  2 ** 40,
  2 ** 52 - 4096,
];
const ODD = [
  null,
  true,
  -1,
  0.5,
  NaN,
  2n ** 64n,
  '',
  ' ',
  'none',
  'pci',
  'platform',
  '__proto__',
  'constructor',
  '\x1b\0',
  [],
  [[]],
  {},
  { toString: 1 },
];
const SYNTAX = [
  ...'[]{}:,-?#&*!|>\'"%@`\t\n\r \\\0\ufeff\u00a0',
  '&a ',
  '*a',
  '<<: ',
  '!!binary ',
  '!!set ',
  '!!omap ',
  '---\n',
  '%YAML 1.1\n---\n',
];

function containersOf(value) {
  return typeof value === 'object' && value !== null ? [value, ...Object.values(value).flatMap(containersOf)] : [];
}

/** Values that a key's own schema takes, so that what is tested is how they go together. */
function fitting({ minimum, maximum, anyOf, pattern, items, description = '' }, ids) {
  if (items) return [[], ...fitting(items, ids).map((item) => [item, item]), fitting(items, ids)];
  if (maximum) return [minimum, maximum, ...NUMBERS.filter((number) => number > minimum && number < maximum)];
  return anyOf?.[0].enum ?? (pattern ? ids : description.includes('True or false') ? [true, false] : NUMBERS);
}

function mutate(random, data) {
  const containers = containersOf(data);
  const entries = containers.filter(({ type }) => KEYS.has(type));
  const ids = entries.map(({ id }) => id);
  if (entries.length > 0 && random.below(4)) {
    const entry = random.pick(entries);
    const [key, schema] = random.pick(KEYS.get(entry.type));
    entry[key] = structuredClone(random.pick(fitting(schema, ids)));
    return;
  }
  const container = random.pick(containers);
  const key = random.pick(Object.keys(container));
  const how = random.below(5);
  if (key === undefined) return;
  if (how === 0 && Array.isArray(container)) container.splice(key, 1);
  else if (how === 1 && Array.isArray(container)) container.push(structuredClone({ ...container[key], id: undefined }));
  else if (how < 2) container[key] = undefined;
  else
    container[key] = structuredClone(random.pick(how === 2 ? ODD : typeof container[key] === 'string' ? ids : NUMBERS));
}

/** The machine's description, or else the message. */
function outcome(content) {
  writeFileSync(path, content);
  let machine;
  try {
    machine = createMachine(path);
    topologyOf(machine);
    machine.platform.firmware(machine);
    return machine.describe();
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    expect(error.message).not.toMatch(/undefined|\[object |call stack/);
    expect(error.message.length).toBeLessThan(10_000);
    if (!machine) expect(error.message).toContain(path);
    return error.message;
  } finally {
    machine?.close();
  }
}

test('any file gives a machine, or a message that says where, and its encoding changes neither', async () => {
  const reached = { built: 0, refused: 0 };
  await fuzz(60, (seed) => {
    const random = new Random(seed, 'machine file');
    const data = structuredClone(random.pick(CORPUS));
    data.linux = undefined;
    for (let left = random.pick([1, 1, 2, 4]); left > 0; left--) mutate(random, data);
    let text = stringify(data, { collectionStyle: random.pick(['block', 'flow']) });
    for (let left = random.below(6) === 0 ? 1 + random.below(3) : 0; left > 0; left--) {
      const at = 2 + random.below(text.length);
      text =
        text.slice(0, at) +
        random.pick(SYNTAX).repeat(random.pick([1, 1, 1, 2, 5000])) +
        text.slice(at + random.below(3));
    }

    const before = process.cpuUsage();
    const result = outcome(text);
    expect(process.cpuUsage(before).user).toBeLessThan(5e6);
    reached[typeof result === 'string' ? 'refused' : 'built']++;
    if (random.below(4) === 0)
      expect(outcome(Buffer.from(`\ufeff${text.replace(/\r?\n/g, '\r\n')}`, 'utf16le'))).toEqual(result);
  });
  expect(Math.min(reached.built, reached.refused)).toBeGreaterThan(10);
});
