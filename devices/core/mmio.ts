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

/** Copies between registers and bytes. The registers see aligned accesses of up to 4 bytes. */
export function copyRegisters(handler: MmioHandler, offset: number, write: boolean, data: Uint8Array): void {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  for (let done = 0; done < bytes.length;) {
    const at = offset + done;
    const left = bytes.length - done;
    const size = left >= 4 && at % 4 === 0 ? 4 : left >= 2 && at % 2 === 0 ? 2 : 1;
    if (write) handler.write(at, size, bytes.readUIntLE(done, size));
    else bytes.writeUIntLE((handler.read(at, size) >>> 0) % 256 ** size, done, size);
    done += size;
  }
}
