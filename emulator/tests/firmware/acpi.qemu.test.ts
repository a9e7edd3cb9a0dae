import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { debianTool } from '../../linux/tools/index.js';
import { createMachine } from '../../machine/create.js';
import { pcFirmware } from '../../machine/platform/x86-pc.js';
import { temporaryFolder } from '../../util/cleanup.js';

const acpiTables = (machine, ioapic?) => pcFirmware(machine, ioapic).tables;

const description = (iommuMap) => ({
  version: 1,
  name: 'three-units',
  cpu: 'amd64',
  ram: [{ base: 0, size: '256 MiB' }],
  iommus: [
    {
      id: 'rest',
      type: 'vtd',
      base: 0x8400_0000,
      atsRootPorts: ['port'],
      rmrrs: [{ base: 0x100000, size: 8192, devices: ['deep', 'usb'] }],
    },
    { id: 'one', type: 'vtd', base: 0x8400_1000, ats: false, physicalBits: 46 },
    { id: 'tree', type: 'vtd', base: 0x8400_2000, ats: false },
  ],
  pci: {
    ecam: 0x8000_0000,
    buses: 16,
    window: { base: 0x8800_0000, size: '64 MiB' },
    window64: { base: 2 ** 40, size: '1 GiB' },
    iommuMap,
  },
  devices: [
    { id: 'usb', type: 'edu', addr: '1d.0' },
    { id: 'graphics', type: 'edu', addr: 2 },
    { id: 'port', type: 'root-port', addr: 3 },
    { id: 'deep', type: 'edu', bus: 'port' },
  ],
});
const SCOPES = [{ scope: 'graphics', iommu: 'one' }, { scope: 'port', iommu: 'tree' }, { iommu: 'rest' }];

/** The listings of the tables, which iasl must read, and compile again, without a complaint. */
async function disassemble(tables) {
  const { command, args, env } = await debianTool('acpica-tools', 'iasl');
  const folder = temporaryFolder();
  onTestFinished(folder.remove);
  const iasl = (...more) => {
    const run = spawnSync(command, [...args, ...more], {
      cwd: folder.path,
      env: { ...process.env, ...env },
      encoding: 'utf8',
    });
    const output = (run.stdout + run.stderr).replace(/0 Errors, 0 Warnings/, '');
    expect([run.status, output.match(/.*(error|warning|invalid|incorrect).*/gi)]).toEqual([0, null]);
  };
  return Object.fromEntries(
    tables.map(({ name, bytes }) => {
      writeFileSync(join(folder.path, `${name}.aml`), bytes);
      iasl('-d', `${name}.aml`);
      iasl('-p', 'again', `${name}.dsl`);
      const listing = readFileSync(join(folder.path, `${name}.dsl`), 'utf8');
      expect(listing).not.toMatch(/\*{4} |incorrect|invalid/i);
      return [name, listing];
    }),
  );
}

test('iasl reads the tables of several units with scopes, an RMRR and an ATSR', async () => {
  const ioapic = { id: 1, sourceId: 0xf0f8, base: 0x8401_0000, size: 4096, firstGsi: 24 };
  const { DMAR, MCFG, SSDT } = await disassemble(acpiTables(createMachine(description(SCOPES)), ioapic));
  const facts = /(?:Width|Subtable Type|Base Address|End Address \(limit\)|Scope Type|PCI Path| Flags) : ([\dA-F,]+)/g;
  expect(
    [...DMAR.replace(/(Entry Length.*\n).*Flags.*/g, '$1').matchAll(facts)]
      .map(([, value]) => value.replace(/^0+(?=\w+$)/, ''))
      .join(' '),
  ).toBe(
    [
      '2D 1',
      '0 0 84001000 1 02,00',
      '0 0 84002000 2 03,00',
      '0 1 84000000 3 00,00 3 1F,00',
      '1 100000 101FFF 1 03,00 00,00 1 1D,00',
      '2 0 2 03,00',
    ].join(' '),
  );
  expect(MCFG).toMatch(/Base Address : 0000000080000000.*Number : 0001.*Start Bus Number : 00.*End Bus Number : 0F/s);
  for (const text of [
    'PCI Host Bridge Device',
    '0x000000008BFFFFFF',
    '0x000001003FFFFFFF',
    '0x0000000080FFFFFF',
    'ACPI000A',
  ])
    expect(SSDT).toContain(text);
});

test('iasl reads the tables of the board, with and without its default devices', async () => {
  expect((await disassemble(acpiTables(createMachine('vtd')))).DMAR).toContain('Reserved Memory Region');
  const { DMAR } = await disassemble(
    acpiTables(createMachine('vtd', { devices: ['edu'], set: { 'vtd0.ats': false } })),
  );
  expect(DMAR).not.toMatch(/Reserved Memory Region|Root Port ATS/);
});

test.each([
  [[{ rid: 8, length: 8, iommu: 'one' }], /range in pci.iommuMap\[0\]; give a scope/],
  [[{ scope: 'deep', iommu: 'one' }, ...SCOPES], /cannot give deep another unit than port/],
])('a map that no DMAR table can express is refused', (iommuMap, message) => {
  expect(() => acpiTables(createMachine(description(iommuMap)))).toThrow(message);
});

test.each([
  [{ 'vtd0.rmrrs': [{ base: 0, size: 4096, devices: ['usb'] }] }, /rmrrs names "usb", which is no device/],
  [{ 'vtd0.atsRootPorts': 'edu0' }, /atsRootPorts names "edu0", which is no root-port/],
])('a property that names the wrong device is refused', (set, message) => {
  expect(() => createMachine('vtd', { set })).toThrow(message);
});
