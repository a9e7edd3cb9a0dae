/** A device with nothing virtual about it, for trying out a driver in a script. */
import { HEADER } from '../../../devices/pci/registers/index.js';
import type { HostDevice } from '../device.js';
import type { DeviceInterrupts, DmaBuffer, InterruptKind } from '../endpoints/endpoint.js';
import { HostError } from '../errno.js';
import { PciDevice } from '../pci/device.js';
import { checkRange, readRegisters, writeRegisters } from './access.js';
import { configSizeOf, readConfig, writeConfig } from './config-space.js';

/** Little-endian registers. An access outside them is EINVAL. */
export interface RawRegion {
  readonly size: number;
  /** `size` is 1, 2 or 4, and by default 4. */
  read(offset: number, size?: number): number;
  write(offset: number, value: number, size?: number): void;
  read64(offset: number): bigint;
  write64(offset: number, value: bigint | number): void;
}

type Transfer = (offset: number, data: Buffer) => void;

/** It counts as a kernel driver: its DMA goes through the group's default domain. */
export class RawDevice {
  private readonly buffers = new Set<DmaBuffer>();
  private open = true;

  /** @internal Use `host.vfio.openRaw`. */
  constructor(readonly device: HostDevice) {
    device.bindDriver({ name: 'raw', remove: () => this.release() });
    device.enable();
  }

  /** ENOTTY for a platform device. */
  get config(): RawRegion {
    if (!(this.device instanceof PciDevice)) throw new HostError('ENOTTY', `${this.device.id} is not a PCI function`);
    const { pci } = this.device;
    const read: Transfer = (offset, data) => readConfig(pci, offset, data);
    const write: Transfer = (offset, data) => writeConfig(pci, offset, data);
    return this.region('configuration space', configSizeOf(pci), read, write);
  }

  /** A platform device's registers are BAR 0. */
  bar(index = 0): RawRegion {
    const { bus, regions, id } = this.device;
    const region = regions[index];
    if (!region) throw new HostError('EINVAL', `${id} has no BAR ${index}`);
    const read: Transfer = (offset, data) => readRegisters(bus, region.base + offset, data);
    const write: Transfer = (offset, data) => writeRegisters(bus, region.base + offset, data);
    return this.region(`BAR ${index}`, region.size, read, write);
  }

  /** The best kind that the device has, unless one is named. */
  requestInterrupts(
    request: { readonly count?: number; readonly kind?: InterruptKind },
    handler: (vector: number) => void,
  ): DeviceInterrupts {
    this.checkOpen();
    return this.device.requestInterrupts(request, handler);
  }

  /** Zeroed memory that the device reaches at `iova`, until it is freed or the device is closed. */
  allocateDma(size: number): DmaBuffer {
    this.checkOpen();
    const { iova, bytes, free } = this.device.allocateDma(size);
    const buffer = { iova, bytes, free: () => void (this.buffers.delete(buffer) && free()) };
    this.buffers.add(buffer);
    return buffer;
  }

  /** Lets virtual time pass and handles interrupts until `done` holds. It throws after `timeout` ns, by default 1 s. */
  wait(what: string, done: () => boolean, timeout?: number): void {
    this.device.wait(what, done, timeout);
  }

  /** Frees its interrupts and buffers. A second call does nothing. */
  close(): void {
    if (this.open) this.device.unbindDriver();
  }

  private release(): void {
    this.open = false;
    if (this.device instanceof PciDevice) this.device.pci.header.update(HEADER.Command, { BusMaster: false });
    for (const buffer of this.buffers) buffer.free();
  }

  private region(name: string, size: number, read: Transfer, write: Transfer): RawRegion {
    const transfer = (how: Transfer, offset: number, length: number, value = 0n): bigint => {
      this.checkOpen();
      if (![1, 2, 4, 8].includes(length)) throw new HostError('EINVAL', `an access cannot have ${length} bytes`);
      checkRange(name, size, offset, length);
      const data = Buffer.alloc(8);
      data.writeBigUInt64LE(BigInt.asUintN(64, value));
      how(offset, data.subarray(0, length));
      return data.readBigUInt64LE();
    };
    return {
      size,
      read: (offset, length = 4) => Number(transfer(read, offset, length)),
      write: (offset, value, length = 4) => void transfer(write, offset, length, BigInt(value)),
      read64: (offset) => transfer(read, offset, 8),
      write64: (offset, value) => void transfer(write, offset, 8, BigInt(value)),
    };
  }

  private checkOpen(): void {
    if (!this.open) throw new HostError('EBADF', `${this.device.id} is not open`);
  }
}
