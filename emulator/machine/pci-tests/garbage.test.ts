import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Bench, DOORBELL, ECAM, RAM, WINDOW } from './bench.js';

const DEVICES = [
  ...['root-port rp', 'switch sw bus=rp', 'switch-port d0 bus=sw', 'switch-port d1 bus=sw', 'probe pf bus=d0 vfs=12'],
  ...[
    'pci-bridge pb bus=d1',
    'probe old bus=pb',
    'edu edu bus=pb',
    'probe m0 addr=4 acs=true vfs=2',
    'probe m1 addr=4.1',
  ],
  ...['iommu-testdev td addr=5', 'root-port slot', 'dma-engine card bus=slot'],
];
const PROBES = ['pf', 'old', 'm0', 'm1'];
const RIDS = [
  0x08, 0x10, 0x20, 0x21, 0x22, 0x28, 0x100, 0x200, 0x208, 0x300, 0x301, 0x309, 0x400, 0x500, 0x508, 0x600, 0x601,
];

const address = fc.oneof(
  fc
    .tuple(fc.nat(15), fc.constantFrom(0, 4, 0x14, 0x98, 0x140, 0x2000, 0x200c, 0x3ffe))
    .map(([n, at]) => WINDOW + n * 2 ** 20 + at),
  fc.tuple(fc.constantFrom(...RIDS), fc.nat(0x7f)).map(([rid, at]) => ECAM + rid * 4096 + at),
  fc.constantFrom(RAM, DOORBELL, 0),
);
const value = fc.oneof(
  fc.constantFrom(0, 1, 3, 6, 9, 0x40, 0x8000, 0xffffffff, 0x20f02000, 0xff0100, 0x010101),
  address,
  fc.nat(2 ** 32 - 1),
);
const size = fc.constantFrom(1, 2, 4);

const step = fc.oneof(
  {
    weight: 8,
    arbitrary: fc.tuple(fc.constantFrom(...RIDS), fc.nat(0xef), value, size).map(
      ([rid, word, data, bytes]) =>
        (bench: Bench) =>
          bench.config(rid).write(2 * word, data, bytes),
    ),
  },
  fc.tuple(address, value, size).map(
    ([at, data, bytes]) =>
      (bench: Bench) =>
        bench.memory.write(at, bytes, data),
  ),
  fc.tuple(address, fc.nat(40)).map(
    ([at, length]) =>
      (bench: Bench) => (bench.memory.read64(at), bench.memory.readBytes(at, length)),
  ),
  fc.tuple(fc.constantFrom(...PROBES), address, value).map(
    ([id, at, data]) =>
      (bench: Bench) =>
        bench.probe(id).send(at, data),
  ),
  fc.tuple(fc.constantFrom(...PROBES), fc.nat(5)).map(([id, vector]) => (bench: Bench) => {
    const { pci, resets } = bench.probe(id);
    if (resets.includes('removal')) return;
    pci.setIntx(vector % 2 === 0);
    pci.sendMessage(vector);
    pci.reportError(vector < 3 ? 'BadTlp' : 'PoisonedTlp');
  }),
  fc.boolean().map((stalls) => (bench: Bench) => (stalls ? (bench.iommu.stalls = true) : bench.iommu.resume())),
  fc
    .boolean()
    .map(
      (surprise) => (bench: Bench) =>
        bench.pci.root.functions.has('card')
          ? bench.pci.unplug('card', surprise)
          : bench.add('plug', 'dma-engine card bus=slot'),
    ),
);

test('no writes, DMA or hot-plug throw or hang, and a power cycle restores every register', () => {
  const dump = (bench: Bench) =>
    RIDS.slice(0, 15).map((rid) => Buffer.from(bench.memory.readBytes(ECAM + rid * 4096, 0x200)).toString('hex'));
  const powerCycled = (bench: Bench) => {
    bench.iommu.stalls = false;
    bench.pci.root.bus.reset('power');
    expect(bench.highLines()).toEqual([]);
    // Whether the hot-plug slot is occupied depends on the run.
    return dump(bench.enumerate()).filter((_, index) => RIDS[index] !== 0x10);
  };
  const pristine = powerCycled(new Bench(DEVICES));
  fc.assert(
    fc.property(fc.array(step, { minLength: 150, maxLength: 300 }), (steps) => {
      const bench = new Bench(DEVICES).enumerate();
      bench.enableVfs('pf', 12);
      for (const run of steps) run(bench);
      bench.board.clock.advance(1e9);
      expect(powerCycled(bench)).toEqual(pristine);
    }),
    { seed: 1, numRuns: 40, endOnFailure: true },
  );
});

test('a function whose MSI resets it, or that triggers itself by DMA, comes to rest', () => {
  const bench = new Bench(['probe a', 'iommu-testdev td']).enumerate();
  const express = bench.config('a').capabilities().get(0x10)!;
  bench.enableMsi('a', 0x8000).write(4, ECAM + 0x8000 + express + 8);
  bench.probe('a').pci.sendMessage();
  const td = bench.bar('td');
  for (const [offset, data] of [
    [0x04, td],
    [0x0c, 0x24],
    [0x1c, td],
    [0x14, 1],
  ])
    bench.memory.write(td + offset, 4, data);
  bench.memory.read(td, 4);
  bench.board.clock.runDue();
  expect([bench.probe('a').resets, bench.memory.read(td + 0x10, 4)]).toEqual([['function'], 0xdead0004]);
  expect(bench.board.clock.nextDeadline).toBe(Infinity);
});
