import { describe, expect, test } from 'vitest';
import { NO_PASID } from '../../../devices/core/dma.js';
import { State } from '../../../devices/core/state.js';
import { CAP, EXT, RAM, TestFabric } from './testing/fabric.js';

const DEVICES = [
  'root-port rp',
  'probe pf bus=rp vfs=3',
  'pci-bridge pb',
  'probe old bus=pb addr=3',
  'root-port empty',
];

function pathOf(fabric, id, address = RAM, prefix = {}) {
  const probe = { page: address >>> 12, offset: 0, write: true, pasid: NO_PASID, privileged: false, execute: false };
  const before = State.save(fabric);
  const path = fabric.pci.dmaPath(id, { ...probe, ...prefix });
  expect(State.save(fabric)).toEqual(before);
  const step = path.steps.find(({ decisive }) => decisive);
  return { ...path, decided: step && `${step.name} ${step.decisive}` };
}

describe('the list of functions', () => {
  test('has VFs, slots, and the IDs that requests arrive with', () => {
    const fabric = new TestFabric(DEVICES, { iommuMap: [{ iommu: 'iommu1', streamId: 0x1000 }] }).enumerate();
    fabric.enableVfs('pf', 2);
    expect(fabric.pci.functions()).toMatchObject([
      { id: 'rp', type: 'root-port', kind: 'bridge', slot: { hotplug: true, powered: true, card: 'pf' } },
      { id: 'pf', kind: 'endpoint', bdf: '01:00.0', bus: 'rp', vfs: { total: 3, enabled: 2 } },
      { id: 'pf.vf0', kind: 'vf', type: 'probe', pf: 'pf' },
      { id: 'pf.vf1', bdf: '01:00.2', iommu: { id: 'iommu1', streamId: 0x1102 } },
      { id: 'pb' },
      { id: 'old', bdf: '02:03.0', requesterId: 0x200, iommu: { streamId: 0x1200 } },
      { id: 'empty' },
    ]);
  });

  test('finds a function by its planned address until it has a live one', () => {
    const fabric = new TestFabric(DEVICES);
    expect(fabric.pci.find('01:00.0')).toMatchObject({ id: 'pf', numbered: false });
    expect(pathOf(fabric, 'pf').steps[0].note).toBe('requester ID 00:00.0; software has not numbered its bus yet');
    fabric.config('rp').write(0x18, 0x070700);
    expect(fabric.pci.find('0000:07:00.0')).toMatchObject({ id: 'pf', numbered: true, requesterId: 0x700 });
    expect(() => fabric.pci.find('01:00.0')).toThrow('there is no PCI device at 01:00.0');
    expect(() => fabric.pci.find('pf.vf0')).toThrow('there is no PCI function "pf.vf0"');
  });
});

describe('the path of a DMA', () => {
  test.each([
    ['nothing', () => undefined, undefined],
    ['the function', (fabric) => fabric.config('pf').update(0x04, 0, 4), 'pf Command BusMaster'],
    ['a bridge', (fabric) => fabric.config('rp').update(0x04, 0, 4), 'rp Command BusMaster'],
    ['D3hot', (fabric) => fabric.config('pf').cap(CAP.pm).update(0x04, 3), 'pf PM Control PowerState'],
  ])('is stopped by %s', (_, change, decided) => {
    const fabric = new TestFabric(DEVICES).enumerate();
    change(fabric);
    expect(pathOf(fabric, 'pf')).toMatchObject({ decided, iommu: { id: 'iommu0', streamId: 0x100 } });
  });

  test("of a VF depends on its PF's PASID capability", () => {
    const fabric = new TestFabric(DEVICES).enumerate();
    fabric.enableVfs('pf', 1);
    const decided = (prefix) => pathOf(fabric, 'pf.vf0', RAM, prefix).decided;
    expect(decided({ pasid: 1 })).toBe('pf PASID Control Enable');
    fabric.config('pf').ext(EXT.pasid).update(0x06, 1);
    expect([{ pasid: 1 }, { pasid: 256 }, { pasid: 1, privileged: true }].map(decided)).toEqual([
      undefined,
      'pf PASID Capability MaxWidth',
      'pf PASID Control Privileged',
    ]);
  });

  test('ends at a peer unless ACS redirects it', () => {
    const fabric = new TestFabric(['root-port a', 'probe left bus=a', 'root-port b', 'probe right bus=b']).enumerate();
    const path = () => pathOf(fabric, 'left', fabric.bar('right'));
    expect(path()).toMatchObject({ decided: 'a ACS Control RequestRedirect', outcome: { result: 'bypassed' } });
    fabric.config('a').ext(EXT.acs).update(0x06, 4);
    expect(path().outcome).toBeUndefined();
  });

  test('has no IOMMU outside the map', () => {
    const fabric = new TestFabric(DEVICES, { iommuMap: [{ iommu: 'iommu0', length: 0x100 }] }).enumerate();
    const { iommu, outcome } = pathOf(fabric, 'pf');
    expect([iommu, outcome]).toMatchObject([undefined, { result: 'bypassed', physical: '0x40000000' }]);
  });

  test("has what the function's own cache holds for the page", () => {
    const fabric = new TestFabric(['dma-engine e']).enumerate();
    fabric.iommu.grants = 'read';
    fabric.config('e').ext(EXT.ats).update(0x06, 0x8000);
    for (const [at, value] of Object.entries({ 0x100: 5, 0x108: RAM, 0x118: 1, 0x140: 1 }))
      fabric.memory.write(fabric.bar('e') + Number(at), 4, value);
    fabric.board.clock.advance(1e6);
    expect(pathOf(fabric, 'e').translations).toMatchObject([{ first: 0x40000, translation: { write: false } }]);
    expect(pathOf(fabric, 'e', RAM + 4096)).toMatchObject({ atsEnabled: true, translations: [] });
  });
});
