import { describe, expect, test } from 'vitest';
import { createMachine } from '../../machine/create.js';
import { Host } from '../host.js';
import type { VfioDevice } from './device.js';

const CONFIG = 7;
const SCRATCH = 0x0c;
const PLATFORM_ENGINE = 'dma-engine,id=p,bus=platform';
/** Two functions of one card, without ACS: one group, and one bus. */
const CARD = ['root-port,id=port', 'edu,id=a,bus=port,addr=0.0', 'edu,id=b,bus=port,addr=0.1'];

function boot(...devices: string[]): Host {
  return new Host(createMachine('smmuv3', { devices, sanitize: 'off' }));
}

function read(device: VfioDevice, region: number, offset: number, size = 4): number {
  const data = Buffer.alloc(size);
  device.read(region, offset, data);
  return data.readUIntLE(0, size);
}

function write(device: VfioDevice, region: number, offset: number, value: number, size = 4): void {
  const data = Buffer.alloc(size);
  data.writeUIntLE(value, 0, size);
  device.write(region, offset, data);
}

/** Offsets by capability ID, with 0x100 added to extended IDs. */
function capabilitiesOf(device: VfioDevice): Map<number, number> {
  const found = new Map<number, number>();
  for (let at = read(device, CONFIG, 0x34, 1); at; at = read(device, CONFIG, at + 1, 1))
    found.set(read(device, CONFIG, at, 1), at);
  for (let at = 0x100; at; at = read(device, CONFIG, at) >>> 20) found.set(0x100 + read(device, CONFIG, at, 2), at);
  return found;
}

const refusal = (code: string, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });

describe('stub drivers', () => {
  test('a device goes back to the driver that it had, through any number of stubs', () => {
    const host = boot('edu,id=a');
    let removals = 0;
    const driver = { name: 'edu', remove: () => removals++ };
    const device = host.device('a');
    device.bindDriver(driver);
    expect(() => host.vfio.open('a', host.openIommufd())).toThrow(refusal('EBUSY', 'bound to edu'));
    expect(() => host.vfio.detach('a', 'xen' as never)).toThrow(refusal('ENOENT', 'xen'));
    expect(() => host.vfio.reattach('a')).toThrow(refusal('EINVAL', 'not detached'));
    host.vfio.detach('a', 'stub');
    expect([device.driver?.name, device.group.owner, removals]).toEqual(['stub', 'none', 1]);
    expect(() => host.vfio.open('a', host.openIommufd())).toThrow(refusal('EBUSY', 'bound to stub'));
    host.vfio.detach('00:01.0', 'vfio');
    host.vfio.reattach('a');
    expect([device.driver, device.group.owner, removals]).toEqual([driver, 'kernel', 1]);
  });

  test('a group has kernel drivers or a user, never both, and the user is asked to let go', () => {
    const host = boot(...CARD);
    const context = host.openIommufd();
    for (const id of ['a', 'b']) host.device(id).bindDriver({ name: 'edu' });
    host.vfio.detach('a');
    expect(() => host.vfio.open('a', context)).toThrow(refusal('EPERM', 'b in group'));
    expect(() => host.vfio.detach('port')).toThrow(refusal('EINVAL', 'bridge'));
    host.vfio.detach('b', 'stub');
    const a = host.vfio.open('a', context);
    let requests = 0;
    a.setHandlers(4, 0, [() => requests++]);
    expect(() => host.vfio.reattach('b')).toThrow(refusal('EBUSY', 'belongs to a user'));
    expect(() => host.vfio.reattach('a')).toThrow(refusal('EBUSY', 'a is open'));
    expect([host.device('b').driver?.name, requests]).toEqual(['stub', 1]);
    a.setHandlers(4, 0, [() => a.close()]);
    host.vfio.reattach('a');
    expect(host.device('a').group.owner).toBe('kernel');
  });

  test.each(['close', 'context', 'unbind', 'unplug', 'surprise'])('after %s, an open device holds nothing', (how) => {
    const host = boot('root-port,id=port');
    const empty = host.usage;
    const device = host.plug('dma-engine,id=e,bus=port');
    const context = host.openIommufd();
    const opened = host.vfio.open('e', context, 77);
    opened.binding.attach(context.createIoas());
    opened.setHandlers(2, 0, [() => undefined]);
    expect([opened.binding.cookie, device.driver?.name]).toEqual([77n, 'vfio']);
    if (how === 'close') opened.close();
    else if (how === 'context') context.close();
    else if (how === 'unbind') device.unbindDriver();
    else host.unplug('e', { surprise: how === 'surprise' });
    expect([opened.isOpen, device.driver, host.usage.vectors]).toEqual([false, undefined, empty.vectors]);
    expect(() => read(opened, 0, 0)).toThrow(refusal(device.present ? 'EBADF' : 'ENODEV'));
    if (device.present) host.unplug('e');
    expect(host.usage.domains).toBe(empty.domains);
  });

  test('a PF with VFs cannot be opened', () => {
    const host = boot('dma-engine,id=pf,numvfs=1');
    expect(() => host.vfio.open('pf', host.openIommufd())).toThrow(refusal('EBUSY', 'virtual functions'));
  });
});

