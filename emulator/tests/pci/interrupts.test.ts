import { describe, expect, test } from 'vitest';
import { TestFabric, CAP, DOORBELL, EXT, MSIX_PBA, MSIX_TABLE } from './testing/fabric.js';

const dataOf = (fabric: TestFabric) => fabric.messages.splice(0).map(({ data }) => data);

describe('INTx', () => {
  test('is swizzled at each bridge, and shared', () => {
    const fabric = new TestFabric([
      'probe a addr=3',
      'pci-bridge b addr=1',
      'probe c bus=b addr=2',
      'probe d bus=b addr=3',
    ]).enumerate();
    for (const id of ['a', 'c']) fabric.probe(id).pci.setIntx(true);
    expect(fabric.highLines()).toEqual([3]);
    fabric.probe('a').pci.setIntx(false);
    fabric.probe('d').pci.setIntx(true);
    expect(fabric.highLines()).toEqual([0, 3]);
  });

  test('stays in the status register while it is disabled, and goes with MSI or a reset', () => {
    const fabric = new TestFabric(['probe a']).enumerate();
    const config = fabric.config('a');
    fabric.probe('a').pci.setIntx(true);
    config.update(4, 0x400);
    expect([fabric.highLines(), config.read(6, 2) & 8]).toEqual([[], 8]);
    config.update(4, 0, 0x400);
    expect(fabric.highLines()).toEqual([1]);
    fabric.enableMsi('a', 0);
    expect(fabric.highLines()).toEqual([]);
    config.cap(CAP.express).update(8, 0x8000);
    expect([fabric.highLines(), config.read(6, 2) & 8]).toEqual([[], 0]);
  });
});

describe('MSI', () => {
  test('goes through the IOMMU, with the vector in as many bits as were granted', () => {
    const fabric = new TestFabric(['probe a']).enumerate();
    fabric.enableMsi('a', 0x51, 1);
    for (const vector of [0, 1, 2]) fabric.probe('a').pci.sendMessage(vector);
    expect(dataOf(fabric)).toEqual([0x50, 0x51, 0x50]);
    expect(fabric.iommu.seen[0]).toMatchObject({ streamId: 8, address: DOORBELL });
  });

  test('a masked vector is pending until it is unmasked', () => {
    const fabric = new TestFabric(['probe a']).enumerate();
    const msi = fabric.enableMsi('a', 0x40, 2);
    msi.write(0x10, 0xffffffff);
    fabric.probe('a').pci.sendMessage(2);
    expect([msi.read(0x10), msi.read(0x14), dataOf(fabric)]).toEqual([0xf, 4, []]);
    msi.write(0x10, 0xb);
    expect([msi.read(0x14), dataOf(fabric)]).toEqual([0, [0x42]]);
  });

  test('messages that the IOMMU holds arrive later and in order, unless the function is reset', () => {
    const fabric = new TestFabric(['probe a']).enumerate();
    fabric.enableMsi('a', 0x40, 2);
    fabric.iommu.stalls = true;
    for (const vector of [3, 1, 2, 1]) fabric.probe('a').pci.sendMessage(vector);
    expect(dataOf(fabric)).toEqual([]);
    fabric.iommu.resume();
    expect(dataOf(fabric)).toEqual([0x43, 0x41, 0x42]);
    fabric.iommu.stalls = true;
    fabric.probe('a').pci.sendMessage(0);
    fabric.config('a').cap(CAP.express).update(8, 0x8000);
    fabric.iommu.resume();
    expect(dataOf(fabric)).toEqual([]);
  });
});

