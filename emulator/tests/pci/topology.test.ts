import { expect, test } from 'vitest';
import * as z from 'zod';
import { InputError } from '../../../devices/core/errors.js';
import { createMachine, type MachineOptions } from '../../machine/create.js';
import { pciPlacement } from '../../machine/file/pci-schema.js';

const build = (devices: string[], set = {}, more: MachineOptions = {}) =>
  createMachine('smmuv3', { devices, set, ...more });
const PORT = 'root-port,id=rp';

test.each([
  [['edu,id=a,addr=3', 'edu,addr=3.0'], {}, 'slot 03.0 of the root bus is used twice: a is there'],
  [['edu,addr=0'], {}, 'used twice: the host bridge is there'],
  [
    [PORT, 'edu,id=a,bus=rp', 'edu,bus=rp'],
    {},
    'slot 00.0 of the bus behind rp is used twice: a is there; a port takes one',
  ],
  [Array(32).fill('edu'), {}, 'all 32 slots of the root bus are in use'],
  [['edu,id=a,addr=4.1'], {}, 'a is at 04.1 of the root bus, but nothing is at 04.0'],
  [['edu,addr=20'], {}, 'expected a slot and function in hex'],
  [
    [PORT, 'root-port,id=late'],
    { 'pci.buses': 2 },
    'needs 3 and buses is 2, which leaves none for the bus behind late',
  ],
  [
    ['dma-engine,id=pf,totalvfs=1024'],
    { 'pci.buses': 4 },
    'needs 5 and buses is 4, which leaves none for the VFs of pf',
  ],
  [
    [PORT, 'edu,id=a,bus=rp', 'edu'],
    { 'pci.window': { base: 0x28000000, size: '1M' } },
    'need 2 MiB and window has 1 MiB',
  ],
  [
    ['dma-engine,id=pf,totalvfs=1024'],
    { 'pci.window': { base: 0x28000000, size: '8M' } },
    'BAR 0 of the 1024 VFs of pf (16 MiB)',
  ],
  [['dma-engine,id=pf,vfOffset=2', 'edu,id=e'], {}, 'VF 6 of pf would have the requester ID of e'],
  [['edu,bus=rp', PORT], {}, 'no bridge "rp" comes before this device'],
  [['edu,id=a', 'edu,bus=a'], {}, 'a is an endpoint, so it cannot be a bus'],
  [[PORT, 'root-port,bus=rp'], {}, 'a root-port sits on the root bus only'],
  [['switch'], {}, 'a switch needs the id of a root-port'],
  [[PORT, 'switch,id=sw,bus=rp', 'edu,bus=sw'], {}, 'only switch-ports sit on the bus of a switch'],
  [[PORT, 'edu,bus=rp', 'dma-engine,bus=rp,addr=0.1'], {}, 'must be of one kind'],
  [['edu,acs=true'], {}, 'a conventional function cannot have ACS'],
  [['edu'], { 'pci.iommuMap': [{ iommu: 'smmu1' }] }, 'iommuMap[0]: there is no IOMMU "smmu1"'],
  [['edu'], { 'pci.iommuMap': [{ iommu: 'smmu0', rid: 0xff00, length: 0x200 }] }, 'ends past the last requester ID'],
  [['edu'], { 'pci.iommuMap': [{ iommu: 'smmu0', rid: 1 }], 'pci.iommuMapMask': 0xfff8 }, 'bits outside iommuMapMask'],
  [['edu'], { 'pci.iommuMap': [{ iommu: 'smmu0', scope: 'gone' }] }, 'the scope "gone", which is no PCI device'],
  [['edu'], { 'pci.msiParent': 'its' }, 'there is no MSI controller "its"'],
  [['edu'], { 'pci.ecam': 0x28000000 }, 'overlaps PCI configuration space'],
])('%j with %j is refused: %s', (devices, set, cause) => {
  expect(() => build(devices, set)).toThrow(InputError);
  expect(() => build(devices, set)).toThrow(cause);
});

test.each([
  [{ vendorId: 0xffff }, 'vendorId must be a whole number from 1 to 0xfffe'],
  [{ bars: { 0: { size: 1000 } } }, 'bars[0].size must be a power of two'],
  [{ bars: { 0: { size: 16, is64: true }, 1: { size: 16 } } }, 'takes index 1 too'],
  [{ bars: { 0: { size: 64 } }, msix: { vectors: 4, bar: 0 } }, 'msix reaches 0x48, past the end of BAR 0'],
  [{ pri: { capacity: 1 } }, 'pri needs ats'],
])("a user's device that declares %j is refused", (fields, cause) => {
  const pci = () => ({ vendorId: 1, deviceId: 1, classCode: 0, create: () => ({}), ...fields });
  const deviceTypes = [{ name: 'mine', summary: '', properties: z.strictObject({}), pci }];
  expect(() => build(['mine'], {}, { deviceTypes })).toThrow(cause);
});

test('bus numbers go depth first in order of slots, whatever the order of the list', () => {
  const devices = [
    'root-port,id=late,addr=1f',
    'edu,id=z,bus=late',
    PORT,
    'switch,id=sw,bus=rp',
    'switch-port,id=d1,bus=sw,addr=1',
  ];
  const machine = build([
    ...devices,
    'switch-port,id=d0,bus=sw',
    'pci-bridge,id=b,bus=d0',
    'edu,id=x,bus=b,addr=2',
    'edu,id=y,bus=d1',
  ]);
  const facts = Object.fromEntries(machine.describe().devices.map((device) => [device.id, device]));
  expect(facts.x).toMatchObject({
    bdf: '04:02.0',
    dmaAlias: '04:00.0',
    streamId: 0x400,
    path: ['01.0', '00.0', '00.0', '00.0', '02.0'],
  });
  expect([facts.y.bdf, facts.z.bdf, facts.rp.subordinateBus]).toEqual(['05:00.0', '06:00.0', 5]);
});

test.each([
  ['1f.0', 0xf8],
  ['0x3', 0x18],
  [3.1, 0x19],
  [10.1, 0x81],
  [0x1fn, 0xf8],
  [32n, undefined],
  [10, undefined],
])('the addr %s is devfn %s', (addr, devfn) => {
  expect(pciPlacement.safeParse({ addr }).data?.addr).toBe(devfn);
});

test('a device that has left is no longer part of the machine, and its id is free again', () => {
  const machine = build([PORT, 'edu,id=card,bus=rp']);
  machine.unplug('card', { surprise: true });
  expect(machine.describe().devices.map(({ id }) => id)).toEqual(['rp']);
  machine.plug('iommu-testdev,id=card');
  expect(machine.describe().devices[1]).toMatchObject({ id: 'card', bdf: '01:00.0' });
});
