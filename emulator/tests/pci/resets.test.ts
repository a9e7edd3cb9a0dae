import { describe, expect, test } from 'vitest';
import { TestFabric, CAP, ECAM, EXT, RAM } from './testing/fabric.js';

const ONES = 0xffffffff;
const pair = () => new TestFabric(['root-port rp', 'probe a bus=rp', 'probe b bus=rp addr=0.1']).enumerate();

const RESETS = {
  function: (fabric: TestFabric) => fabric.config('a').cap(CAP.express).update(8, 0x8000),
  d3hot: (fabric: TestFabric) => [3, 0].forEach((state) => fabric.config('a').cap(CAP.pm).write(4, state)),
  bus: (fabric: TestFabric) => [0x40, 0].forEach((control) => fabric.config('rp').write(0x3e, control, 2)),
  power: (fabric: TestFabric) =>
    [0x400, 0].forEach((control) => fabric.config('rp').cap(CAP.express).write(0x18, control, 2)),
};

describe('resets', () => {
  test.each([
    ['function', { payload: 0x20, clock: 0x40, sticky: 1 << 15, sibling: [] }],
    ['d3hot', { payload: 0, clock: 0, sticky: 1 << 15, sibling: [] }],
    ['bus', { payload: 0, clock: 0, sticky: 1 << 15, sibling: ['bus'] }],
    ['power', { payload: 0, clock: 0, sticky: 0, sibling: ['power'] }],
  ] as const)('a %s reset clears what it should, and cancels DMA', (kind, kept) => {
    const fabric = pair();
    const config = fabric.config('a');
    const express = config.cap(CAP.express);
    const windows = fabric.config('rp').read(0x20);
    express.update(8, 0x2f);
    express.update(0x10, 0x40);
    config.ext(EXT.ats).update(6, 0x8000);
    fabric.enableMsi('a', 1);
    fabric.probe('a').pci.reportError('CompleterAbort');
    fabric.iommu.stalls = true;
    expect(fabric.probe('a').send(RAM)).toBe('pending');

    RESETS[kind](fabric);
    expect([config.read(4, 2), config.read(0x10), config.cap(CAP.msi).read(4), config.ext(EXT.ats).read(6, 2)]).toEqual(
      [0, 0, 0, 0],
    );
    expect({
      payload: express.read(8, 2) & 0xef,
      clock: express.read(0x10, 2),
      sticky: config.ext(EXT.aer).read(4),
      sibling: fabric.probe('b').resets,
    }).toEqual(kept);
    expect([fabric.probe('a').resets, fabric.config('rp').read(0x20)]).toEqual([[kind], windows]);
    config.update(4, 6);
    fabric.iommu.resume();
    expect([fabric.memory.read(RAM, 4), fabric.probe('a').events]).toEqual([0, ['flush']]);
  });

  test('a bus reset goes through a switch, whose devices are out of reach while it lasts', () => {
    const fabric = new TestFabric([
      'root-port rp',
      'switch sw bus=rp',
      'switch-port d bus=sw',
      'probe a bus=d',
    ]).enumerate();
    fabric.config('rp').write(0x3e, 0x40, 2);
    expect([fabric.config('sw').read(0), fabric.config('rp').cap(CAP.express).read(0x12, 2) & 0x2000]).toEqual([
      ONES,
      0,
    ]);
    fabric.config('rp').write(0x3e, 0, 2);
    expect([fabric.config('sw').read(0x18), fabric.probe('a').resets]).toEqual([0, ['bus']]);
    fabric.enumerate();
    expect(fabric.config('d').cap(CAP.express).read(0x1a, 2)).toBe(0x40);
  });

  test('in D3hot a function has only configuration space, and it has no D1', () => {
    const fabric = pair();
    const pm = fabric.config('a').cap(CAP.pm);
    pm.write(4, 1);
    expect(pm.read(4)).toBe(0);
    pm.write(4, 3);
    expect([fabric.memory.read(fabric.bar('a'), 4), fabric.probe('a').send(RAM)]).toEqual([ONES, 'bus-master']);
  });

  test('Transactions Pending shows a read that waits', () => {
    const fabric = pair();
    fabric.iommu.stalls = true;
    fabric.probe('a').channel.read(RAM >>> 12, 0, new Uint8Array(4));
    expect(fabric.config('a').cap(CAP.express).read(0x0a, 2)).toBe(0x20);
    fabric.iommu.resume();
    expect(fabric.config('a').cap(CAP.express).read(0x0a, 2)).toBe(0);
  });
});

