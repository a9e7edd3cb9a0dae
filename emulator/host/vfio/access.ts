/** Byte ranges, as the register accesses that carry them. */
import { hex } from '../../../devices/core/bits.js';
import { forEachAccess } from '../../../devices/core/mmio.js';
import type { HostBus } from '../bus.js';
import { HostError } from '../errno.js';

export function checkRange(what: string, size: number, offset: number, length: number): void {
  if (Number.isInteger(offset) && Number.isInteger(length) && offset >= 0 && length >= 0 && offset + length <= size)
    return;
  throw new HostError('EINVAL', `${length} bytes at ${hex(offset)} lie outside ${what}, which has ${size}`);
}

export function asBuffer(data: Uint8Array): Buffer {
  return Buffer.isBuffer(data) ? data : Buffer.from(data.buffer, data.byteOffset, data.length);
}

export function readRegisters(bus: HostBus, address: number, data: Buffer): void {
  forEachAccess(address, data.length, 8, (at, size) => {
    if (size === 8) data.writeBigUInt64LE(bus.read64(address + at), at);
    else data.writeUIntLE((bus.read(address + at, size) >>> 0) % 256 ** size, at, size);
  });
}

export function writeRegisters(bus: HostBus, address: number, data: Buffer): void {
  forEachAccess(address, data.length, 8, (at, size) => {
    if (size === 8) bus.write64(address + at, data.readBigUInt64LE(at));
    else bus.write(address + at, size, data.readUIntLE(at, size));
  });
}
