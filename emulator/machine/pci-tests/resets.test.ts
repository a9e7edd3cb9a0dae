import { describe, expect, test } from 'vitest';
import { Bench, CAP, EXT, RAM } from './bench.js';

const ONES = 0xffffffff;
const pair = () => new Bench(['root-port rp', 'probe a bus=rp', 'probe b bus=rp addr=0.1']).enumerate();

const RESETS = {
  function: (bench: Bench) => bench.config('a').cap(CAP.express).update(8, 0x8000),
  d3hot: (bench: Bench) => [3, 0].forEach((state) => bench.config('a').cap(CAP.pm).write(4, state)),
  bus: (bench: Bench) => [0x40, 0].forEach((control) => bench.config('rp').write(0x3e, control, 2)),
  power: (bench: Bench) => [0x400, 0].forEach((control) => bench.config('rp').cap(CAP.express).write(0x18, control, 2)),
};

describe('resets', () => {
  test.each([
    ['function', { payload: 0x20, clock: 0x40, sticky: 1 << 15, sibling: [] }],
    ['d3hot', { payload: 0, clock: 0, sticky: 1 << 15, sibling: [] }],
    ['bus', { payload: 0, clock: 0, sticky: 1 << 15, sibling: ['bus'] }],
    ['power', { payload: 0, clock: 0, sticky: 0, sibling: ['power'] }],
  ] as const)('a %s reset clears what it should, and cancels DMA', (kind, kept) => {
    const bench = pair();
    const config = bench.config('a');
    const express = config.cap(CAP.express);
    const windows = bench.config('rp').read(0x20);
    express.update(8, 0x2f);
    express.update(0x10, 0x40);
    config.ext(EXT.ats).update(6, 0x8000);
    bench.enableMsi('a', 1);
    bench.probe('a').pci.reportError('CompleterAbort');
    bench.iommu.stalls = true;
    expect(bench.probe('a').send(RAM)).toBe('pending');

    RESETS[kind](bench);
    expect([config.read(4, 2), config.read(0x10), config.cap(CAP.msi).read(4), config.ext(EXT.ats).read(6, 2)]).toEqual(
      [0, 0, 0, 0],
    );
    expect({
      payload: express.read(8, 2) & 0xef,
      clock: express.read(0x10, 2),
      sticky: config.ext(EXT.aer).read(4),
      sibling: bench.probe('b').resets,
    }).toEqual(kept);
    expect([bench.probe('a').resets, bench.config('rp').read(0x20)]).toEqual([[kind], windows]);
    config.update(4, 6);
    bench.iommu.resume();
    expect([bench.memory.read(RAM, 4), bench.probe('a').events]).toEqual([0, ['flush']]);
  });

  test('a bus reset goes through a switch, whose devices are out of reach while it lasts', () => {
    const bench = new Bench(['root-port rp', 'switch sw bus=rp', 'switch-port d bus=sw', 'probe a bus=d']).enumerate();
    bench.config('rp').write(0x3e, 0x40, 2);
    expect([bench.config('sw').read(0), bench.config('rp').cap(CAP.express).read(0x12, 2) & 0x2000]).toEqual([ONES, 0]);
    bench.config('rp').write(0x3e, 0, 2);
    expect([bench.config('sw').read(0x18), bench.probe('a').resets]).toEqual([0, ['bus']]);
    bench.enumerate();
    expect(bench.config('d').cap(CAP.express).read(0x1a, 2)).toBe(0x40);
  });

  test('in D3hot a function has only configuration space, and it has no D1', () => {
    const bench = pair();
    const pm = bench.config('a').cap(CAP.pm);
    pm.write(4, 1);
    expect(pm.read(4)).toBe(0);
    pm.write(4, 3);
    expect([bench.memory.read(bench.bar('a'), 4), bench.probe('a').send(RAM)]).toEqual([ONES, 'bus-master']);
  });

  test('Transactions Pending shows a read that waits', () => {
    const bench = pair();
    bench.iommu.stalls = true;
    bench.probe('a').channel.read(RAM >>> 12, 0, new Uint8Array(4));
    expect(bench.config('a').cap(CAP.express).read(0x0a, 2)).toBe(0x20);
    bench.iommu.resume();
    expect(bench.config('a').cap(CAP.express).read(0x0a, 2)).toBe(0);
  });
});

