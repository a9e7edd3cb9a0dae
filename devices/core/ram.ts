/** RAM, in chunks: Node 20's typed arrays end at 4 GiB, and a chunk that is never touched costs nothing. */
import { MiB } from './bits.js';

export interface RamOptions {
  /** A multiple of the page size, at most 1 GiB. */
  readonly chunkSize?: number;
  /** Supplies a chunk when it is first touched, for memory that another process shares. */
  readonly chunk?: (index: number, bytes: number) => ArrayBuffer;
  /** Writes fail. */
  readonly readOnly?: boolean;
}

interface Chunk {
  readonly bytes: Uint8Array;
  readonly words: Uint32Array;
  readonly doublewords: BigUint64Array;
}

/** Below this, a loop beats making a view. */
const SHORT_COPY = 48;

const doubleword = new BigUint64Array(1);
const halves = new Uint32Array(doubleword.buffer);

export function copyBytes(from: Uint8Array, fromStart: number, to: Uint8Array, toStart: number, length: number): void {
  if (length === from.length) to.set(from, toStart);
  else if (length > SHORT_COPY) to.set(new Uint8Array(from.buffer, from.byteOffset + fromStart, length), toStart);
  else for (let i = 0; i < length; i++) to[toStart + i] = from[fromStart + i];
}

/** Offsets and lengths must lie within the RAM: the address space sees to that. */
export class Ram {
  readonly chunkSize: number;
  readonly readOnly: boolean;
  private readonly chunks: (Chunk | undefined)[] = [];
  private readonly supply: (index: number, bytes: number) => ArrayBuffer;

  constructor(
    readonly size: number,
    options: RamOptions = {},
  ) {
    this.chunkSize = options.chunkSize ?? 64 * MiB;
    this.readOnly = options.readOnly ?? false;
    this.supply = options.chunk ?? ((_, bytes) => new ArrayBuffer(bytes));
  }

  /** Copies between RAM at `offset` and `data` at `start`. */
  copy(write: boolean, offset: number, data: Uint8Array, start: number, length: number): void {
    while (length > 0) {
      const index = Math.floor(offset / this.chunkSize);
      const within = offset - index * this.chunkSize;
      const count = Math.min(length, this.chunkSize - within);
      const { bytes } = this.chunk(index);
      if (write) copyBytes(data, start, bytes, within, count);
      else copyBytes(bytes, within, data, start, count);
      offset += count;
      start += count;
      length -= count;
    }
  }

  /** The RAM's own bytes, or undefined where the range crosses from one chunk to the next. */
  view(offset: number, length: number): Uint8Array | undefined {
    const within = offset % this.chunkSize;
    if (within + length > this.chunkSize) return undefined;
    return this.chunk(Math.floor(offset / this.chunkSize)).bytes.subarray(within, within + length);
  }

  /** Each aligned doubleword moves in one piece, since a guest's CPUs may be running beside us. `offset` is 4-aligned. */
  copyWords(write: boolean, offset: number, words: Uint32Array): void {
    for (let i = 0; i < words.length;) {
      const at = offset + 4 * i;
      const index = Math.floor(at / this.chunkSize);
      const within = at - index * this.chunkSize;
      const chunk = this.chunk(index);
      if (within & 7 || i + 1 === words.length) {
        if (write) chunk.words[within >>> 2] = words[i++];
        else words[i++] = chunk.words[within >>> 2];
      } else if (write) {
        halves[0] = words[i++];
        halves[1] = words[i++];
        chunk.doublewords[within >>> 3] = doubleword[0];
      } else {
        doubleword[0] = chunk.doublewords[within >>> 3];
        words[i++] = halves[0];
        words[i++] = halves[1];
      }
    }
  }

  /** Replaces an aligned doubleword atomically, if it still reads `expected`. */
  compareAndSwap(offset: number, expected: bigint, replacement: bigint): boolean {
    const { doublewords } = this.chunk(Math.floor(offset / this.chunkSize));
    return Atomics.compareExchange(doublewords, (offset % this.chunkSize) >>> 3, expected, replacement) === expected;
  }

  private chunk(index: number): Chunk {
    return this.chunks[index] ?? this.allocate(index);
  }

  private allocate(index: number): Chunk {
    const buffer = this.supply(index, Math.min(this.chunkSize, this.size - index * this.chunkSize));
    const chunk = {
      bytes: new Uint8Array(buffer),
      words: new Uint32Array(buffer, 0, buffer.byteLength >>> 2),
      doublewords: new BigUint64Array(buffer, 0, buffer.byteLength >>> 3),
    };
    this.chunks[index] = chunk;
    return chunk;
  }
}