describe('hot-plug', () => {
  const [BUTTON, PRESENCE_CHANGED, COMPLETED, PRESENT, LINK_CHANGED] = [1, 8, 0x10, 0x40, 0x100];
  const [ENABLES, POWER_OFF] = [0x1029, 0x400];

  function slotOf(devices: string[]) {
    const fabric = new TestFabric(['root-port rp', ...devices]).enumerate();
    const express = fabric.config('rp').cap(CAP.express);
    const take = () => {
      const status = express.read(0x1a, 2);
      express.write(0x1a, status, 2);
      return status;
    };
    expect(take()).toBe(devices.length > 0 ? PRESENT : 0);
    express.write(0x18, ENABLES, 2);
    expect(take() & COMPLETED).toBe(COMPLETED);
    return { fabric, express, take };
  }

  test('a card in a powered slot raises its link and interrupts, once function 0 is there', () => {
    const { fabric, take } = slotOf([]);
    fabric.add('plug', 'probe b addr=0.1');
    expect([fabric.highLines(), fabric.config(0x101).read(0)]).toEqual([[], ONES]);
    fabric.add('plug', 'probe a');
    expect(fabric.highLines()).toEqual([1]);
    expect(take()).toBe(PRESENT | PRESENCE_CHANGED | LINK_CHANGED);
    expect([fabric.highLines(), fabric.config(0x100).read(0x0e, 1)]).toEqual([[], 0x80]);
  });

  test('the button is pressed for a card in a slot without power, once its indicator is off', () => {
    const { fabric, express, take } = slotOf([]);
    express.write(0x18, ENABLES | POWER_OFF | 0x200, 2);
    take();
    fabric.enableMsi('rp', 9);
    fabric.add('plug', 'probe a bus=rp');
    fabric.board.clock.advance(1e9);
    expect([take(), fabric.messages.length, fabric.config('a').read(0)]).toEqual([PRESENT | PRESENCE_CHANGED, 1, ONES]);
    express.write(0x18, ENABLES | POWER_OFF | 0x300, 2);
    fabric.board.clock.advance(1e9);
    expect([take(), fabric.messages.length]).toEqual([PRESENT | BUTTON | COMPLETED, 2]);
    express.write(0x18, ENABLES, 2);
    expect([take(), fabric.config('a').read(0, 2)]).toEqual([PRESENT | LINK_CHANGED | COMPLETED, 0xabcd]);
  });

  test('it is not pressed when software finds the card by itself', () => {
    const { fabric, express, take } = slotOf([]);
    express.write(0x18, ENABLES | POWER_OFF | 0x300, 2);
    fabric.add('plug', 'probe a bus=rp');
    express.write(0x18, ENABLES | 0x100, 2);
    fabric.board.clock.advance(1e9);
    expect(take() & BUTTON).toBe(0);
  });

  test('a port in D3hot asks by PME to be woken, and then interrupts', () => {
    const { fabric, express } = slotOf([]);
    const pm = fabric.config('rp').cap(CAP.pm);
    fabric.enableMsi('rp', 9);
    express.write(0x1c, 8, 2);
    pm.write(4, 0x103);
    fabric.add('plug', 'probe a');
    fabric.board.clock.runDue();
    expect([pm.read(4), express.read(0x20), fabric.messages.length]).toEqual([0x810b, 0x10008, 1]);
    express.write(0x20, 0x10000);
    pm.write(4, 0x8000);
    fabric.board.clock.advance(1e9);
    expect([express.read(0x20) >>> 16, fabric.messages.length]).toEqual([0, 2]);
  });

  test('an orderly removal waits until software cuts the power', () => {
    const { fabric, express, take } = slotOf(['probe a bus=rp']);
    fabric.pci.unplug('a', false);
    expect([take(), fabric.probe('a').send(RAM)]).toEqual([PRESENT | BUTTON, 'done']);
    express.write(0x18, ENABLES | POWER_OFF, 2);
    expect([take(), fabric.probe('a').resets]).toEqual([PRESENCE_CHANGED | LINK_CHANGED | COMPLETED, ['removal']]);
    expect(() => fabric.pci.function('a')).toThrow('there is no PCI function "a"');
  });

  test('a surprise removal takes a switch and all behind it, in mid-DMA and with INTx high', () => {
    const { fabric, take } = slotOf(['switch sw bus=rp', 'switch-port d bus=sw', 'probe a bus=d vfs=2']);
    const bar = fabric.bar('a');
    const removed: string[] = [];
    fabric.pci.root.removals.subscribe(({ id }) => removed.push(id));
    fabric.enableVfs('a', 2);
    fabric.probe('a').pci.setIntx(true);
    fabric.iommu.stalls = true;
    fabric.probe('a.vf1').send(RAM);
    fabric.pci.unplug('sw', true);
    fabric.iommu.resume();
    expect([take(), fabric.highLines(), removed]).toEqual([PRESENCE_CHANGED | LINK_CHANGED, [], ['a', 'd', 'sw']]);
    expect([fabric.memory.read(bar, 4), fabric.memory.read(RAM, 4), fabric.probe('a.vf1').resets]).toEqual([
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
    expect(() => new TestFabric(devices).add('plug', plugged)).toThrow(message);
  });

  test('a device on the root bus cannot be unplugged', () => {
    expect(() => new TestFabric(['probe a']).pci.unplug('a', true)).toThrow('a is not in a hot-plug slot');
  });
});

test('a function whose MSI resets it, or that triggers itself by DMA, comes to rest', () => {
  const fabric = new TestFabric(['probe a', 'iommu-testdev td']).enumerate();
  const express = fabric.config('a').capabilities().get(0x10)!;
  fabric.enableMsi('a', 0x8000).write(4, ECAM + 0x8000 + express + 8);
  fabric.probe('a').pci.sendMessage();
  const td = fabric.bar('td');
  for (const [offset, data] of [
    [0x04, td],
    [0x0c, 0x24],
    [0x1c, td],
    [0x14, 1],
  ])
    fabric.memory.write(td + offset, 4, data);
  fabric.memory.read(td, 4);
  fabric.board.clock.runDue();
  expect([fabric.probe('a').resets, fabric.memory.read(td + 0x10, 4)]).toEqual([['function'], 0xdead0004]);
  expect(fabric.board.clock.nextDeadline).toBe(Infinity);
});
