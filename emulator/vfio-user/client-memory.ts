import { closeSync, ftruncateSync } from 'node:fs';
import { addon, checked, systemError } from '../native/addon.js';
import type { Message } from './channel.js';
import { Command, DmaAccess, LIMITS, MapFlag, VfioUserError } from './wire.js';

const MAX_ALLOCATION = 2 ** 31;

interface Range {
  readonly bytes: Uint8Array;
  readonly flags: number;
}

/** A client's memory: the files that it can share, and the ranges for which it answers DMA_READ and DMA_WRITE. */
export class ClientMemory {
  /** By IOVA. */
  readonly ranges = new Map<number, Range>();
  private readonly files = new Map<ArrayBufferLike, number>();

  allocate(size: number): Buffer {
    if (!(size > 0 && size <= MAX_ALLOCATION && size % LIMITS.pageSize === 0)) {
      throw new RangeError(`Shared memory comes in multiples of ${LIMITS.pageSize} bytes up to 2 GiB, not ${size}`);
    }
    const fd = checked(addon().memfd(), 'cannot create shared memory');
    ftruncateSync(fd, size);
    const buffer = addon().map(fd, 0, size);
    if (typeof buffer === 'number') {
      closeSync(fd);
      throw systemError(buffer, 'cannot map shared memory');
    }
    this.files.set(buffer, fd);
    return Buffer.from(buffer);
  }

  /** The file behind memory that came from `allocate`. */
  fileOf(bytes: Uint8Array): number | undefined {
    return this.files.get(bytes.buffer);
  }

  serve({ command, payload }: Message): Buffer {
    if (command !== Command.DMA_READ && command !== Command.DMA_WRITE) {
      throw new VfioUserError('ENOTSUP', 'the client has no such command');
    }
    const access = DmaAccess.decode(payload);
    const writing = command === Command.DMA_WRITE;
    if (access.count > LIMITS.transfer || payload.length !== DmaAccess.size + (writing ? access.count : 0)) {
      throw new VfioUserError('EINVAL', 'the count does not fit the message');
    }
    const pieces = this.piecesOf(access.address, access.count, writing ? MapFlag.write : MapFlag.read);
    if (!writing) return DmaAccess.encode(access, Buffer.concat(pieces));
    let position = DmaAccess.size;
    for (const piece of pieces) position += payload.copy(piece, 0, position);
    return DmaAccess.encode(access);
  }

  close(): void {
    this.ranges.clear();
    for (const [buffer, fd] of this.files) {
      addon().unmap(buffer);
      closeSync(fd);
    }
    this.files.clear();
  }

  private piecesOf(address: number, count: number, permission: number): Uint8Array[] {
    const pieces: Uint8Array[] = [];
    const ranges = [...this.ranges];
    for (let at = address; at < address + count;) {
      const found = ranges.find(([iova, { bytes }]) => iova <= at && at < iova + bytes.length);
      if (!found || !(found[1].flags & permission)) throw new VfioUserError('EFAULT', 'the memory is not mapped');
      const [iova, { bytes }] = found;
      const piece = bytes.subarray(at - iova, address + count - iova);
      pieces.push(piece);
      at += piece.length;
    }
    return pieces;
  }
}
