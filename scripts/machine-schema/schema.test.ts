import { readdirSync, readFileSync } from 'node:fs';
import Ajv from 'ajv';
import { createMachine, InputError } from 'iommulab';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { packagePath } from '../../emulator/util/paths.js';
import { machineJsonSchema } from './machine.js';

const published = JSON.parse(readFileSync(packagePath('machine.schema.json'), 'utf8'));
const validate = new Ajv({ strictKeywords: true }).compile(published);
const errorsOf = (data) => (validate(data) ? [] : validate.errors);

const FILES = ['emulator/machine/boards', 'emulator/machine/samples', 'docs/examples'].flatMap((folder) =>
  readdirSync(packagePath(folder))
    .filter((name) => name.endsWith('.yaml') && !name.includes('workflow'))
    .map((name) => `${folder}/${name}`),
);

const MACHINE = `version: 1
name: mine
cpu: arm64
ram: [{ base: 0x40000000, size: 0x10000000 }]
iommus: [{ type: smmuv3, base: 0x24000000, stage2: true, oas: 48, granules: [4K] }]
pci: { ecam: 0x20000000, buses: 16, window: { base: 0x28000000, size: 0x4000000 } }
devices: [{ id: one, type: edu }]
`;

test('the published schema is what `npm run schema` writes', () => {
  expect(published).toEqual(JSON.parse(JSON.stringify(machineJsonSchema())));
});

test.each(FILES)('it accepts %s', (path) => {
  expect(errorsOf(parse(readFileSync(packagePath(path), 'utf8'), { merge: true }))).toEqual([]);
});

test('every key of the file has a description', () => {
  expect(Object.keys(published.properties).filter((key) => !published.properties[key].description)).toEqual([]);
});

test.each([
  ['0x10000000', '256 MiB'],
  ['0x10000000', '0.25g'],
  ['0x40000000', '0X4000_0000'],
  ['arm64', 'ARM64'],
  ['true', 'Off'],
  ['[4K]', '4k+64k'],
  ['name:', '$schema: machine.schema.json\nblocks:\nname:'],
  ['type: edu', 'type: edu, addr: 3, acs: no, dma_mask: 0xffff'],
])('it and the command both take %s written as %s', (before, after) => {
  const data = parse(MACHINE.replace(before, after));
  expect([errorsOf(data), createMachine(data).name]).toEqual([[], 'mine']);
});

test.each([
  ['version: 1', ''],
  ['version: 1', 'version: 2'],
  ['iommus', 'iomus'],
  ['arm64', 'aarch64'],
  ['0x10000000', 'lots'],
  ['0x40000000', '0x40000001'],
  [', size: 0x10000000', ''],
  ['smmuv3', 'smmu'],
  ['base: 0x24000000,', ''],
  ['stage2', 'stag2'],
  ['true', 'maybe'],
  ['oas: 48', 'oas: 47'],
  ['[4K]', '[8K]'],
  ['buses: 16', 'buses: 257'],
  ['type: edu', 'type: eud'],
  ['type: edu', 'type: edu, numvfs: 2'],
  ['type: edu', 'type: edu, larb: 2'],
  ['id: one', 'id: one.two'],
])('it and the command both refuse %s written as %j', (before, after) => {
  const data = parse(MACHINE.replace(before, after));
  expect(errorsOf(data)).not.toEqual([]);
  expect(() => createMachine(data)).toThrow(InputError);
});
