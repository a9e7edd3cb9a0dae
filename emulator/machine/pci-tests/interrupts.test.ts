import { describe, expect, test } from 'vitest';
import { Bench, CAP, DOORBELL, EXT, MSIX_PBA, MSIX_TABLE } from './bench.js';

const dataOf = (bench: Bench) => bench.messages.splice(0).map(({ data }) => data);

describe('INTx', () => {
  test('is swizzled at each bridge, and shared', () => {
    const bench = new Bench([
      'probe a addr=3',
      'pci-bridge b addr=1',
      'probe c bus=b addr=2',
      'probe d bus=b addr=3',
    ]).enumerate();
    for (const id of ['a', 'c']) bench.probe(id).pci.setIntx(true);
    expect(bench.highLines()).toEqual([3]);
    bench.probe('a').pci.setIntx(false);
    bench.probe('d').pci.setIntx(true);
    expect(bench.highLines()).toEqual([0, 3]);
  });

  test('stays in the status register while it is disabled, and goes with MSI or a reset', () => {
    const bench = new Bench(['probe a']).enumerate();
    const config = bench.config('a');
    bench.probe('a').pci.setIntx(true);
    config.update(4, 0x400);
    expect([bench.highLines(), config.read(6, 2) & 8]).toEqual([[], 8]);
    config.update(4, 0, 0x400);
    expect(bench.highLines()).toEqual([1]);
    bench.enableMsi('a', 0);
    expect(bench.highLines()).toEqual([]);
    config.cap(CAP.express).update(8, 0x8000);
    expect([bench.highLines(), config.read(6, 2) & 8]).toEqual([[], 0]);
  });
});

describe('MSI', () => {
  test('goes through the IOMMU, with the vector in as many bits as were granted', () => {
    const bench = new Bench(['probe a']).enumerate();
    bench.enableMsi('a', 0x51, 1);
    for (const vector of [0, 1, 2]) bench.probe('a').pci.sendMessage(vector);
    expect(dataOf(bench)).toEqual([0x50, 0x51, 0x50]);
    expect(bench.iommu.seen[0]).toMatchObject({ streamId: 8, address: DOORBELL });
  });

  test('a masked vector is pending until it is unmasked', () => {
    const bench = new Bench(['probe a']).enumerate();
    const msi = bench.enableMsi('a', 0x40, 2);
    msi.write(0x10, 0xffffffff);
    bench.probe('a').pci.sendMessage(2);
    expect([msi.read(0x10), msi.read(0x14), dataOf(bench)]).toEqual([0xf, 4, []]);
    msi.write(0x10, 0xb);
    expect([msi.read(0x14), dataOf(bench)]).toEqual([0, [0x42]]);
  });

  test('messages that the IOMMU holds arrive later and in order, unless the function is reset', () => {
    const bench = new Bench(['probe a']).enumerate();
    bench.enableMsi('a', 0x40, 2);
    bench.iommu.stalls = true;
    for (const vector of [3, 1, 2, 1]) bench.probe('a').pci.sendMessage(vector);
    expect(dataOf(bench)).toEqual([]);
    bench.iommu.resume();
    expect(dataOf(bench)).toEqual([0x43, 0x41, 0x42]);
    bench.iommu.stalls = true;
    bench.probe('a').pci.sendMessage(0);
    bench.config('a').cap(CAP.express).update(8, 0x8000);
    bench.iommu.resume();
    expect(dataOf(bench)).toEqual([]);
  });
});

