/** A device that a user has opened: what an open VFIO device file is on Linux. */
import type { HostDevice } from '../device.js';
import { HostError } from '../errno.js';
import type { BoundDevice } from '../iommufd/bound-device.js';
import { asBuffer, checkRange } from './access.js';
import type { InterruptHandler } from './vectors.js';

export interface VfioIrq {
  readonly count: number;
  /** It masks itself when it fires, and fires again on `setMasked(index, false)` if it is still raised. */
  readonly level: boolean;
}

/** What PCI functions and platform devices do differently. VfioDevice has checked each index and range. */
export interface DeviceForm {
  readonly regionSizes: readonly number[];
  readonly irqs: readonly VfioIrq[];
  /** Whether the device answers accesses to a region at present. */
  decodes(region: number): boolean;
  read(region: number, offset: number, data: Buffer): void;
  write(region: number, offset: number, data: Buffer): void;
  setHandlers(index: number, start: number, handlers: readonly (InterruptHandler | undefined)[]): void;
  disableInterrupts(index: number): void;
  setMasked(index: number, masked: boolean): void;
  /** Tells the user that the host wants the device back. */
  request(): void;
  reset(): void;
  /** Leaves the device quiet and reset, as `open` found it. */
  restart(): void;
  /** Lets go of what it holds. The device may be gone. */
  release(): void;
}

export class VfioDevice {
  private open = true;

  /** @internal Use `host.vfio.open`. */
  constructor(
    /** Its place in the user's iommufd context. DMA is blocked until this is attached. */
    readonly binding: BoundDevice,
    private readonly form: DeviceForm,
    onClose: () => void,
  ) {
    binding.onUnbind = () => {
      this.open = false;
      try {
        form.release();
      } catch {
        // A device that cannot be reset must still be let go. The next `open` tries again, and fails.
      }
      onClose();
    };
  }

  get device(): HostDevice {
    return this.binding.device;
  }

  get isOpen(): boolean {
    return this.open;
  }

  /** By Linux's region indexes: for PCI, BARs 0 to 5, the ROM, configuration space at 7, and VGA. 0 is absent. */
  get regionSizes(): readonly number[] {
    return this.form.regionSizes;
  }

  /** By Linux's indexes: for PCI, INTx, MSI, MSI-X, error and request; for a platform device, one for each line. */
  get irqs(): readonly VfioIrq[] {
    return this.form.irqs;
  }

  /** False for a BAR while memory decoding is off or the function is in D3. An access is then EIO. */
  decodes(region: number): boolean {
    this.checkOpen();
    return this.form.decodes(region);
  }

  /** Fills `data`, with the widest aligned accesses that fit. */
  read(region: number, offset: number, data: Uint8Array): void {
    this.checkAccess(region, offset, data.length);
    this.form.read(region, offset, asBuffer(data));
  }

  write(region: number, offset: number, data: Uint8Array): void {
    this.checkAccess(region, offset, data.length);
    this.form.write(region, offset, asBuffer(data));
  }

  /** Turns a kind of interrupt on, with handlers from vector `start`. Of INTx, MSI and MSI-X, a second is EINVAL. */
  setHandlers(index: number, start: number, handlers: readonly (InterruptHandler | undefined)[]): void {
    const { count } = this.irq(index);
    if (handlers.length === 0 || !Number.isInteger(start) || start < 0 || start + handlers.length > count) {
      throw new HostError('EINVAL', `interrupt index ${index} of ${this.device.id} has ${count} vectors`);
    }
    this.form.setHandlers(index, start, handlers);
  }

  /** Does nothing if they are off. */
  disableInterrupts(index: number): void {
    this.irq(index);
    this.form.disableInterrupts(index);
  }

  setMasked(index: number, masked: boolean): void {
    if (!this.irq(index).level) throw new HostError('ENOTTY', `interrupt index ${index} cannot be masked`);
    this.form.setMasked(index, masked);
  }

  /** Resets the device. Its configuration, interrupts and mappings stay. */
  reset(): void {
    this.checkOpen();
    this.form.reset();
  }

  /** @internal As closing and opening again, but the group never leaves its owner. */
  restart(): void {
    this.checkOpen();
    this.form.restart();
  }

  /** @internal */
  request(): void {
    this.form.request();
  }

  /** Turns its interrupts off, resets it and unbinds it. Closing its context does so too. */
  close(): void {
    if (this.open) this.binding.unbind();
  }

  private irq(index: number): VfioIrq {
    this.checkOpen();
    if (!(index in this.irqs)) throw new HostError('EINVAL', `${this.device.id} has no interrupt index ${index}`);
    return this.irqs[index];
  }

  private checkAccess(region: number, offset: number, length: number): void {
    this.checkOpen();
    checkRange('the region', this.regionSizes[region] ?? 0, offset, length);
    if (!this.form.decodes(region)) throw new HostError('EIO', `${this.device.id} is not decoding memory accesses`);
  }

  private checkOpen(): void {
    if (!this.open) throw new HostError(this.device.present ? 'EBADF' : 'ENODEV', `${this.device.id} is not open`);
  }
}
