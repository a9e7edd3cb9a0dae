import { describe, expect, test } from 'vitest';
import { hostBridgeNode } from '../../machine/platform/device-tree/host-bridge.js';
import { TestFabric, CAP, ECAM, EXT, RAM, WINDOW, WINDOW64 } from './testing/fabric.js';

const ONES = 0xffffffff;
const SWITCH = ['root-port rp', 'switch sw bus=rp', 'switch-port d0 bus=sw', 'switch-port d1 bus=sw'];
const [SV, TB, RR, CR, UF, DT] = [1, 2, 4, 8, 0x10, 0x40];
const setAcs = (fabric: TestFabric, id: string, value: number) => fabric.config(id).ext(EXT.acs).write(6, value, 2);

describe('configuration requests', () => {
  test('follow the live bus numbers, and so does the requester ID', () => {
    const fabric = new TestFabric(['root-port rp', 'probe a bus=rp']);
    expect(fabric.config(0x100).read(0)).toBe(ONES);
    fabric.enumerate();
    expect(fabric.config(0x100).read(0)).toBe(0x0001abcd);
    fabric.config('rp').write(0x18, 0x424200);
    expect(fabric.config(0x100).read(0)).toBe(ONES);
    expect(fabric.config(0x4200).read(0)).toBe(0x0001abcd);
    fabric.probe('a').send(RAM);
    expect(fabric.iommu.seen).toMatchObject([{ streamId: 0x4200 }]);
  });

  test('read all ones where nothing is, across a dword, and past 256 bytes of a conventional function', () => {
    const fabric = new TestFabric(['edu e']);
    expect(fabric.config(0x10).read(0, 2)).toBe(0xffff);
    expect(fabric.config('e').read(2, 4)).toBe(ONES);
    expect(fabric.config('e').read(0x100)).toBe(ONES);
    expect(fabric.memory.read64(ECAM + 0x8000)).toBe(0x0010000011e81234n);
  });

  test('stop at a bridge in D3hot', () => {
    const fabric = new TestFabric(['root-port rp', 'probe a bus=rp']).enumerate();
    fabric.config('rp').cap(CAP.pm).write(4, 3);
    expect(fabric.config('a').read(0)).toBe(ONES);
    fabric.config('rp').cap(CAP.pm).write(4, 0);
    expect(fabric.config('a').read(4, 2)).toBe(6);
  });

  test('reach functions past 7 only with ARI forwarding, along a chain of next functions', () => {
    const fabric = new TestFabric([
      'root-port rp',
      'probe c bus=rp addr=2.1',
      'probe a bus=rp',
      'probe b bus=rp addr=0.3',
    ]).enumerate();
    expect(['a', 'b', 'c'].map((id) => fabric.config(id).ext(EXT.ari).read(5, 1))).toEqual([3, 17, 0]);
    expect(['a', 'b', 'c'].map((id) => fabric.config(id).read(0x0e, 1))).toEqual([0x80, 0x80, 0x80]);
    fabric.config('rp').cap(CAP.express).write(0x28, 0, 2);
    expect(['b', 'c'].map((id) => fabric.config(id).read(0, 2))).toEqual([0xabcd, 0xffff]);
  });
});

describe('memory requests', () => {
  test('BARs show their size and kind', () => {
    const config = new TestFabric(['probe a']).config('a');
    const sized = [0x10, 0x14, 0x18, 0x1c, 0x20, 0x30].map(
      (offset) => (config.write(offset, ONES), config.read(offset)),
    );
    expect(sized).toEqual([0xffffc000, 0, 0x0000000c, 0xfffffffe, 0, 0]);
  });

  test('need the memory enable and the window of every bridge on the way', () => {
    const fabric = new TestFabric([...SWITCH, 'probe a bus=d1']).enumerate();
    const bar = fabric.bar('a');
    fabric.memory.write(bar, 4, 7);
    for (const id of ['rp', 'sw', 'd1', 'a']) {
      expect(fabric.memory.read(bar, 4)).toBe(7);
      fabric.config(id).update(4, 0, 2);
      expect(fabric.memory.read(bar, 4)).toBe(ONES);
      fabric.config(id).update(4, 2);
    }
    fabric.config('sw').write(0x20, 0x2ff02ff0);
    expect(fabric.memory.read64(bar)).toBe(2n ** 64n - 1n);
  });

  test('reach a 64-bit BAR through the prefetchable window', () => {
    const fabric = new TestFabric(['root-port rp', 'probe a bus=rp']).enumerate();
    const high = WINDOW64 / 2 ** 32;
    fabric.config('a').write(0x1c, high);
    fabric.probe('a').word = 9;
    expect(fabric.memory.read(WINDOW64 + 2 ** 32, 4)).toBe(ONES);
    for (const [offset, value] of [
      [0x24, 0xfff00000],
      [0x28, high],
      [0x2c, high + 1],
    ])
      fabric.config('rp').write(offset, value);
    expect(fabric.config('rp').read(0x24)).toBe(0xfff10001);
    expect(fabric.memory.read(WINDOW64 + 2 ** 32, 4)).toBe(9);
  });

  test('a DMA needs the bus master enable of its function and of every bridge', () => {
    const fabric = new TestFabric([...SWITCH, 'probe a bus=d0']).enumerate();
    for (const id of ['a', 'd0', 'sw', 'rp']) {
      fabric.config(id).update(4, 0, 4);
      expect(fabric.probe('a').send(RAM)).toBe('bus-master');
      fabric.config(id).update(4, 4);
    }
    expect(fabric.iommu.seen).toEqual([]);
    expect(fabric.probe('a').send(RAM, 5)).toBe('done');
    expect(fabric.memory.read(RAM, 4)).toBe(5);
  });

  test('a read that finds nothing is a received master abort', () => {
    const fabric = new TestFabric(['probe a']).enumerate();
    expect(fabric.probe('a').send(0x7000_0000)).toBe('no-target');
    expect(fabric.config('a').read(6, 2) & 0x2000).toBe(0);
    fabric.probe('a').channel.read(0x70000, 0, new Uint8Array(4));
    expect(fabric.config('a').read(6, 2) & 0x2000).toBe(0x2000);
  });
});

