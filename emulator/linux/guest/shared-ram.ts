import { closeSync, ftruncateSync } from 'node:fs';
import type { AddressSpace } from '../../../devices/core/address-space.js';
import { formatSize, GiB, hex, MiB } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import { Ram } from '../../../devices/core/ram.js';
import { addon, checked, systemError } from '../../native/addon.js';
import type { MemoryMap } from '../../machine/platform/platform.js';

const MIN_RAM = 128 * MiB;

/** Replaces a machine's RAM with a file in memory that QEMU maps too. It outlives QEMU, and its remappings at boot. */
export class SharedRam {
  readonly fd: number;
  readonly size: number;
  private readonly buffers: ArrayBuffer[] = [];
  private readonly unmap: () => void;

  constructor(memory: AddressSpace, { ramBase, maxRam }: MemoryMap) {
    const regions = memory.regions.filter(({ ram }) => ram);
    const end = regions.reduce((next, { base, size }) => (base === next ? base + size : NaN), ramBase);
    this.size = end - ramBase;
    if (!(this.size >= MIN_RAM && this.size <= maxRam && this.size % MiB === 0)) {
      const sizes = `${formatSize(MIN_RAM)} to ${formatSize(maxRam)} in whole MiB`;
      throw new InputError(`To run Linux, this machine's RAM must be one piece at ${hex(ramBase)}, of ${sizes}.`);
    }
    this.fd = checked(addon().memfd(), 'cannot create the RAM');
    ftruncateSync(this.fd, this.size);
    for (const region of regions) memory.unmap(region);
    const ram = new Ram(this.size, { chunkSize: GiB, chunk: (index, bytes) => this.map(index * GiB, bytes) });
    const region = memory.mapRam('ram', ramBase, ram);
    this.unmap = () => memory.unmap(region);
  }

  close(): void {
    this.unmap();
    for (const buffer of this.buffers.splice(0)) addon().unmap(buffer);
    closeSync(this.fd);
  }

  private map(offset: number, bytes: number): ArrayBuffer {
    const buffer = addon().map(this.fd, offset, bytes);
    if (typeof buffer === 'number') throw systemError(buffer, 'cannot map the RAM');
    this.buffers.push(buffer);
    return buffer;
  }
}
