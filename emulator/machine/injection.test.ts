import { createMachine, Host } from 'iommulab';
import { expect, it } from 'vitest';
import { Injector } from '../../iommu/common/injector.js';

function strikesOf(seed, plan) {
  const injector = new Injector(seed);
  injector.arm({ kind: 'walk-abort', target: 'a', after: 0, oneIn: 1, count: 1, delay: 0, ...plan });
  expect(injector.strikes('walk-abort', 'b')).toBeUndefined();
  return Array.from({ length: 100 }, (_, chance) => chance).filter(() => injector.strikes('walk-abort', 'a'));
}

it('strikes as planned, and at random only by the seed', () => {
  expect(strikesOf(0, { after: 3, count: 2 })).toEqual([3, 4]);
  const random = { oneIn: 4, count: 100 };
  expect(strikesOf(1, random)).toEqual(strikesOf(1, random));
  expect(strikesOf(1, random)).not.toEqual(strikesOf(2, random));
});

it('pulls a device out in the middle of its work', async () => {
  const machine = createMachine('smmuv3', { devices: ['root-port,id=port', 'dma-engine,id=card,bus=port'] });
  const host = new Host(machine);
  const device = host.testDevice();
  const memory = host.attachNewDomain(device).map({ size: 4 << 20, access: 'rw' });
  machine.inject('device-removal,target=card,after=1');
  await expect(device.fill(memory.iova, 0xab, 4 << 20)).rejects.toThrow();
  expect([memory.bytes[0], memory.bytes.at(-1), machine.describe().devices.length]).toEqual([0xab, 0, 1]);
});

it.each([
  ['device-removal', 'needs target=ID'],
  ['device-removal,target=edu0', 'edu0 is not in a hot-plug slot'],
  ['walk-abort,target=edu0', 'there is no IOMMU "edu0"'],
  ['fire', 'expected one of command-error'],
])('refuses --inject %s', (fault, message) => {
  expect(() => createMachine('smmuv3', { inject: [fault] })).toThrow(message);
});