test('MSI-X has a mask for each vector and for the function, and read-only pending bits', () => {
  const bench = new Bench(['probe a']).enumerate();
  const { memory } = bench;
  const msix = bench.config('a').cap(CAP.msix);
  const [entry, pba] = [bench.bar('a') + MSIX_TABLE + 2 * 16, bench.bar('a') + MSIX_PBA];
  expect([msix.read(2, 2), msix.read(4), msix.read(8), memory.read(entry + 12, 4)]).toEqual([
    3,
    MSIX_TABLE,
    MSIX_PBA,
    1,
  ]);
  memory.write64(entry, BigInt(DOORBELL));
  memory.write(entry + 8, 4, 0xdeadbeef);
  msix.update(2, 0xc000);
  bench.probe('a').pci.sendMessage(2);
  memory.write(pba, 4, 0);
  memory.write(entry + 12, 4, 0);
  expect([memory.read64(pba), dataOf(bench)]).toEqual([4n, []]);
  msix.update(2, 0, 0x4000);
  expect([memory.read64(pba), dataOf(bench)]).toEqual([0n, [0xdeadbeef]]);
  memory.write(entry + 12, 4, 1);
  bench.probe('a').pci.sendMessage(2);
  memory.write(entry + 12, 4, 0);
  expect(dataOf(bench)).toEqual([0xdeadbeef]);
  expect(bench.probe('a').word).toBe(0);
});

describe('errors', () => {
  function reporting() {
    const bench = new Bench(['root-port rp', 'switch sw bus=rp', 'switch-port d bus=sw', 'probe a bus=d']).enumerate();
    for (const id of ['rp', 'sw', 'd', 'a']) bench.config(id).cap(CAP.express).update(8, 0xf);
    for (const id of ['rp', 'sw', 'd']) bench.config(id).update(0x3e, 2);
    bench.enableMsi('rp', 0x77);
    const root = bench.config('rp').ext(EXT.aer);
    root.write(0x2c, 7);
    return { bench, root, aer: bench.config('a').ext(EXT.aer), express: bench.config('a').cap(CAP.express) };
  }

  test('reach the root port, which keeps the first source and interrupts once', () => {
    const { bench, root, aer, express } = reporting();
    bench.probe('a').pci.reportError('CompleterAbort');
    bench.probe('a').pci.reportError('MalformedTlp');
    expect([aer.read(4), aer.read(0x18), express.read(0x0a, 2)]).toEqual([0x48000, 15, 6]);
    expect([root.read(0x30), root.read(0x34), dataOf(bench)]).toEqual([0x6c, 0x03000000, [0x77]]);
    root.write(0x30, 0x7f);
    bench.probe('a').pci.reportError('BadTlp');
    expect([aer.read(0x10), root.read(0x30), root.read(0x34) & 0xffff, dataOf(bench)]).toEqual([
      0x40,
      1,
      0x300,
      [0x77],
    ]);
  });

  test('are held back by a mask, and by a bridge without SERR# forwarding', () => {
    const { bench, root, aer } = reporting();
    const reports: string[] = [];
    bench.pci.errors.subscribe(({ id, error, severity }) => reports.push(`${id} ${error} ${severity}`));
    aer.write(8, 1 << 15);
    bench.probe('a').pci.reportError('CompleterAbort');
    bench.config('sw').update(0x3e, 0, 2);
    bench.probe('a').pci.reportError('PoisonedTlp');
    expect([aer.read(4), aer.read(0x18), root.read(0x30)]).toEqual([0x9000, 12, 0]);
    expect(reports).toEqual(['a PoisonedTlp nonFatal']);
  });

  test('an unsupported read is advisory, and an unsupported write is an error with its header logged', () => {
    const { bench, root, aer, express } = reporting();
    const hole = bench.bar('a') + 0x8000;
    expect(bench.memory.read(hole, 4)).toBe(0xffffffff);
    expect([express.read(0x0a, 2), aer.read(0x10), aer.read(4), root.read(0x30)]).toEqual([9, 0x2000, 0, 0]);
    expect(bench.config('d').read(0x1e, 2)).toBe(0x2000);
    bench.memory.write(hole, 4, 0);
    expect([aer.read(4), aer.read(0x1c), aer.read(0x24), root.read(0x30)]).toEqual([1 << 20, 0x40000001, hole, 0x24]);
  });
});