describe('resets', () => {
  test.each(['flr', 'bus', 'firmware'] as const)('by %s, registers are lost and configuration is kept', (method) => {
    const host = boot('root-port,id=port', 'dma-engine,id=e,bus=port');
    const raw = host.vfio.openRaw('e');
    const header = host.vfio.readConfig('e', 0, 64);
    raw.bar().write(SCRATCH, 5);
    host.vfio.reset('e', method);
    expect([raw.bar().read(0), raw.bar().read(SCRATCH), host.vfio.readConfig('e', 0, 64)]).toEqual([
      0x45414d44,
      0,
      header,
    ]);
  });

  test("a reset that would hit another owner's device is refused by name", () => {
    const host = boot(...CARD, 'dma-engine,id=pf,numvfs=2');
    const neighbour = host.vfio.openRaw('b');
    expect(() => host.vfio.reset('a', 'bus')).toThrow(refusal('EBUSY', 'would also hit b'));
    neighbour.close();
    host.vfio.reset('a', 'bus');
    host.vfio.open('pf.vf1', host.openIommufd());
    expect(() => host.vfio.reset('pf')).toThrow(refusal('EBUSY', 'would also hit pf.vf1'));
    expect(() => host.vfio.reset('pf.vf1')).toThrow(refusal('EBUSY', 'belongs to a user'));
    host.vfio.reset('pf.vf0');
  });

  test("a user's reset leaves the card's other function alone", () => {
    const host = boot(...CARD);
    const context = host.openIommufd();
    const [a, b] = ['a', 'b'].map((id) => host.vfio.open(id, context));
    for (const device of [a, b]) write(device, 0, 0x60, 4);
    a.reset();
    expect([read(a, 0, 0x24), read(b, 0, 0x24)]).toEqual([0, 4]);
  });

  test('a platform device resets through the handler of its compatible string, which stays while in use', () => {
    const host = boot(PLATFORM_ENGINE);
    const { platformResets } = host.vfio;
    const context = host.openIommufd();
    const opened = host.vfio.open('p', context);
    write(opened, 0, SCRATCH, 5);
    opened.reset();
    expect(read(opened, 0, SCRATCH)).toBe(0);
    expect(() => platformResets.register('iommulab,dma-engine', () => undefined)).toThrow(refusal('EEXIST'));
    expect(() => platformResets.unregister('iommulab,dma-engine')).toThrow(refusal('EBUSY', 'p uses'));
    opened.close();
    platformResets.unregister('iommulab,dma-engine');

    const held = () => [host.usage, host.device('p').group.owner, host.device('p').driver, context.objects];
    const before = held();
    expect(() => host.vfio.open('p', context)).toThrow(refusal('ENOENT', 'iommulab,dma-engine'));
    platformResets.register('iommulab,dma-engine', () => {
      throw new Error('stuck');
    });
    expect(() => host.vfio.open('p', context)).toThrow('stuck');
    expect(held()).toEqual(before);
    platformResets.unregister('iommulab,dma-engine');
  });
});

