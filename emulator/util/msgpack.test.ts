import fc from 'fast-check';
import { expect, test } from 'vitest';
import { InputError } from '../../devices/core/errors.js';
import { decodeMessagePack, encodeMessagePack } from './msgpack.js';

const decoded = (digits) => decodeMessagePack(Buffer.from(digits, 'hex'));

test('values come back as they were, without the keys that are undefined', () => {
  const kept = {
    numbers: [0, 0x41, -1, -200, 70000, 2 ** 40, 0.5, 2n ** 64n - 1n, -5n],
    text: ['', 'ü'.repeat(20), 'x'.repeat(70000)],
    bytes: Buffer.alloc(300, 7),
    nested: { list: Array(20).fill({ yes: true, no: false, nothing: null }) },
  };
  expect(decodeMessagePack(encodeMessagePack({ ...kept, absent: undefined }))).toStrictEqual(kept);
});

test.each([
  ['', 'not one whole'],
  ['0101', 'not one whole'],
  ['ddffffffff', 'not one whole'],
  ['dbffffffff00', 'not one whole'],
  ['d47240', 'extension types'],
  ['d6ff00000000', 'extension types'],
  ['91'.repeat(65) + '00', 'nested more than 64'],
  ['819000', 'not a string'],
])('refuses %s', (digits, message) => {
  expect(() => decoded(digits)).toThrow(message);
});

test('no key reaches a prototype', () => {
  const value = decoded(`81a9${Buffer.from('__proto__').toString('hex')}81a17801`);
  expect([Object.getPrototypeOf(value), value.x]).toEqual([Object.prototype, undefined]);
});

test('any bytes give a value or an InputError', () => {
  const property = fc.property(fc.uint8Array({ maxLength: 12 }), (bytes) => {
    try {
      decodeMessagePack(bytes);
    } catch (error) {
      expect(error).toBeInstanceOf(InputError);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
