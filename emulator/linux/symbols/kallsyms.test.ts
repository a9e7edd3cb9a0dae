import { expect, test } from 'vitest';
import { readKallsyms } from './kallsyms.js';
import { SymbolTable } from './symbol-table.js';

const COUNT = 600;
/** One name is long enough to need two bytes for its length. */
const NAMES = Array.from({ length: COUNT }, (_, index) => (index === 0 ? 'T_stext' : `tfunction_${index}`));
NAMES[COUNT - 2] = `t${'long'.repeat(40)}`;
const SIZE = 0x40;

/** RAM with a table in it. Each character is its own token. */
function ramWith(align: number, addresses: (index: number, at: number) => number, base?: Buffer): Buffer {
  const ram = Buffer.alloc(0x10000);
  ram.write([...'0123456789'].join('\0'), 0x100);
  let at = 0x1000;
  const part = (...pieces: (Buffer | number[])[]): void => {
    at = Math.ceil(at / align) * align;
    for (const piece of pieces) at += Buffer.from(piece).copy(ram, at);
  };
  const words = (values: number[]) => Buffer.from(Uint32Array.from(values).buffer);
  const startsOf = (pieces: Buffer[]) => pieces.map((_, index) => Buffer.concat(pieces.slice(0, index)).length);
  const names = NAMES.map(({ length }, index) =>
    Buffer.from([...(length < 0x80 ? [length] : [0x80 | (length & 0x7f), length >> 7]), ...Buffer.from(NAMES[index])]),
  );
  const tokens = Array.from({ length: 256 }, (_, code) => Buffer.from([code || 1, 0]));
  part(words([COUNT]));
  part(...names);
  part(words(startsOf(names).filter((_, index) => index % 256 === 0)));
  part(...tokens);
  part(Buffer.from(Uint16Array.from(startsOf(tokens)).buffer));
  part(words(NAMES.map((_, index) => addresses(index, at + 4 * index))));
  part(base ?? []);
  return ram;
}

const wide = (value: bigint) => Buffer.from(BigUint64Array.of(value).buffer);
const X86 = 0xffff_ffff_8100_0000n;
const ARM64 = 0xffff_8000_8001_0000n;

test.each([
  ['offsets from a base', 'arm64', ARM64 + 0x200000n, ramWith(8, (index) => index * SIZE, wide(ARM64 + 0x200000n))],
  ['negative offsets from a base', 'amd64', X86, ramWith(8, (index) => -1 - index * SIZE, wide(X86))],
  ['offsets from each entry', 'arm64', ARM64, ramWith(4, (index, at) => index * SIZE - 0x100000 - at)],
  ['a 32-bit base', 'armhf', 0xc0008000n, ramWith(4, (index) => index * SIZE, wide(0xc0008000n))],
  ['32-bit addresses', 'armhf', 0xc0008000n, ramWith(4, (index) => 0xc0008000 + index * SIZE)],
] as const)('a table with %s names an address', (_, arch, start, ram) => {
  const table = new SymbolTable(readKallsyms(ram, arch));
  expect(table.frameAt(start + BigInt(300 * SIZE + 8))).toEqual({ function: 'function_300', offset: 8 });
  expect(table.frameAt(start + BigInt((COUNT - 2) * SIZE))?.function).toBe('long'.repeat(40));
  expect(table.frameAt(start - 1n)).toBeUndefined();
  expect(table.frameAt(start + BigInt(COUNT * SIZE))).toBeUndefined();
});

test('RAM that is cut off anywhere in the table has no symbols, and throws nothing', () => {
  const ram = ramWith(8, (index) => index * SIZE, wide(ARM64));
  const end = ram.lastIndexOf(wide(ARM64));
  for (let size = 0; size < end; size += 61) expect(readKallsyms(ram.subarray(0, size), 'arm64')).toEqual([]);
});
