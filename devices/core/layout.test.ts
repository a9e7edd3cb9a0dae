import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { addressOf, extract, offsetOf, pageOf, pageOf64 } from './bits.js';
import { address, bit, bits, layout } from './layout.js';

const asBigInt = (words) => [...words].reduce((sum, word, index) => sum | (BigInt(word) << BigInt(32 * index)), 0n);

describe('fields', () => {
  it('read and write exactly their own bits, wherever they lie', () => {
    const words = fc.uint32Array({ minLength: 4, maxLength: 4 });
    fc.assert(
      fc.property(
        words,
        fc.nat(63),
        fc.integer({ min: 1, max: 64 }),
        fc.bigInt(0n, 2n ** 64n - 1n),
        (before, low, width, wide) => {
          const field = bits(low + width - 1, low);
          const value = BigInt.asUintN(width, wide);
          const after = before.slice();
          field.set(after, width <= 53 ? Number(value) : value);
          const mask = ((1n << BigInt(width)) - 1n) << BigInt(low);
          expect(asBigInt(after)).toBe((asBigInt(before) & ~mask) | (value << BigInt(low)));
          expect(field.getBig(after)).toBe(value);
          if (width <= 53) expect(field.get(after)).toBe(Number(value));
        },
      ),
      { seed: 1, numRuns: 500 },
    );
  });

  it('keep an address in place, also in a later doubleword', () => {
    const words = layout({ TTB: address(115, 68) }).encode({ TTB: 0x000f_1234_5678_9abf });
    expect([...words]).toEqual([0, 0, 0x56789ab0, 0x000f1234]);
    expect(address(115, 68).get(words)).toBe(0x000f_1234_5678_9ab0);
  });
});

describe('a layout', () => {
  const STE = layout({ V: bit(0), Config: bits(3, 1, { abort: 0, stage1: 5 }), Pointer: address(51, 6) });

  it('encodes and decodes by name', () => {
    const words = STE.encode({ V: true, Config: 'stage1', Pointer: 0x1_0000_0040 });
    expect([...words]).toEqual([0x4b, 1]);
    expect(STE.decode(words)).toEqual({ V: 1, Config: 'stage1', Pointer: 0x1_0000_0040 });
  });

  it('names the reserved bits that are set', () => {
    expect(STE.reservedBits([0x31, 0x8000_0000])).toEqual([4, 5, 63]);
  });

  it('refuses fields that overlap or do not fit', () => {
    expect(() => layout({ A: bits(7, 0), B: bit(7) })).toThrow('B overlaps');
    expect(() => layout({ A: bit(32) }, 4)).toThrow('outside');
  });
});

it('splits any 64-bit address into a page and an offset without loss', () => {
  fc.assert(
    fc.property(fc.bigInt(0n, 2n ** 64n - 1n), (wide) => {
      expect(addressOf(pageOf(wide), offsetOf(wide))).toBe(wide);
      expect(pageOf64(Number(wide & 0xffffffffn), Number(wide >> 32n))).toBe(pageOf(wide));
      expect(extract(pageOf(wide), 27, 9)).toBe(Number((wide >> 39n) & 511n));
    }),
    { seed: 2 },
  );
});
