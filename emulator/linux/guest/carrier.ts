/**
 * The one PCI function that QEMU sees. Its IDs are 0, so firmware and Linux pass over it, and its BAR is a window onto
 * our machine's bus.
 */
import type { AddressSpace } from '../../../devices/core/address-space.js';
import { PCI_CONFIG_REGION, PCI_IRQ } from '../../host/vfio/indexes.js';
import type { MemoryMap } from '../../machine/platform/platform.js';
import type { WallClock } from '../../machine/wall-clock.js';
import type { ClientPort, DeviceBackend } from '../../vfio-user/backend.js';

const CONFIG_SIZE = 256;

export class Carrier implements DeviceBackend {
  readonly bus = 'pci';
  readonly regions: DeviceBackend['regions'];
  /** QEMU warns of a function without the error interrupt. */
  readonly irqs = Object.values(PCI_IRQ).map((index) => ({ count: index === PCI_IRQ.error ? 1 : 0 }));
  /** How many MMIO accesses the guest has made. */
  accesses = 0;
  /** With this, writes are only announced here. They come through the plugin, which knows their CPU and their place. */
  onPostedWrite: (() => void) | undefined;
  private readonly config = Buffer.alloc(CONFIG_SIZE);
  private client: ClientPort | undefined;

  /** @param onError Hears of a model that throws, which QEMU would take for a failed access and go on. */
  constructor(
    private readonly memory: AddressSpace,
    private readonly window: MemoryMap['registers'],
    private readonly clock: WallClock,
    private readonly onError: (error: unknown) => void,
  ) {
    this.regions = [window.size, 0, 0, 0, 0, 0, 0, CONFIG_SIZE, 0].map((size) => ({ size }));
  }

  /** Writes an MSI to QEMU's interrupt controller. */
  sendMessage(address: number, data: number): void {
    const bytes = Buffer.alloc(4);
    bytes.writeUInt32LE(data);
    this.client?.dmaWrite(address, bytes);
  }

  connect(client: ClientPort): void {
    this.client = client;
  }

  disconnect(): void {
    this.client = undefined;
  }

  read(region: number, offset: number, data: Buffer): void {
    if (region === PCI_CONFIG_REGION) this.config.copy(data, 0, offset);
    else this.access(false, this.window.base + offset, data);
  }

  write(region: number, offset: number, data: Buffer): void {
    if (region === PCI_CONFIG_REGION) data.copy(this.config, offset);
    else if (this.onPostedWrite) this.onPostedWrite();
    else this.access(true, this.window.base + offset, data);
  }

  reset(): void {
    // QEMU resets only as it starts, when the machine is new.
  }

  /** @param around Runs the access itself, without the timers that are due before and after it. */
  access(write: boolean, address: number, data: Buffer, around?: (access: () => void) => void): void {
    this.accesses++;
    try {
      this.clock.catchUp();
      if (around) around(() => this.transfer(write, address, data));
      else this.transfer(write, address, data);
      this.clock.catchUp();
    } catch (error) {
      this.onError(error);
    }
  }

  private transfer(write: boolean, address: number, data: Buffer): void {
    const { memory } = this;
    const size = data.length;
    if (size === 8 && write) memory.write64(address, data.readBigUInt64LE());
    else if (size === 8) data.writeBigUInt64LE(memory.read64(address));
    else if (write) memory.write(address, size, data.readUIntLE(0, size));
    else data.writeUIntLE((memory.read(address, size) >>> 0) % 256 ** size, 0, size);
  }
}
