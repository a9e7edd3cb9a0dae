/**
 * The kernel's own symbol table, read from the guest's RAM, which works for any image and after a panic too.
 *
 * Nothing points at the table, so it is found by its shape. Names are compressed with 256 tokens, and each character
 * that occurs is its own token, so the tokens hold the ten digits in a row. The index of the tokens follows them, and
 * since Linux 6.4 the addresses follow that. The names lie before the tokens, after their count: the count is the
 * number from which that many names, and a marker for each 256 of them, end just where the tokens start.
 */
import { ARCHES, type Arch } from '../tools/arch.js';
import type { FunctionSymbol } from './binutils.js';
import { listedFunctions } from './symbol-table.js';

const DIGITS = Buffer.from([...'0123456789'].map((digit) => `${digit}\0`).join(''));
const TOKENS = 256;
const NAMES_PER_MARKER = 256;
const MAX_NAMES_SIZE = 32 << 20;
const [MIN_SYMBOLS, MAX_SYMBOLS] = [256, 2 << 20];

/** Where `_stext` is without KASLR. In Linux 7.3, a 64-bit kernel's table holds no absolute address. */
const TEXT_START: Partial<Record<Arch, bigint>> = { amd64: 0xffff_ffff_8100_0000n, arm64: 0xffff_8000_8001_0000n };

interface Tokens {
  readonly start: number;
  readonly texts: string[];
  /** The end of their index. */
  readonly end: number;
}

/** Each part is aligned to 4 or 8 bytes, by the kernel's version and word size. */
function alignments(offset: number): number[] {
  return [4, 8].map((size) => Math.ceil(offset / size) * size);
}

function tokensAround(ram: Buffer, digits: number): Tokens | undefined {
  const starts: number[] = [];
  let at = digits;
  for (let token = '0'.charCodeAt(0); token < TOKENS; token++) {
    starts.push(at);
    at = ram.indexOf(0, at) + 1;
  }
  for (const index of alignments(at).filter((each) => each + 2 * TOKENS <= ram.length)) {
    const offsets = Array.from({ length: TOKENS }, (_, token) => ram.readUInt16LE(index + 2 * token));
    const start = digits - offsets[TOKENS - starts.length];
    if (start < 0 || !offsets.slice(-starts.length).every((offset, each) => start + offset === starts[each])) continue;
    const texts = offsets.map((offset) => ram.toString('latin1', start + offset, ram.indexOf(0, start + offset)));
    return { start, texts, end: index + 2 * TOKENS };
  }
  return undefined;
}

/** Where the tokens of the name at `at` start and end. Its length takes one byte or two. */
function nameAt(ram: Buffer, at: number): [start: number, end: number] {
  if (ram[at] < 0x80) return [at + 1, at + 1 + ram[at]];
  return [at + 2, at + 2 + (ram[at] & 0x7f) + (ram[at + 1] << 7)];
}

/** Whether `count` names start at `names`, by the markers that end at the tokens. */
function namesFit(ram: Buffer, names: number, count: number, tokens: number): boolean {
  const markersSize = 4 * Math.ceil(count / NAMES_PER_MARKER);
  return [tokens - markersSize, tokens - markersSize - 4].some((markers) => {
    if (markers - names < 2 * count || ram.readUInt32LE(markers) !== 0) return false;
    let at = names;
    for (let index = 0; index < count; index++) {
      const marked = index % NAMES_PER_MARKER === 0;
      if (at >= markers || (marked && ram.readUInt32LE(markers + (4 * index) / NAMES_PER_MARKER) !== at - names)) {
        return false;
      }
      at = nameAt(ram, at)[1];
    }
    return alignments(at).includes(markers);
  });
}

/** Each name starts with the letter of its type. */
function namesBefore(ram: Buffer, { start, texts }: Tokens): string[] | undefined {
  for (let at = start - 4; at >= Math.max(0, start - MAX_NAMES_SIZE); at -= 4) {
    const count = ram.readUInt32LE(at);
    if (count < MIN_SYMBOLS || count > MAX_SYMBOLS) continue;
    let next = alignments(at + 4).find((names) => namesFit(ram, names, count, start));
    if (next === undefined) continue;
    const names: string[] = [];
    while (names.length < count) {
      const [first, end] = nameAt(ram, next);
      names.push(ram.subarray(first, end).reduce((name, token) => name + texts[token], ''));
      next = end;
    }
    return names;
  }
  return undefined;
}

/** The addresses at `table`, in whichever of the kernel's encodings makes them ascend within the kernel's half. */
function addressesAt(ram: Buffer, table: number, names: readonly string[], arch: Arch): bigint[] | undefined {
  const wide = ARCHES[arch].pointerSize === 8;
  const baseAt = alignments(table + 4 * names.length)[wide ? 1 : 0];
  if (baseAt + 8 > ram.length) return undefined;
  const base = wide ? ram.readBigUInt64LE(baseAt) : BigInt(ram.readUInt32LE(baseAt));
  const signed = (index: number): bigint => BigInt(ram.readInt32LE(table + 4 * index));
  const unsigned = (index: number): bigint => BigInt.asUintN(32, signed(index));
  const fromItself = (index: number): bigint => BigInt(4 * index) + signed(index);
  const text = names.findIndex((name) => /^._stext$/.test(name));
  const start = text < 0 ? undefined : TEXT_START[arch];
  const encodings: ((index: number) => bigint)[] = [];
  // A base is the lowest address that the table counts from, so one entry says "the base itself".
  if (!wide || base >> 48n === 0xffffn) {
    if (signed(0) === 0n && !names[0].startsWith('A')) encodings.push((index) => base + unsigned(index));
    if (wide) encodings.push((index) => (signed(index) >= 0n ? signed(index) : base - 1n - signed(index)));
  }
  if (!wide) encodings.push(unsigned);
  else if (start !== undefined) encodings.push((index) => start + fromItself(index) - fromItself(text));
  return encodings
    .map((encoding) => names.map((_, index) => encoding(index)))
    .find((addresses) => addresses.every((address, index) => index === 0 || address >= addresses[index - 1]));
}

/** The functions of the kernel whose image lies in `ram`. There are none if it has no table that we can read. */
export function readKallsyms(ram: Buffer, arch: Arch): FunctionSymbol[] {
  for (let at = ram.indexOf(DIGITS); at >= 0; at = ram.indexOf(DIGITS, at + 1)) {
    const tokens = tokensAround(ram, at);
    const names = tokens && namesBefore(ram, tokens);
    const addresses = names && addressesAt(ram, tokens.end, names, arch);
    if (!addresses) continue;
    return listedFunctions(
      names.map((name, index) => ({ address: addresses[index], type: name[0], name: name.slice(1) })),
    );
  }
  return [];
}
