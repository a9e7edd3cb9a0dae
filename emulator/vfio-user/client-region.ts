import type { Requester } from './requester.js';
import { Command, RegionAccess, VfioUserError } from './wire.js';

/** A BAR, configuration space, or a platform device's registers. Numbers are little-endian. */
export interface VfioUserRegion {
  /** 0 if the device lacks this region. */
  readonly size: number;
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, bytes: Uint8Array): Promise<void>;
  read8(offset: number): Promise<number>;
  read16(offset: number): Promise<number>;
  read32(offset: number): Promise<number>;
  read64(offset: number): Promise<bigint>;
  write8(offset: number, value: number): Promise<void>;
  write16(offset: number, value: number): Promise<void>;
  write32(offset: number, value: number): Promise<void>;
  write64(offset: number, value: number | bigint): Promise<void>;
}

export function clientRegion(requester: Requester, region: number, size: number, maxTransfer: number): VfioUserRegion {
  async function read(offset: number, length: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    for (let done = 0; done < length; done += maxTransfer) {
      const count = Math.min(maxTransfer, length - done);
      const request = RegionAccess.encode({ region, offset: offset + done, count });
      const data = (await requester.request(Command.REGION_READ, request)).subarray(RegionAccess.size);
      if (data.length !== count) throw new VfioUserError('EIO', `a read of ${count} bytes returned ${data.length}`);
      parts.push(data);
    }
    return Buffer.concat(parts);
  }

  async function write(offset: number, bytes: Uint8Array): Promise<void> {
    for (let done = 0; done < bytes.length; done += maxTransfer) {
      const data = bytes.subarray(done, done + maxTransfer);
      const request = RegionAccess.encode({ region, offset: offset + done, count: data.length }, data);
      await requester.request(Command.REGION_WRITE, request);
    }
  }

  const reader = (width: number) => async (offset: number) => (await read(offset, width)).readUIntLE(0, width);
  const writer = (width: number) => async (offset: number, value: number | bigint) => {
    const bytes = Buffer.alloc(8);
    bytes.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)));
    await write(offset, bytes.subarray(0, width));
  };
  return {
    size,
    read,
    write,
    read8: reader(1),
    read16: reader(2),
    read32: reader(4),
    read64: async (offset) => (await read(offset, 8)).readBigUInt64LE(),
    write8: writer(1),
    write16: writer(2),
    write32: writer(4),
    write64: writer(8),
  };
}
