/** `edu` and `iommu-testdev`, by the offsets and values that drivers for QEMU's devices use. */
import { describe, expect, test } from 'vitest';
import { replaceReadBack } from '../../../devices/endpoints/iommu-testdev/iommu-testdev.js';
import { createMachine } from '../../machine/create.js';
import { TestFabric, RAM } from './testing/fabric.js';

function open(device: string) {
  const fabric = new TestFabric([device]).enumerate();
  const base = fabric.bar('dev');
  const read = (offset: number, size = 4) => fabric.memory.read(base + offset, size);
  const write = (offset: number, value: number) => (
    fabric.memory.write(base + offset, 4, value),
    fabric.board.clock.runDue()
  );
  return { fabric, base, read, write };
}

describe('edu', () => {
  test('has its identity, liveness check and factorial', () => {
    const { fabric, read, write } = open('edu dev');
    expect([0, 8, 0x3c].map((offset) => fabric.config('dev').read(offset))).toEqual([0x11e81234, 0x00ff0010, 0x100]);
    write(4, 0x12345678);
    expect([read(0), read(4), read(0x0c), read(0x84), read(0, 2)]).toEqual([
      0x010000ed, 0xedcba987, 0xffffffff, 0xffffffff, 0xffff,
    ]);
    expect([0, 13, 33, 0xffffffff].map((n) => (write(8, n), read(8)))).toEqual([1, 1932053504, 0x80000000, 0]);
    write(0x20, 0xff);
    write(8, 3);
    expect([read(0x20), read(0x24), fabric.highLines()]).toEqual([0x80, 1, [1]]);
    write(0x64, 1);
    expect(fabric.highLines()).toEqual([]);
  });

  test('copies after 100 ms, within its mask, and interrupts even when it is refused', () => {
    const { fabric, base, read, write } = open('edu dev dma_mask=0x7fffffff');
    const transfer = (source: number, destination: number, command: number, count = 4) => {
      [source, destination, count, command].forEach((value, i) =>
        fabric.memory.write64(base + 0x80 + 8 * i, BigInt(value)),
      );
      fabric.board.clock.advance(99_999_999);
      write(0x90, 1);
      expect([read(0x90), read(0x98)]).toEqual([count, command]);
      fabric.board.clock.advance(1);
      expect(read(0x98)).toBe(command - 1);
    };
    fabric.enableMsi('dev', 5);
    fabric.memory.write(RAM, 4, 0xfeedface);
    transfer(2 ** 40 + RAM, 0x40ffc, 1);
    transfer(0x40ffc, RAM + 8, 7);
    transfer(0x40ffc, 0x7000_0000, 7);
    transfer(0x40ffc, RAM + 16, 3, 5);
    expect([
      fabric.memory.read(RAM + 8, 4),
      fabric.memory.read(RAM + 16, 4),
      read(0x24),
      fabric.messages.length,
    ]).toEqual([0xfeedface, 0, 0x100, 2]);
  });
});

describe('iommu-testdev', () => {
  const request = (write: (offset: number, value: number) => void, read: (offset: number) => number, fields = {}) => {
    const values = { 0x04: RAM + 1, 0x0c: 9001, 0x18: 2, 0x1c: RAM + 1, 0x14: 1, ...fields };
    for (const [offset, value] of Object.entries(values)) write(Number(offset), value);
    expect(read(0)).toBe(0);
    return read(0x10);
  };

  test('writes its pattern at any alignment, with no bus master enable', () => {
    const { fabric, read, write } = open('iommu-testdev dev');
    fabric.config('dev').write(4, 2, 2);
    expect([fabric.config('dev').read(0), read(0x10), read(0x18), read(0x24)]).toEqual([0x00051b36, 0xffffffff, 2, 0]);
    expect(request(write, read)).toBe(0);
    expect([...fabric.memory.readBytes(RAM + 8996, 7)]).toEqual([0x12, 0x78, 0x56, 0x34, 0x12, 0x78, 0]);
    read(0);
    expect(read(0x10)).toBe(0xdead0005);
  });

  test.each([
    [{ 0x14: 0, 0x0c: 0 }, 0xdead0005],
    [{ 0x0c: 0, 0x18: 8 }, 0xdead0001],
    [{ 0x18: 0b1000 }, 0xdead0006],
    [{ 0x18: 0b1011 }, 0xdead0006],
    [{ 0x18: 0b1010 }, 0],
    [{ 0x0c: 0xffffffff }, 0xdead0002],
    [{ 0x20: 0xffffffff }, 0xdead0003],
    [{ 0x1c: RAM + 2 }, 0xdead0004],
  ])('with %j its result is %i', (fields, result) => {
    const { read, write } = open('iommu-testdev dev');
    expect(request(write, read, fields)).toBe(result);
  });

  test('shows busy while its DMA is held', () => {
    const { fabric, read, write } = open('iommu-testdev dev');
    fabric.iommu.stalls = true;
    expect(request(write, read)).toBe(0xfffffffe);
    fabric.iommu.resume();
    expect(read(0x10)).toBe(0);
  });

  test('reads back by the route that it is given', () => {
    const { fabric, read, write } = open('iommu-testdev dev');
    replaceReadBack(fabric.pci.function('dev'), { dma: (dma) => dma.fail('no-target') });
    expect(request(write, read)).toBe(0xdead0003);
    replaceReadBack(fabric.pci.function('dev'), undefined);
    expect(request(write, read)).toBe(0);
  });

  test('is a platform device too', () => {
    const machine = createMachine('smmuv3', { devices: ['iommu-testdev,bus=platform,iommu=none'] });
    const base = Number(machine.describe().devices[0].base);
    const write = (offset: number, value: number) => machine.memory.write(base + offset, 4, value);
    expect(request(write, (offset) => machine.memory.read(base + offset, 4))).toBe(0);
    expect(machine.memory.read(RAM + 1, 4)).toBe(0x12345678);
  });
});