describe('configuration space', () => {
  test('an unprivileged reader gets the header only, as a short read', () => {
    const host = boot('dma-engine,id=e', 'edu,id=edu');
    const lengthOf = (id: string, offset: number, privileged = false) =>
      host.vfio.readConfig(id, offset, 8192, { privileged }).length;
    expect([
      lengthOf('e', 0),
      lengthOf('e', 61),
      lengthOf('e', 64),
      lengthOf('e', 1, true),
      lengthOf('edu', 0, true),
    ]).toEqual([64, 3, 0, 4095, 256]);
    expect([...host.vfio.readConfig('edu', 1, 3)]).toEqual([0x12, 0xe8, 0x11]);
  });

  test.each([
    ['pf', 0xd3a01234],
    ['other.vf1', 0xd3a11234],
  ])('the BARs of %s can be sized, zeroed and moved, and the device stays where it is', (id, ids) => {
    const host = boot('dma-engine,id=pf', 'dma-engine,id=other,numvfs=2');
    const device = host.vfio.open(id, host.openIommufd());
    expect([read(device, CONFIG, 0), read(device, CONFIG, 4, 2), device.regionSizes]).toEqual([
      ids,
      2,
      [0x4000, 0, 0, 0, 0, 0, 0, 4096, 0],
    ]);
    const offsets = [0x10, 0x14, 0x18, 0x30];
    for (const [value, expected] of [
      [0xffffffff, [0xffffc004, 0xffffffff, 0, 0]],
      [0, [4, 0, 0, 0]],
      [0x10008000, [0x10008004, 0x10008000, 0, 0]],
    ] as const) {
      for (const offset of offsets) write(device, CONFIG, offset, value);
      expect(offsets.map((offset) => read(device, CONFIG, offset))).toEqual(expected);
      expect(read(device, 0, 0)).toBe(0x45414d44);
    }
    write(device, CONFIG, 4, 0, 2);
    expect(() => read(device, 0, 0)).toThrow(refusal('EIO'));
    expect(() => read(device, CONFIG, 4094)).toThrow(refusal('EINVAL'));
  });

  test('ones written everywhere change only what the owner may change', () => {
    const host = boot('dma-engine,id=e');
    const device = host.vfio.open('e', host.openIommufd());
    const capabilities = capabilitiesOf(device);
    const physical = () => Buffer.from(host.vfio.readConfig('e', 0, 4096, { privileged: true }));
    const before = physical();
    device.write(CONFIG, 0, Buffer.alloc(4096, 0xff));
    const changed = [...physical().entries()].filter(([at, byte]) => byte !== before[at]).map(([at]) => at);
    const [express, msix, aer] = [0x10, 0x11, 0x101].map((id) => capabilities.get(id)!);
    const allowed = (at: number) =>
      [4, 5, 0x0c, express + 8, express + 9, msix + 3].includes(at) || (at > aer && at < aer + 0x18);
    expect(changed).toContain(4);
    expect(changed.filter((at) => !allowed(at))).toEqual([]);
    expect([capabilities.has(0x10f), capabilities.has(0x11b), host.pciDevice('e').virtualFunctions]).toEqual([
      true,
      false,
      [],
    ]);
    device.close();
    expect(read(host.vfio.open('e', host.openIommufd()), CONFIG, 4, 2)).toBe(2);
  });

  test('Function Level Reset and D3 go through the host, which keeps the BARs and the interrupts', () => {
    const host = boot('dma-engine,id=e');
    const context = host.openIommufd();
    const device = host.vfio.open('e', context);
    device.binding.attach(context.createIoas());
    const [pm, express] = [1, 0x10].map((id) => capabilitiesOf(device).get(id)!);
    let interrupts = 0;
    write(device, CONFIG, 4, 6, 2);
    device.setHandlers(2, 0, [() => interrupts++]);
    expect(() => device.setHandlers(0, 0, [() => undefined])).toThrow(refusal('EINVAL', 'msix'));
    write(device, 0, SCRATCH, 5);
    write(device, CONFIG, express + 8, 0x8000, 2);
    expect([read(device, 0, SCRATCH), read(device, CONFIG, express + 8, 2) >> 15]).toEqual([0, 0]);
    write(device, CONFIG, pm + 4, 3, 2);
    expect(device.decodes(0)).toBe(false);
    write(device, CONFIG, pm + 4, 0, 2);
    write(device, 0, 0x100, 0x101);
    write(device, 0, 0x140, 1);
    host.wait('the interrupt', () => interrupts === 1);
  });

  test('Interrupt Disable holds INTx back, and a neighbour on the same line is not heard', () => {
    const host = boot('edu,id=a,addr=1.0', 'edu,id=b,addr=5.0');
    const [a, b] = ['a', 'b'].map((id) => host.vfio.open(id, host.openIommufd()));
    const fired: string[] = [];
    for (const each of [a, b]) each.setHandlers(0, 0, [() => fired.push(each.device.id)]);
    write(a, CONFIG, 4, 0x402, 2);
    for (const each of [a, b]) write(each, 0, 0x60, 1);
    host.run();
    expect([fired, read(a, CONFIG, 6, 2) & 8]).toEqual([['b'], 8]);
    write(a, CONFIG, 4, 2, 2);
    host.run();
    expect(fired).toEqual(['b', 'a']);
  });
});

test.each(['dma-engine,id=p', PLATFORM_ENGINE])(
  'raw access to %s drives DMA and interrupts, and frees both',
  (spec) => {
    const host = boot(spec);
    const raw = host.vfio.openRaw('p');
    expect(() => host.vfio.openRaw('p')).toThrow(refusal('EBUSY'));
    expect(() => host.vfio.open('p', host.openIommufd())).toThrow(refusal('EBUSY', 'raw'));
    if (raw.device.isPci) expect(raw.config.read(2, 2)).toBe(0xd3a0);
    else expect(() => raw.config).toThrow(refusal('ENOTTY'));
    const [bar, buffer, vectors] = [raw.bar(0), raw.allocateDma(4096), host.usage.vectors];
    let done = false;
    raw.requestInterrupts({}, () => (done = true));
    bar.write(0x100, 0x103);
    bar.write64(0x110, buffer.iova);
    bar.write(0x118, 4);
    bar.write(0x11c, 0x5a, 1);
    bar.write(0x140, 1);
    raw.wait('the fill', () => done);
    expect(buffer.bytes[0]).toBe(0x5a);
    expect(() => bar.read(bar.size)).toThrow(refusal('EINVAL'));
    raw.close();
    expect(() => bar.read(0)).toThrow(refusal('EBADF'));
    const { defaultDomain, owner } = raw.device.group;
    expect([host.usage.vectors, owner, defaultDomain !== 'identity' && defaultDomain.translate(buffer.iova)]).toEqual([
      vectors,
      'none',
      undefined,
    ]);
  },
);
