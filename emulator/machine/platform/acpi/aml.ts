/** The few terms of AML (ACPI 6.5, §20.2) and resource descriptors (§6.4) that our SSDT needs. */
import { ascii, integer, type Bytes } from '../../../../devices/core/acpi.js';

/** An opcode and its contents, with their length, which counts its own bytes. */
function sized(opcode: Bytes, ...parts: Bytes[]): Bytes {
  const body = parts.flat();
  if (body.length < 63) return [...opcode, body.length + 1, ...body];
  const more = [1, 2].find((count) => body.length + count + 1 < 16 * 256 ** count) ?? 3;
  const length = body.length + more + 1;
  return [...opcode, (more << 6) | (length & 0xf), ...integer(length >> 4, more), ...body];
}

export function number(value: number): Bytes {
  if (value <= 1) return [value];
  if (value <= 0xff) return [0x0a, value];
  return value <= 0xffff ? [0x0b, ...integer(value, 2)] : [0x0c, ...integer(value, 4)];
}

export const string = (text: string): Bytes => [0x0d, ...ascii(text), 0];
export const buffer = (bytes: Bytes): Bytes => sized([0x11], number(bytes.length), bytes);
export const packageOf = (items: readonly Bytes[]): Bytes => sized([0x12], [items.length], ...items);
export const name = (label: string, value: Bytes): Bytes => [0x08, ...ascii(label), ...value];
export const scope = (path: string, ...terms: Bytes[]): Bytes => sized([0x10], ascii(path), ...terms);
export const device = (label: string, ...terms: Bytes[]): Bytes => sized([0x5b, 0x82], ascii(label), ...terms);
export const argument = (index: number): Bytes => [0x68 + index];
export const returns = (value: Bytes): Bytes => [0xa4, ...value];
export const ifUnequal = (a: Bytes, b: Bytes, ...terms: Bytes[]): Bytes => sized([0xa0], [0x92, 0x93], a, b, ...terms);
export const setBits = (label: string, bits: number): Bytes => [
  0x7d,
  ...ascii(label),
  ...number(bits),
  ...ascii(label),
];

export function method(label: string, argumentCount: number, ...terms: Bytes[]): Bytes {
  return sized([0x14], ascii(label), [argumentCount], ...terms);
}

export function dwordField(source: Bytes, offset: number, label: string): Bytes {
  return [0x8a, ...source, ...number(offset), ...ascii(label)];
}

/** Its first three groups are little-endian. */
export function uuid(text: string): Bytes {
  const groups = text.split('-').map((group) => [...Buffer.from(group, 'hex')]);
  return buffer(groups.flatMap((bytes, index) => (index < 3 ? bytes.reverse() : bytes)));
}

export function resources(...descriptors: Bytes[]): Bytes {
  return buffer([...descriptors.flat(), 0x79, 0]);
}

/** A range at a fixed place, which a bridge passes on or a device takes up. */
function addressSpace(tag: number, width: number, flags: Bytes, base: number, size: number): Bytes {
  const body = [...flags, ...[0, base, base + size - 1, 0, size].flatMap((value) => integer(value, width))];
  return [tag, ...integer(body.length, 2), ...body];
}

const FIXED_PRODUCER = 0b1100;
const FIXED_CONSUMER = 0b1101;
const MEMORY_FLAGS = { window: 0b001, prefetchable: 0b111, registers: 0b001 };

export function busNumbers(count: number): Bytes {
  return addressSpace(0x88, 2, [2, FIXED_PRODUCER, 0], 0, count);
}

export function memory(kind: keyof typeof MEMORY_FLAGS, { base, size }: { base: number; size: number }): Bytes {
  const use = kind === 'registers' ? FIXED_CONSUMER : FIXED_PRODUCER;
  return addressSpace(0x8a, 8, [0, use, MEMORY_FLAGS[kind]], base, size);
}
