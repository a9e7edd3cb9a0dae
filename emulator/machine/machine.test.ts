import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createMachine, InputError } from 'iommulab';
import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { temporaryFolder } from '../util/cleanup.js';
import { packagePath } from '../util/paths.js';
import { boardNames } from './file/file.js';

const folder = temporaryFolder().path;
const FILE = `version: 1
name: mine
cpu: arm64
ram:
  - base: 0x40000000
    size: 0x10000000
iommus:
  - id: smmu0
    type: smmuv3
    base: 0x24000000
pci: { ecam: 0x20000000, buses: 16, window: { base: 0x28000000, size: 0x4000000 } }
platform: { window: { base: 0x25000000, size: 0x100000 } }
devices:
  - { id: fixed, type: edu }
defaultDevices:
  - { type: iommu-testdev }
`;

function fromText(content, options = {}) {
  const path = join(folder, 'mine.yaml');
  writeFileSync(path, content);
  return createMachine(path, options);
}

function refusal(build) {
  try {
    build();
  } catch (error) {
    expect(error).toBeInstanceOf(InputError);
    return error.message.replaceAll(`${folder}/`, '');
  }
  return 'nothing was refused';
}

describe('a machine file', () => {
  it.each(boardNames())('that is a copy of the board %s gives the same machine', (board) => {
    const copy = fromText(readFileSync(packagePath('emulator/machine/boards', `${board}.yaml`)));
    expect(copy.describe()).toEqual(createMachine(board).describe());
  });

  it.each([
    ['a byte-order mark and CRLF', `\ufeff${FILE.replaceAll('\n', '\r\n')}`],
    ['UTF-16', Buffer.from(`\ufeff${FILE}`, 'utf16le')],
    ['big-endian UTF-16 with no mark', Buffer.from(FILE, 'utf16le').swap16()],
    ['underscores and units', FILE.replace('0x40000000', '0X4000_0000').replace('0x10000000', '256 mib')],
    ['keys with nothing after them', `${FILE}summary:\nblocks:\n`],
    ['a fraction and a count of bytes', FILE.replace('0x10000000', '0.25 GiB').replace('0x100000 ', '1048576 bytes ')],
    ['document markers and a $schema', `%YAML 1.2\n---\n$schema: x.json\n${FILE}---\n`],
    ['JSON, indented with tabs', JSON.stringify(parse(FILE), undefined, '\t')],
    ['short units and capitals', FILE.replace('0x10000000', '256M').replace('arm64', 'ARM64')],
  ])('with %s gives the same machine', (_, content) => {
    expect(fromText(content).describe()).toEqual(fromText(FILE).describe());
  });

  it.each([
    ['version: 1\n', '', 'mine.yaml:1:1: version: is missing; write "version: 1"'],
    ['version: 1', 'version: 2', 'mine.yaml:1:1: version: this release reads version 1, not 2'],
    ['cpu: ', 'cpu:\u00a0', 'mine.yaml:3: there is a no-break space here'],
    ['version', '```yaml\nversion', 'mine.yaml:1: this is a Markdown fence'],
    ['iommus:', 'iomus:', 'mine.yaml:7:1: iomus: unknown field; did you mean iommus?'],
    ['    size: 0x10000000\n', '', 'mine.yaml:5:5: ram[0].size: is missing'],
    [
      '0x10000000',
      'lots',
      'mine.yaml:6:5: ram[0].size: expected a multiple of 0x1000 from 4096 to 0x10000000000, not "lots"',
    ],
    ['0x40000000', '0xffffffffffff0001', 'mine.yaml:5:5: ram[0].base: expected a multiple of 0x1000'],
    ['type: smmuv3', 'type: smmu3', 'mine.yaml:9:5: iommus[0].type: unknown type "smmu3"; did you mean smmuv3?'],
    [
      'type: smmuv3',
      'type: smmuv3\n    stag2: false',
      'mine.yaml:10:5: iommus[0].stag2: smmuv3 has no such property here; did you mean stage2?',
    ],
    [
      'type: smmuv3',
      'type: smmuv3\n    stage2: maybe',
      'mine.yaml:10:5: iommus[0].stage2: expected true or false, not "maybe"',
    ],
    ['0x24000000', '0x40000000', 'mine.yaml:10:5: iommus[0].base: smmu0 (0x40000000 to 0x4001ffff) overlaps RAM'],
    ['id: fixed', 'id: smmu0', 'mine.yaml:14:7: devices[0].id: the id "smmu0" is used twice'],
    ['cpu: arm64', 'cpu: arm64\ncpu: amd64', 'mine.yaml:4:1: Map keys must be unique'],
    ['name: mine', `name: ${'['.repeat(5000)}`, 'mine.yaml:2:72: nested more than 64 levels deep'],
    ['0x40000000', '18446744073709551615', 'not 0xffffffffffffffff'],
    ['0x10000000', '0.3G', 'not "0.3G"'],
    ['cpu:', 'CPU:', 'mine.yaml:3:1: CPU: unknown field; did you mean cpu?'],
    ['cpu:', '// note\ncpu:', 'mine.yaml:3: a comment starts with #'],
    ['  - base', '\t- base', 'mine.yaml:5:1: Tabs are not allowed as indentation'],
    ['devices:', '---\ndevices:', 'mine.yaml:13:1: a second document starts here'],
    ['id: fixed', 'id: { toString: 1 }', 'mine.yaml:14:7: devices[0].id: expected a name'],
    ['name: mine', `name: ${'{a: '.repeat(200_000)}`, 'nested more than 64 levels deep'],
    ['name: mine', `name: { ${Array.from({ length: 100_000 }, (_, key) => key)} }`, 'more than 500 keys'],
    ['name: mine', 'name: &loop [*loop]', 'mine.yaml: nested more than 64 levels deep'],
    ['name: mine', `name: [&a x${', *a'.repeat(100_000)}]`, 'there are more than 1000 aliases'],
    [FILE, '', 'mine.yaml is empty'],
    [FILE, '#'.repeat(2 ** 20 + 1), 'mine.yaml is larger than the limit of 1 MiB'],
  ])('is refused with its line and field (%#)', (before, after, message) => {
    expect(refusal(() => fromText(FILE.replace(before, after)))).toContain(message);
  });

  it('in a legacy code page is refused, not misread', () => {
    const content = Buffer.from(FILE.replace('cpu:', 'summary: caf\xe9\ncpu:'), 'latin1');
    expect(refusal(() => fromText(content))).toContain('mine.yaml:3: this is not UTF-8');
  });

  it('that refers to what its device tree lacks gets a message', () => {
    const machine = fromText(FILE.replace('type: smmuv3', 'type: smmuv3\n    msiParent: msi1'));
    expect(refusal(() => machine.platform.firmware(machine))).toContain(
      'names msi1, which has no node in the device tree; did you mean msi0?',
    );
  });

  it('keeps every bit of a number that a double cannot hold', () => {
    for (const mask of ['0xfffffffffffffffd', '18446744073709551613', '0xFFFF_FFFF_FFFF_FFFD']) {
      const [edu] = fromText(FILE.replace('type: edu', `type: edu, dma_mask: ${mask}`)).describe().devices;
      expect(edu.properties.dma_mask).toBe('0xfffffffffffffffd');
    }
    const rounded = FILE.replace('type: edu', 'type: edu, dma_mask: 7.205759403792794e16');
    expect(refusal(() => fromText(rounded))).toContain('devices[0].dma_mask: expected a mask');
  });

  it('of version 1 gives the machine that it gave in the first release', () => {
    const sample = (extension) => packagePath('emulator/machine/samples', `version-1.${extension}`);
    expect(createMachine(sample('yaml')).describe()).toMatchObject(JSON.parse(readFileSync(sample('json'), 'utf8')));
  });
});