describe('requester IDs', () => {
  const streamIdOf = (fabric: TestFabric, id: string) => {
    fabric.probe(id).send(RAM);
    expect(fabric.pci.describeDevice(id).streamId).toBe(fabric.iommus.flatMap(({ seen }) => seen)[0]?.streamId);
    const index = fabric.iommus.findIndex(({ seen }) => seen.length > 0);
    return index < 0 ? undefined : [index, fabric.iommus[index].seen.splice(0)[0].streamId];
  };

  test('a PCI bridge puts its own in, and its devices are conventional', () => {
    const fabric = new TestFabric(['pci-bridge b', 'probe a bus=b addr=3', 'probe c bus=b addr=4']).enumerate();
    expect(['a', 'c'].map((id) => streamIdOf(fabric, id))).toEqual([
      [0, 0x100],
      [0, 0x100],
    ]);
    expect([...fabric.config('a').capabilities().keys()]).toEqual([CAP.msi, CAP.msix]);
  });

  test("a quirk gives another function's, and IDs that Linux knows", () => {
    const fabric = new TestFabric([
      'probe a quirk=dma-function-1',
      'probe b addr=2',
      'probe c addr=2.3 quirk=dma-function-0',
    ]).enumerate();
    expect(['a', 'c'].map((id) => streamIdOf(fabric, id))).toEqual([
      [0, 0x09],
      [0, 0x10],
    ]);
    expect(['a', 'c'].map((id) => fabric.config(id).read(0))).toEqual([0x91201b4b, 0xe8321180]);
  });

  test('iommuMap has ranges, a mask and several IOMMUs, and what it leaves out is not translated', () => {
    const iommuMap = [
      { rid: 0x08, length: 8, iommu: 'iommu1', streamId: 0x500 },
      { rid: 0x100, length: 0x100, iommu: 'iommu0', streamId: 0x10000 },
    ];
    const devices = ['probe a', 'probe b addr=1.5', 'root-port rp', 'probe c bus=rp', 'probe d'];
    const fabric = new TestFabric(devices, { iommuMap, iommuMapMask: 0xfffb }).enumerate();
    expect(['a', 'b', 'c', 'd'].map((id) => streamIdOf(fabric, id))).toEqual([
      [1, 0x500],
      [1, 0x501],
      [0, 0x10000],
      undefined,
    ]);
    expect(fabric.iommu.link!.invalidate(0x10000, { pasid: -1, global: false, page: 0, pages: 1 })).toBe('done');
    expect(fabric.iommu.link!.invalidate(0x500, { pasid: -1, global: false, page: 0, pages: 1 })).toBe('unsupported');
    expect(hostBridgeNode(fabric.pci, { label: 'gic' }).properties).toMatchObject({
      'iommu-map': [8, { label: 'iommu1' }, 0x500, 8, 0x100, { label: 'iommu0' }, 0x10000, 0x100],
      'iommu-map-mask': 0xfffb,
      'msi-parent': { label: 'msi0' },
    });
  });

  test('a scope holds a bridge with all behind it, or a function with its VFs', () => {
    const iommuMap = [{ scope: 'sw', iommu: 'iommu1' }, { scope: 'pf', iommu: 'iommu1' }, { iommu: 'iommu0' }];
    const fabric = new TestFabric([...SWITCH, 'probe a bus=d1', 'probe b', 'probe pf vfs=9'], { iommuMap }).enumerate();
    fabric.enableVfs('pf', 9);
    expect(['a', 'b', 'pf'].map((id) => streamIdOf(fabric, id))).toEqual([
      [1, 0x500],
      [0, 0x10],
      [1, 0x18],
    ]);
    expect(streamIdOf(fabric, 'pf.vf8')).toEqual([1, 0x108]);
  });

  test('msiMap gives the device ID that the controller sees', () => {
    const msiMap = [{ rid: 0x10, length: 8, controller: 'msi1', deviceId: 0x7000 }, { controller: 'msi0' }];
    const fabric = new TestFabric(['probe a', 'probe b', 'probe c addr=2.3'], {
      msiMap,
      msiMapMask: 0xfffe,
    }).enumerate();
    for (const id of ['a', 'b', 'c']) {
      fabric.enableMsi(id, 0);
      fabric.probe(id).pci.sendMessage();
    }
    expect(fabric.messages.map(({ deviceId }) => deviceId)).toEqual([0x08, 0x7000, 0x7002]);
    expect(fabric.pci.describeDevice('c')).toMatchObject({ msiController: 'msi1', msiDeviceId: 0x7002 });
  });
});