describe('hot-plug', () => {
  const [BUTTON, PRESENCE_CHANGED, COMPLETED, PRESENT, LINK_CHANGED] = [1, 8, 0x10, 0x40, 0x100];
  const [ENABLES, POWER_OFF] = [0x1029, 0x400];

  function slotOf(devices: string[]) {
    const bench = new Bench(['root-port rp', ...devices]).enumerate();
    const express = bench.config('rp').cap(CAP.express);
    const take = () => {
      const status = express.read(0x1a, 2);
      express.write(0x1a, status, 2);
      return status;
    };
    expect(take()).toBe(devices.length > 0 ? PRESENT : 0);
    express.write(0x18, ENABLES, 2);
    expect(take() & COMPLETED).toBe(COMPLETED);
    return { bench, express, take };
  }

  test('a card in a powered slot raises its link and interrupts, once function 0 is there', () => {
    const { bench, take } = slotOf([]);
    bench.add('plug', 'probe b addr=0.1');
    expect([bench.highLines(), bench.config(0x101).read(0)]).toEqual([[], ONES]);
    bench.add('plug', 'probe a');
    expect(bench.highLines()).toEqual([1]);
    expect(take()).toBe(PRESENT | PRESENCE_CHANGED | LINK_CHANGED);
    expect([bench.highLines(), bench.config(0x100).read(0x0e, 1)]).toEqual([[], 0x80]);
  });

  test('the button is pressed for a card in a slot without power, once its indicator is off', () => {
    const { bench, express, take } = slotOf([]);
    express.write(0x18, ENABLES | POWER_OFF | 0x200, 2);
    take();
    bench.enableMsi('rp', 9);
    bench.add('plug', 'probe a bus=rp');
    bench.board.clock.advance(1e9);
    expect([take(), bench.messages.length, bench.config('a').read(0)]).toEqual([PRESENT | PRESENCE_CHANGED, 1, ONES]);
    express.write(0x18, ENABLES | POWER_OFF | 0x300, 2);
    bench.board.clock.advance(1e9);
    expect([take(), bench.messages.length]).toEqual([PRESENT | BUTTON | COMPLETED, 2]);
    express.write(0x18, ENABLES, 2);
    expect([take(), bench.config('a').read(0, 2)]).toEqual([PRESENT | LINK_CHANGED | COMPLETED, 0xabcd]);
  });

  test('it is not pressed when software finds the card by itself', () => {
    const { bench, express, take } = slotOf([]);
    express.write(0x18, ENABLES | POWER_OFF | 0x300, 2);
    bench.add('plug', 'probe a bus=rp');
    express.write(0x18, ENABLES | 0x100, 2);
    bench.board.clock.advance(1e9);
    expect(take() & BUTTON).toBe(0);
  });

  test('a port in D3hot asks by PME to be woken, and then interrupts', () => {
    const { bench, express } = slotOf([]);
    const pm = bench.config('rp').cap(CAP.pm);
    bench.enableMsi('rp', 9);
    express.write(0x1c, 8, 2);
    pm.write(4, 0x103);
    bench.add('plug', 'probe a');
    bench.board.clock.runDue();
    expect([pm.read(4), express.read(0x20), bench.messages.length]).toEqual([0x810b, 0x10008, 1]);
    express.write(0x20, 0x10000);
    pm.write(4, 0x8000);
    bench.board.clock.advance(1e9);
    expect([express.read(0x20) >>> 16, bench.messages.length]).toEqual([0, 2]);
  });

  test('an orderly removal waits until software cuts the power', () => {
    const { bench, express, take } = slotOf(['probe a bus=rp']);
    bench.pci.unplug('a', false);
    expect([take(), bench.probe('a').send(RAM)]).toEqual([PRESENT | BUTTON, 'done']);
    express.write(0x18, ENABLES | POWER_OFF, 2);
    expect([take(), bench.probe('a').resets]).toEqual([PRESENCE_CHANGED | LINK_CHANGED | COMPLETED, ['removal']]);
    expect(() => bench.pci.function('a')).toThrow('there is no PCI function "a"');
  });

  test('a surprise removal takes a switch and all behind it, in mid-DMA and with INTx high', () => {
    const { bench, take } = slotOf(['switch sw bus=rp', 'switch-port d bus=sw', 'probe a bus=d vfs=2']);
    const bar = bench.bar('a');
    const removed: string[] = [];
    bench.pci.root.removals.subscribe(({ id }) => removed.push(id));
    bench.enableVfs('a', 2);
    bench.probe('a').pci.setIntx(true);
    bench.iommu.stalls = true;
    bench.probe('a.vf1').send(RAM);
    bench.pci.unplug('sw', true);
    bench.iommu.resume();
    expect([take(), bench.highLines(), removed]).toEqual([PRESENCE_CHANGED | LINK_CHANGED, [], ['a', 'd', 'sw']]);
    expect([bench.memory.read(bar, 4), bench.memory.read(RAM, 4), bench.probe('a.vf1').resets]).toEqual([
      ONES,
      0,
      ['removal'],
    ]);
  });

  test.each([
    [['root-port rp hotplug=false'], 'probe a bus=rp', 'rp has no hot-plug slot'],
    [['root-port rp', 'probe b bus=rp'], 'probe a bus=rp', 'the slot of rp is in use: b is there'],
    [[], 'probe a', 'there is no empty hot-plug slot'],
    [['root-port rp'], 'switch sw bus=rp', 'a bridge cannot be hot-plugged'],
  ])('with %j, plugging %s is refused', (devices, plugged, message) => {
    expect(() => new Bench(devices).add('plug', plugged)).toThrow(message);
  });

  test('a device on the root bus cannot be unplugged', () => {
    expect(() => new Bench(['probe a']).pci.unplug('a', true)).toThrow('a is not in a hot-plug slot');
  });
});