describe('options', () => {
  const ids = (machine) => machine.describe().devices.map(({ id, bdf, base }) => `${id} ${bdf ?? base}`);

  it('add devices in place of the default ones only', () => {
    expect(ids(fromText(FILE))).toEqual(['fixed 00:01.0', 'iommu-testdev0 00:02.0']);
    const devices = ['edu', 'edu,id=edu0', 'dma-engine,bus=platform'];
    expect(ids(fromText(FILE, { devices }))).toEqual([
      'fixed 00:01.0',
      'edu1 00:02.0',
      'edu0 00:03.0',
      'dma-engine0 0x25000000',
    ]);
  });

  it('change properties, from text as from values', () => {
    const { iommus, pci } = fromText(FILE, { set: { 'smmu0.stage2': 'off', 'pci.buses': 4 } }).describe();
    expect([iommus[0].properties.stage2, pci.buses]).toEqual([false, 4]);
  });

  it.each([
    [{ set: { 'smu0.stage2': 'false' } }, '--set smu0.stage2=false: the machine has no "smu0"; did you mean smmu0?'],
    [{ set: { 'smmu0.stage2': '2' } }, '--set smmu0.stage2=2: expected true or false, not "2"'],
    [{ devices: ['edu,id'] }, '--device edu,id: expected KEY=VALUE, not "id"'],
    [{ devices: ['edu,bus=platform'] }, '--device edu,bus=platform: edu cannot go on the platform bus'],
    [{ inject: ['walk-abort,aftr=3'] }, 'did you mean after?'],
    [{ suppress: ['stale'] }, 'expected one of stale-tlb'],
  ])('are refused by name (%#)', (options, message) => {
    expect(refusal(() => fromText(FILE, options))).toContain(message);
  });
});

it('createMachine refuses modules among its options, which it could not load', () => {
  expect(() => createMachine('vtd', { modules: ['mine.ts'] })).toThrow('modules are loaded by loadMachine');
});