describe('peer-to-peer DMA', () => {
  const route = (fabric: TestFabric, from = 'a', to = 'b') => {
    fabric.probe(to).word = 0;
    const status = fabric.probe(from).send(fabric.bar(to), 42);
    expect(fabric.probe(to).word).toBe(status === 'done' ? 42 : 0);
    const translated = fabric.iommu.seen.splice(0).length > 0;
    return status === 'done' ? (translated ? 'through the IOMMU' : 'direct') : status;
  };

  test('crosses a switch directly, unless ACS redirects it and the root port forwards it', () => {
    const fabric = new TestFabric([...SWITCH, 'probe a bus=d0', 'probe b bus=d1']).enumerate();
    expect(route(fabric)).toBe('direct');
    setAcs(fabric, 'd0', RR | CR);
    expect(route(fabric)).toBe('no-target');
    setAcs(fabric, 'rp', UF);
    expect(route(fabric)).toBe('through the IOMMU');
    expect(route(fabric, 'b', 'a')).toBe('direct');
    expect(fabric.pci.function('d0').counters().peerRequests).toBe(1);
  });

  test('a translated request may go direct, or be blocked with an ACS violation', () => {
    const fabric = new TestFabric([...SWITCH, 'probe a bus=d0', 'probe b bus=d1']).enumerate();
    setAcs(fabric, 'rp', UF);
    setAcs(fabric, 'd0', RR | DT);
    expect(route(fabric)).toBe('through the IOMMU');
    fabric.probe('a').channel.translated = true;
    expect(route(fabric)).toBe('direct');
    setAcs(fabric, 'd0', RR | DT | TB);
    expect(route(fabric)).toBe('blocked');
    expect(fabric.config('d0').ext(EXT.aer).read(4)).toBe(1 << 21);
  });

  test('source validation blocks a requester from outside the bus numbers', () => {
    const fabric = new TestFabric([...SWITCH, 'probe a bus=d1']).enumerate();
    setAcs(fabric, 'rp', SV);
    expect(fabric.probe('a').send(RAM)).toBe('done');
    fabric.config('rp').write(0x18, 0x030100);
    expect(fabric.probe('a').send(RAM)).toBe('blocked');
  });

  test.each([
    ['root ports without ACS', ['root-port p acs=false', 'root-port q', 'probe a bus=p', 'probe b bus=q'], 'direct'],
    ['functions of one device', ['probe a', 'probe b addr=1.1'], 'direct'],
    ['devices on a conventional bus', ['pci-bridge p', 'probe a bus=p', 'probe b bus=p'], 'direct'],
    ['slots of the root bus', ['probe a', 'probe b'], 'through the IOMMU'],
    ['a root port and the root bus', ['root-port p acs=false', 'probe a bus=p', 'probe b'], 'through the IOMMU'],
  ])('between %s', (_, devices, expected) => {
    expect(route(new TestFabric(devices).enumerate())).toBe(expected);
  });

  test.each([
    ['p', ['root-port p', 'root-port q', 'probe a bus=p', 'probe b bus=q']],
    ['a', ['probe a acs=true', 'probe b addr=1.1']],
  ])('is redirected by the ACS of %s', (id, devices) => {
    const fabric = new TestFabric(devices).enumerate();
    setAcs(fabric, id, RR);
    expect(route(fabric)).toBe('through the IOMMU');
  });

  test('a read brings data back, and a hole in the window is no target', () => {
    const fabric = new TestFabric(['probe a', 'probe b addr=1.1']).enumerate();
    const data = new Uint8Array(6);
    fabric.probe('b').word = 0x04030201;
    fabric.probe('a').channel.read(fabric.bar('b') >>> 12, 0, data);
    fabric.board.clock.runDue();
    expect([...data]).toEqual([1, 2, 3, 4, 1, 2]);
    expect(fabric.probe('a').send(WINDOW + 0xf00_0000)).toBe('no-target');
  });
});