test('MSI-X has a mask for each vector and for the function, and read-only pending bits', () => {
  const fabric = new TestFabric(['probe a']).enumerate();
  const { memory } = fabric;
  const msix = fabric.config('a').cap(CAP.msix);
  const [entry, pba] = [fabric.bar('a') + MSIX_TABLE + 2 * 16, fabric.bar('a') + MSIX_PBA];
  expect([msix.read(2, 2), msix.read(4), msix.read(8), memory.read(entry + 12, 4)]).toEqual([
    3,
    MSIX_TABLE,
    MSIX_PBA,
    1,
  ]);
  memory.write64(entry, BigInt(DOORBELL));
  memory.write(entry + 8, 4, 0xdeadbeef);
  msix.update(2, 0xc000);
  fabric.probe('a').pci.sendMessage(2);
  memory.write(pba, 4, 0);
  memory.write(entry + 12, 4, 0);
  expect([memory.read64(pba), dataOf(fabric)]).toEqual([4n, []]);
  msix.update(2, 0, 0x4000);
  expect([memory.read64(pba), dataOf(fabric)]).toEqual([0n, [0xdeadbeef]]);
  memory.write(entry + 12, 4, 1);
  fabric.probe('a').pci.sendMessage(2);
  memory.write(entry + 12, 4, 0);
  expect(dataOf(fabric)).toEqual([0xdeadbeef]);
  expect(fabric.probe('a').word).toBe(0);
});

describe('errors', () => {
  function reporting() {
    const fabric = new TestFabric([
      'root-port rp',
      'switch sw bus=rp',
      'switch-port d bus=sw',
      'probe a bus=d',
    ]).enumerate();
    for (const id of ['rp', 'sw', 'd', 'a']) fabric.config(id).cap(CAP.express).update(8, 0xf);
    for (const id of ['rp', 'sw', 'd']) fabric.config(id).update(0x3e, 2);
    fabric.enableMsi('rp', 0x77);
    const root = fabric.config('rp').ext(EXT.aer);
    root.write(0x2c, 7);
    return { fabric, root, aer: fabric.config('a').ext(EXT.aer), express: fabric.config('a').cap(CAP.express) };
  }

  test('reach the root port, which keeps the first source and interrupts once', () => {
    const { fabric, root, aer, express } = reporting();
    fabric.probe('a').pci.reportError('CompleterAbort');
    fabric.probe('a').pci.reportError('MalformedTlp');
    expect([aer.read(4), aer.read(0x18), express.read(0x0a, 2)]).toEqual([0x48000, 15, 6]);
    expect([root.read(0x30), root.read(0x34), dataOf(fabric)]).toEqual([0x6c, 0x03000000, [0x77]]);
    root.write(0x30, 0x7f);
    fabric.probe('a').pci.reportError('BadTlp');
    expect([aer.read(0x10), root.read(0x30), root.read(0x34) & 0xffff, dataOf(fabric)]).toEqual([
      0x40,
      1,
      0x300,
      [0x77],
    ]);
  });

  test('are held back by a mask, and by a bridge without SERR# forwarding', () => {
    const { fabric, root, aer } = reporting();
    const reports: string[] = [];
    fabric.pci.errors.subscribe(({ id, error, severity }) => reports.push(`${id} ${error} ${severity}`));
    aer.write(8, 1 << 15);
    fabric.probe('a').pci.reportError('CompleterAbort');
    fabric.config('sw').update(0x3e, 0, 2);
    fabric.probe('a').pci.reportError('PoisonedTlp');
    expect([aer.read(4), aer.read(0x18), root.read(0x30)]).toEqual([0x9000, 12, 0]);
    expect(reports).toEqual(['a PoisonedTlp nonFatal']);
  });

  test('an unsupported read is advisory, and an unsupported write is an error with its header logged', () => {
    const { fabric, root, aer, express } = reporting();
    const hole = fabric.bar('a') + 0x8000;
    expect(fabric.memory.read(hole, 4)).toBe(0xffffffff);
    expect([express.read(0x0a, 2), aer.read(0x10), aer.read(4), root.read(0x30)]).toEqual([9, 0x2000, 0, 0]);
    expect(fabric.config('d').read(0x1e, 2)).toBe(0x2000);
    fabric.memory.write(hole, 4, 0);
    expect([aer.read(4), aer.read(0x1c), aer.read(0x24), root.read(0x30)]).toEqual([1 << 20, 0x40000001, hole, 0x24]);
  });
});
