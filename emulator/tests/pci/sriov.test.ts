import { describe, expect, test } from 'vitest';
import { TestFabric, CAP, DOORBELL, EXT, MSIX_TABLE, RAM } from './testing/fabric.js';

const ONES = 0xffffffff;
const VF_SIZE = 0x4000;

function withVfs(total: number, enabled = total) {
  const fabric = new TestFabric(['root-port rp', `probe pf bus=rp vfs=${total}`]).enumerate();
  fabric.enableVfs('pf', enabled);
  const sriov = fabric.config('pf').ext(EXT.sriov);
  return { fabric, sriov, vfBar: (index: number) => sriov.read(0x24) + index * VF_SIZE };
}

describe('SR-IOV', () => {
  test('a PF has no VFs until software enables them', () => {
    const fabric = new TestFabric(['probe pf vfs=7']).enumerate();
    const sriov = fabric.config('pf').ext(EXT.sriov);
    expect([0x08, 0x0c, 0x10, 0x14, 0x18].map((offset) => sriov.read(offset))).toEqual([
      0, 0x70007, 0, 0x10001, 0x20000,
    ]);
    expect(fabric.config(0x09).read(8)).toBe(ONES);
    fabric.enableVfs('pf', 2);
    expect([0x09, 0x0a, 0x0b].map((rid) => fabric.config(rid).read(8))).toEqual([0xff000000, 0xff000000, ONES]);
    sriov.write(0x10, 5, 2);
    expect(sriov.read(0x10, 2)).toBe(2);
  });

  test('a VF has no IDs, BARs, INTx or shared capabilities of its own', () => {
    const vf = withVfs(2).fabric.config('pf.vf0');
    for (const offset of [0x04, 0x10, 0x3c]) vf.write(offset, ONES);
    expect([0, 0x04, 0x10, 0x3c].map((offset) => vf.read(offset))).toEqual([ONES, 0x00100004, 0, 0]);
    expect([...vf.capabilities().keys()]).toEqual([CAP.msix, CAP.express, 0x100 + EXT.ari, 0x100 + EXT.ats]);
  });

  test('each VF has its own registers, requester ID, MSI-X table and reset', () => {
    const { fabric, sriov, vfBar } = withVfs(3);
    for (const index of [1, 2]) {
      fabric.memory.write(vfBar(index), 4, 10 + index);
      fabric.memory.writeBytes(vfBar(index) + MSIX_TABLE, new Uint8Array(Uint32Array.of(DOORBELL, 0, index, 0).buffer));
      fabric.config(`pf.vf${index}`).cap(CAP.msix).update(2, 0x8000);
    }
    fabric.config('pf.vf1').cap(CAP.express).update(8, 0x8000);
    for (const index of [0, 1, 2]) fabric.probe(`pf.vf${index}`).pci.sendMessage(0);
    expect(fabric.messages).toEqual([{ data: 2, deviceId: 0x103 }]);
    expect([0, 1, 2, 3].map((index) => fabric.memory.read(vfBar(index), 4))).toEqual([0, 0, 12, ONES]);
    sriov.update(8, 0, 8);
    expect(fabric.memory.read(vfBar(2), 4)).toBe(ONES);
  });

  test('VFs past function 7 need ARI forwarding, and those on further buses need bus numbers', () => {
    const { fabric } = withVfs(600);
    const present = () => [6, 7, 255, 599].map((index) => fabric.config(0x101 + index).read(8) !== ONES);
    expect(fabric.pci.describeDevice('rp')).toMatchObject({ secondaryBus: 1, subordinateBus: 3 });
    expect(present()).toEqual([true, true, true, true]);
    fabric.probe('pf.vf599').send(RAM);
    expect(fabric.iommu.seen).toMatchObject([{ streamId: 0x358 }]);
    fabric.config('rp').cap(CAP.express).write(0x28, 0, 2);
    fabric.config('rp').write(0x18, 0x020100);
    expect(present()).toEqual([true, false, true, false]);
  });

  test('VFs get free requester IDs, or the offset and stride that the machine gives', () => {
    const devices = [
      'probe a vfs=8',
      'probe b vfs=3',
      'probe c addr=2.1 vfs=3',
      'probe d addr=2.2 vfs=300',
      'root-port rp',
    ];
    const fabric = new TestFabric([...devices, 'probe e bus=rp vfs=4 vfOffset=128 vfStride=2']).enumerate();
    const firsts = ['a', 'b', 'c', 'd', 'e'].map(
      (id) => (fabric.pci.describeDevice(id).vfs as { first: string }).first,
    );
    expect(firsts).toEqual(['01:00.0', '00:02.3', '01:01.0', '01:01.3', '03:10.0']);
    fabric.enableVfs('e', 4);
    expect([0x386, 0x385].map((rid) => fabric.config(rid).read(8))).toEqual([0xff000000, ONES]);
  });

  test('the system page size spaces the VF BARs', () => {
    const fabric = new TestFabric(['probe pf vfs=2']).enumerate();
    const sriov = fabric.config('pf').ext(EXT.sriov);
    const base = sriov.read(0x24);
    sriov.write(0x20, 0x10);
    sriov.write(0x24, ONES);
    expect(sriov.read(0x24)).toBe(0xffff0000);
    sriov.write(0x24, base);
    fabric.enableVfs('pf', 2);
    fabric.memory.write(base + 0x10000, 4, 5);
    expect(fabric.probe('pf.vf1').word).toBe(5);
  });

  test.each([
    ['disabling VFs', (fabric: TestFabric) => fabric.config('pf').ext(EXT.sriov).update(8, 0, 1), 0x18],
    ['an FLR of the PF', (fabric: TestFabric) => fabric.config('pf').cap(CAP.express).update(8, 0x8000), 0x10],
  ])('%s removes them in mid-DMA', (_, act, control) => {
    const { fabric, sriov, vfBar } = withVfs(2);
    const bar = vfBar(1);
    sriov.update(8, 0x10);
    fabric.config('pf.vf0').cap(CAP.express).update(8, 0x8000);
    fabric.iommu.stalls = true;
    fabric.probe('pf.vf1').send(RAM);
    act(fabric);
    fabric.iommu.resume();
    expect([fabric.memory.read(RAM, 4), fabric.memory.read(bar, 4), fabric.config(0x102).read(8)]).toEqual([
      0,
      ONES,
      ONES,
    ]);
    expect([fabric.probe('pf.vf1').resets, sriov.read(8, 2)]).toEqual([['removal'], control]);
    expect(fabric.pci.function('pf').counters().functionResets).toBeGreaterThan(0);
  });
});

