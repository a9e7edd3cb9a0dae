/** Functions by their addresses. */
import { readFileSync } from 'node:fs';
import type { Frame } from '../../../devices/core/frame.js';
import type { FunctionSymbol } from './binutils.js';

/** No function is longer. It bounds those of unknown size. */
const MAX_FUNCTION_SIZE = 0x40000n;

/** The index of the last of some sorted items that starts at or below an address, or -1. */
export function lastAtOrBelow<T>(items: readonly T[], address: bigint, startOf: (item: T) => bigint): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (startOf(items[middle]) <= address) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

export function compareAddresses(a: bigint, b: bigint): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

/** The name in the source, without what the compiler adds to its copies of a function, as in `map.isra.0`. */
export function sourceName(symbol: string): string {
  return symbol.replace(/(?<=.)\..*/, '');
}

export class SymbolTable {
  private readonly sorted: FunctionSymbol[];

  constructor(functions: readonly FunctionSymbol[]) {
    // Of several names for one address, one with a size comes last, and so is found.
    this.sorted = functions.toSorted((a, b) => compareAddresses(a.address, b.address) || a.size - b.size);
  }

  /** The function and offset of an address. */
  frameAt(address: bigint): Frame | undefined {
    const symbol = this.sorted[lastAtOrBelow(this.sorted, address, (each) => each.address)] as
      FunctionSymbol | undefined;
    if (!symbol || address - symbol.address >= (symbol.size || MAX_FUNCTION_SIZE)) return undefined;
    return { function: symbol.name, offset: Number(address - symbol.address) };
  }
}

/** A symbol as `nm` lists it, with a letter for its type. */
export interface ListedSymbol {
  readonly address: bigint;
  readonly type: string;
  readonly name: string;
}

/** The functions in a list sorted by address. Each ends where the next symbol starts. */
export function listedFunctions(symbols: readonly ListedSymbol[]): FunctionSymbol[] {
  return symbols.flatMap(({ address, type, name }, index) => {
    const size = (symbols.at(index + 1)?.address ?? address) - address;
    const isCode = /[tw]/i.test(type) && size > 0n && size < MAX_FUNCTION_SIZE;
    return isCode ? [{ name, section: '.text', address, size: Number(size) }] : [];
  });
}

export function readSystemMap(path: string): FunctionSymbol[] {
  const lines = readFileSync(path, 'latin1').matchAll(/^([0-9a-f]+) (\w) (\S+)$/gm);
  return listedFunctions(
    [...lines].map(([, address, type, name]) => ({ address: BigInt(`0x${address}`), type, name })),
  );
}
