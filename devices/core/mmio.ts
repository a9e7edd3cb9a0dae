/** What a block of memory-mapped registers answers to. */
import { join64, split64 } from './bits.js';
import type { DmaRequest, DmaStatus } from './dma.js';

export interface MmioHandler {
  /** `size` is 1, 2 or 4, and the result is unsigned. The offset need not be aligned. */
  read(offset: number, size: number): number;
  write(offset: number, size: number, value: number): void;
  /** Without these two, an access of 8 bytes is two of 4, the lower one first. */
  read64?(offset: number): bigint;
  write64?(offset: number, value: bigint): void;
  /** Makes this a doorbell, which takes a device's 4-byte write at once and learns who sent it. */
  message?(offset: number, data: number, deviceId: number): void;
  /** Takes DMA as it comes, not as register accesses: memory that belongs to another process, for one. */
  dma?(request: DmaRequest, offset: number): DmaStatus;
}

export function read64(handler: MmioHandler, offset: number): bigint {
  return handler.read64 ? handler.read64(offset) : join64(handler.read(offset, 4), handler.read(offset + 4, 4));
}

export function write64(handler: MmioHandler, offset: number, value: bigint): void {
  if (handler.write64) return handler.write64(offset, value);
  const [low, high] = split64(value);
  handler.write(offset, 4, low);
  handler.write(offset + 4, 4, high);
}

/** Cuts a range into the widest aligned accesses of up to `widest` bytes. `at` counts from the range's start. */
export function forEachAccess(
  offset: number,
  length: number,
  widest: number,
  visit: (at: number, size: number) => void,
): void {
  for (let at = 0, size; at < length; at += size) {
    for (size = widest; size > length - at || (offset + at) % size !== 0;) size /= 2;
    visit(at, size);
  }
}

/** Copies between registers and bytes. The registers see aligned accesses of up to 4 bytes. */
export function copyRegisters(handler: MmioHandler, offset: number, write: boolean, data: Uint8Array): void {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  forEachAccess(offset, bytes.length, 4, (at, size) => {
    if (write) handler.write(offset + at, size, bytes.readUIntLE(at, size));
    else bytes.writeUIntLE((handler.read(offset + at, size) >>> 0) % 256 ** size, at, size);
  });
}
