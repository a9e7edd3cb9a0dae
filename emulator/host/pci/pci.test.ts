import { describe, expect, test } from 'vitest';
import { MSI } from '../../../devices/pci/registers/index.js';
import { boot } from '../testing/boot.js';

const PAGE = 4096;
const TREE = [
  'dma-engine,id=pf,totalvfs=300',
  'root-port,id=rp',
  'switch,id=sw,bus=rp',
  'switch-port,id=p0,bus=sw',
  'switch-port,id=p1,bus=sw',
  'dma-engine,id=deep,bus=p1,totalvfs=20',
  'pci-bridge,id=br',
  'edu,id=old,bus=br,addr=3',
  'edu,id=edu',
];

describe.each(['smmuv3', 'vtd'])('on %s', (board) => {
  test('enumeration finds each device where describe says, and its registers answer', async () => {
    const host = boot(TREE, { board });
    for (const { id, bdf } of host.machine.describe().devices) expect(host.pciDevice(id).address).toBe(bdf);
    host.pciDevice('pf').setNumVfs(300);
    host.pciDevice('deep').setNumVfs(20);
    for (const id of ['deep', 'old', 'pf.vf299', 'deep.vf19']) {
      const page = host.attachNewDomain(id).map({ size: PAGE });
      await host.testDevice(id).fill(page.iova, 6, 4);
      expect(page.bytes[3]).toBe(6);
    }
    const bars = host.devices.flatMap(({ regions }) => regions.filter(Boolean)).sort((a, b) => a.base - b.base);
    expect(bars.filter((bar, index) => bar.base % bar.size || bar.base + bar.size > bars[index + 1]?.base)).toEqual([]);
  });

  test.each([
    ['edu', 'wired'],
    ['edu', 'msi'],
    ['old', 'wired'],
    ['old', 'msi'],
    ['deep', 'msix'],
  ])('%s interrupts by %s, holds one back while masked, and is silent once freed', (id, kind) => {
    const host = boot(TREE, { board });
    const device = host.testDevice(id);
    const { vectors } = host.usage;
    let count = 0;
    const interrupts = device.onInterrupt(() => count++, kind);
    expect(() => device.onInterrupt(() => count++)).toThrow('EBUSY');
    device.raiseInterrupt();
    interrupts.setMasked(0, true);
    device.raiseInterrupt();
    expect(count).toBe(1);
    interrupts.setMasked(0, false);
    host.run();
    interrupts.free();
    device.raiseInterrupt();
    expect([count, host.usage.vectors]).toEqual([2, vectors]);
  });

  test("a device cannot raise another's interrupt by sending its message", () => {
    const host = boot(['edu,id=a', 'edu,id=b'], { board });
    const counts = { a: 0, b: 0 };
    const [a, b] = ['a', 'b'].map((id) => {
      host.testDevice(id).onInterrupt(() => counts[id]++, 'msi');
      return host.pciDevice(id).pci.capabilities.msi;
    });
    for (const register of [MSI.Address, MSI.Data]) b.write(register, a.read(register));
    host.testDevice('b').raiseInterrupt();
    expect([host.device('b').group.isolatesMsi, counts]).toEqual([true, { a: 0, b: 0 }]);
  });
});

test('devices on one INTx line get only their own interrupts', () => {
  const host = boot(['edu,id=a,addr=1', 'edu,id=b,addr=5']);
  const seen = [];
  for (const id of ['a', 'b']) host.testDevice(id).onInterrupt(() => seen.push(id), 'wired');
  for (const id of ['b', 'a']) host.testDevice(id).raiseInterrupt();
  expect(seen).toEqual(['b', 'a']);
});

test('the number of VFs changes only through 0, and leaves nothing behind', () => {
  const host = boot(['dma-engine,id=pf']);
  const [pf, before] = [host.pciDevice('pf'), host.usage];
  expect(() => pf.setNumVfs(8)).toThrow('ERANGE');
  expect(pf.setNumVfs(2).map(({ id }) => id)).toEqual(['pf.vf0', 'pf.vf1']);
  expect(() => pf.setNumVfs(3)).toThrow('EBUSY');
  host.testDevice('pf.vf1').onInterrupt(() => undefined);
  pf.setNumVfs(0);
  expect(host.usage).toEqual(before);
  expect(() => host.device('pf.vf0')).toThrow('ENODEV');
});

test('a bus reset through a switch restores the ports, the PF and its VFs', async () => {
  const host = boot(TREE);
  host.pciDevice('deep').setNumVfs(10);
  const device = host.testDevice('deep.vf9');
  const page = host.attachNewDomain(device).map({ size: PAGE });
  host.pciDevice('sw').reset('bus');
  host.run(1e6);
  await device.fill(page.iova, 8, 4);
  expect(page.bytes[0]).toBe(8);
  host.plug('edu,id=late,bus=p0');
});

test("a reset that would hit another owner's device is refused", () => {
  const host = boot(['root-port,id=rp', 'dma-engine,id=pf,bus=rp,numvfs=1']);
  const iommufd = host.openIommufd();
  iommufd.bind('pf.vf0');
  expect(() => host.pciDevice('pf').reset()).toThrow('EBUSY: resetting pf would also hit pf.vf0');
  expect(() => host.pciDevice('pf.vf0').reset('bus')).toThrow('ENOTTY');
  iommufd.bind('pf');
  host.pciDevice('pf').reset();
});

test('a card that is pulled in mid-transfer fails that transfer', async () => {
  const host = boot(['root-port,id=rp', 'dma-engine,id=a,bus=rp']);
  const device = host.testDevice('a');
  const buffer = host.attachNewDomain(device).map({ size: 64 * PAGE });
  const fill = device.fill(buffer.iova, 1, buffer.size);
  host.unplug(device, { surprise: true });
  await expect(fill).rejects.toThrow('ENODEV');
  await expect(device.fill(buffer.iova, 1, 4)).rejects.toThrow('ENODEV');
});

test('a device is plugged more often than there are domain IDs', () => {
  const host = boot(['root-port,id=rp'], { board: 'vtd', set: { 'vtd0.domainIds': 16 } });
  for (let round = 0; round < 40; round++) host.unplug(host.plug('dma-engine,bus=rp'), { surprise: round % 2 === 0 });
  expect(host.usage.domains).toBe(host.groups.length);
});

test('a machine with more groups than domain IDs is refused with that cause', () => {
  const options = { board: 'vtd', set: { 'vtd0.domainIds': 16 } };
  expect(() => boot(['dma-engine,totalvfs=30,numvfs=30'], options)).toThrow(
    /cannot boot on vtd: ENOSPC: all domain IDs/,
  );
});

test('iommu-testdev checks where its pattern arrives, and edu says what it cannot do', async () => {
  const host = boot(['iommu-testdev,id=t', 'edu,id=e']);
  const page = host.attachNewDomain('t').map({ size: PAGE });
  const device = host.testDevice('t');
  await device.writePattern(page.iova, 8, page.physical);
  expect([...page.bytes.subarray(0, 4)]).toEqual([0x78, 0x56, 0x34, 0x12]);
  await expect(device.writePattern(page.iova, 8, page.physical + 8)).rejects.toMatchObject({ fault: 'unreported' });
  await expect(device.writePattern(0x1000, 8, page.physical)).rejects.toMatchObject({ fault: 'translation' });
  await expect(device.fill(page.iova, 1, 4)).rejects.toThrow('EOPNOTSUPP');
  await expect(host.testDevice('e').fill(2 ** 28, 1, 4)).rejects.toThrow('dma_mask');
});
