import { describe, expect, test } from 'vitest';
import { createMachine } from '../machine/create.js';
import { Host } from './host.js';

const UNIT = 0x8400_0000;

/** A host in legacy mode, and the context entry of its test device. */
function boot(properties = {}) {
  const machine = createMachine('vtd', { devices: ['dma-engine'], set: properties });
  const host = new Host(machine, { driver: { scalable: false } });
  const domain = host.attachNewDomain(host.testDevice().id);
  const { memory } = machine;
  const sid = host.pciDevice(host.testDevice().id).pci.requesterId;
  const root = Number(memory.read64(UNIT + 0x20));
  const entry = Number(memory.read64(root + 16 * (sid >> 8))) - 1 + 16 * (sid & 0xff);
  const rules = (): string[] => machine.sanitizer.findings.map(({ rule }) => rule);
  return { host, memory, domain, entry, rules, words: [memory.read64(entry), memory.read64(entry + 8)] };
}

describe("the host stack's stores", () => {
  test('are judged one by one', () => {
    const { host, entry, rules } = boot();
    host.store(entry, 0);
    expect(rules()).toEqual([]);
    host.store(entry + 8, 0);
    expect(rules()).toEqual(['unsafe-update']);
  });

  test('can be of 16 bytes', () => {
    const { host, memory, entry, rules, words } = boot();
    host.store(entry, (words[0] ^ 0x1000n) | ((words[1] + 0x100n) << 64n), 16);
    expect([memory.read64(entry), memory.read64(entry + 8)]).toEqual([words[0] ^ 0x1000n, words[1] + 0x100n]);
    expect(rules()).toEqual([]);
  });

  test('must be aligned, fit and reach RAM', () => {
    const { host, entry } = boot();
    expect(() => host.store(entry + 8, 0, 16)).toThrow(/multiple of its size/);
    expect(() => host.store(entry, 256, 1)).toThrow(/does not fit/);
    expect(() => host.store(entry, -1n)).toThrow(/does not fit/);
    expect(() => host.store(2 ** 47, 0)).toThrow(/no RAM/);
  });

  test('are no longer seen once the budget is spent', () => {
    const { host, domain, entry, rules } = boot();
    const { physical } = host.allocate(4096);
    for (let turn = 0; turn < 1000; turn++) domain.unmap(domain.map({ iova: 2 ** 32, physical, size: 4096 }));
    host.store(entry, 0);
    host.store(entry + 8, 0);
    expect([host.machine.cpu.sees.stores, rules()]).toEqual([false, []]);
  });

  test('owe no clean', () => {
    const { host, domain, rules } = boot({ 'vtd0.coherent': false });
    domain.map({ size: 4096 });
    host.checkpoint();
    expect(rules()).toEqual([]);
  });
});

describe('a write that goes round the host stack', () => {
  test('is not judged, and the rules come back afterwards', () => {
    const { host, memory, entry, rules } = boot();
    memory.writeBytes(entry, new Uint8Array(16));
    host.attachNewDomain(host.testDevice().id);
    expect(rules()).toEqual([]);
    host.store(entry, 0);
    host.store(entry + 8, 0);
    expect(rules()).toEqual(['unsafe-update']);
  });

  test('may link out a table whose memory is then used again', () => {
    const { host, memory, entry, rules } = boot();
    const root = Number(memory.read64(UNIT + 0x20));
    const table = host.allocate(4096);
    table.bytes.set(memory.readBytes(entry, 16));
    host.store(root + 16 * 200, table.physical + 1);
    memory.write64(root + 16 * 200, 0n);
    table.free();
    expect(host.allocate(4096).physical).toBe(table.physical);
    expect(rules()).toEqual([]);
  });
});