describe('PASID, ATS and PRI', () => {
  const request = { page: 5, read: true, write: false, group: 3, last: true };

  test("a prefix needs the PF's enables and must fit its width", () => {
    const { fabric } = withVfs(1);
    const vf = fabric.probe('pf.vf0');
    const control = fabric.config('pf').ext(EXT.pasid);
    const send = (prefix: object) => (
      Object.assign(vf.channel, { pasid: 7, privileged: false, execute: false }, prefix),
      vf.send(RAM)
    );
    expect(send({})).toBe('blocked');
    control.write(6, 7, 2);
    expect(control.read(4)).toBe(0x00050804);
    expect([{ pasid: 256 }, { execute: true }, { privileged: true }].map(send)).toEqual(['blocked', 'blocked', 'done']);
    expect(fabric.iommu.seen).toMatchObject([{ pasid: 7 }]);
  });

  test('a translation request needs ATS enabled, and a port that does not block it', () => {
    const { fabric } = withVfs(1);
    const ask = () => fabric.probe('pf.vf0').pci.requestTranslation(9, true);
    expect(ask()).toBe('unsupported-request');
    fabric.config('pf.vf0').ext(EXT.ats).update(6, 0x8000);
    expect([ask(), fabric.iommu.messages]).toMatchObject([
      'completer-abort',
      [{ streamId: 0x101, page: 9, write: true }],
    ]);
    fabric.config('rp').ext(EXT.acs).write(6, 2, 2);
    expect(ask()).toBe('unsupported-request');
  });

  test("a function's cache generation never repeats", () => {
    const { fabric, sriov } = withVfs(1);
    const generation = () => fabric.iommu.link!.cacheGeneration!(0x101);
    const enableAts = () => (fabric.config('pf.vf0').ext(EXT.ats).update(6, 0x8000), generation());
    const first = enableAts();
    fabric.config('pf.vf0').cap(CAP.express).update(8, 0x8000);
    expect(generation()).toBeUndefined();
    const second = enableAts();
    sriov.update(8, 0, 1);
    fabric.enableVfs('pf', 1);
    expect(new Set([undefined, first, second, enableAts(), enableAts()]).size).toBe(4);
  });

  function withPri() {
    const { fabric } = withVfs(1);
    const pri = fabric.config('pf').ext(EXT.pri);
    const [pf, vf] = [fabric.probe('pf'), fabric.probe('pf.vf0')];
    expect([pf.pci.requestPage(request), pri.read(6, 2)]).toEqual(['disabled', 0x8100]);
    pri.write(0x0c, 2);
    pri.write(4, 1, 2);
    const respond = (streamId: number, group: number, code: 'success' | 'failure') => {
      fabric.iommu.link!.respond(streamId, { pasid: -1, group, code });
      fabric.board.clock.runDue();
    };
    return { pri, pf, vf, respond };
  }

  test('a PF and its VFs share credits, which come back with responses', () => {
    const { pri, pf, vf, respond } = withPri();
    expect([pf, vf, pf].map(({ pci }) => pci.requestPage(request))).toEqual(['sent', 'sent', 'no-credit']);
    respond(0x101, 3, 'success');
    expect([vf.events, pf.events, pf.pci.pageCredits]).toEqual([[{ pasid: -1, group: 3, code: 'success' }], [], 1]);
    respond(0x101, 3, 'success');
    pri.write(4, 0, 2);
    expect(pri.read(6, 2)).toBe(0x8002);
    pri.write(4, 2, 2);
    expect([pri.read(6, 2), pf.events]).toMatchObject([0x8102, [{ code: 'failure' }]]);
  });

  test('a response failure stops the interface until it is enabled anew', () => {
    const { pri, pf, respond } = withPri();
    pf.pci.requestPage(request);
    respond(0x100, 99, 'failure');
    expect([pri.read(6, 2), pf.pci.requestPage(request), pf.events]).toMatchObject([
      0x8001,
      'disabled',
      [{ group: 3 }],
    ]);
    for (const control of [0, 1]) pri.write(4, control, 2);
    expect(pf.pci.requestPage(request)).toBe('sent');
  });
});
