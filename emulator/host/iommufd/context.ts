/** What an open /dev/iommu is on Linux: one user's devices, address spaces and page tables. */
import type { Subscription } from 'rxjs';
import type { Wide } from '../../../devices/core/bits.js';
import type { DeviceRef, HostDevice } from '../device.js';
import type { TypedData } from '../drivers/driver.js';
import { HostError } from '../errno.js';
import { wide } from '../iommu/iova.js';
import type { Services } from '../services.js';
import { BoundDevice } from './bound-device.js';
import { FaultQueue } from './fault-queue.js';
import { NestedHwpt, PagingHwpt, type PagingOptions } from './hwpt.js';
import { Ioas } from './ioas.js';
import { IoctlEntry } from './ioctl.js';
import { ObjectTable, type IommufdObject } from './objects.js';

export interface IommufdOptions {
  /** Binds a device even though it could raise other devices' interrupts. */
  readonly allowUnsafeInterrupts?: boolean;
}

export class Iommufd {
  /** @internal */
  readonly table = new ObjectTable();
  private readonly devices = new Map<HostDevice, BoundDevice>();
  private readonly entry: IoctlEntry;
  private readonly removals: Subscription;

  /** @internal Use `host.openIommufd`. */
  constructor(
    services: Services,
    private readonly resolve: (device: DeviceRef) => HostDevice,
    private readonly options: IommufdOptions,
  ) {
    this.entry = new IoctlEntry(this, services.memory);
    this.removals = services.deviceEvents.subscribe(({ kind, device }) => {
      if (kind === 'leaving') this.devices.get(device)?.unbind();
    });
  }

  get objects(): IommufdObject[] {
    return this.table.all;
  }

  /**
   * Takes a device's group for this context, and blocks its DMA. EPERM if a kernel driver or another context has the
   * group. A device that leaves the machine is unbound.
   */
  bind(ref: DeviceRef, cookie: Wide = 0): BoundDevice {
    this.table.checkRoom();
    const device = this.resolve(ref);
    const { group } = device;
    const exactCookie = wide(cookie, 'the cookie');
    if (this.devices.has(device)) throw new HostError('EINVAL', `${device.id} is bound already`);
    if (!group.isolatesMsi && !this.options.allowUnsafeInterrupts) {
      throw new HostError('EPERM', `${device.id} could raise the interrupts of others; see allowUnsafeInterrupts`);
    }
    group.claim(this);
    return new BoundDevice(this.table, device, exactCookie, this, this.devices);
  }

  createIoas(): Ioas {
    return new Ioas(this.table);
  }

  /** A page table for the IOMMU that the device is behind. */
  createHwpt(device: BoundDevice, ioas: Ioas, options: PagingOptions = {}): PagingHwpt {
    this.checkOwns(device, ioas);
    return PagingHwpt.create(ioas, device.member.unit, options);
  }

  /** @param data The user's first stage, in the IOMMU's own structure. */
  createNestedHwpt(
    device: BoundDevice,
    parent: PagingHwpt,
    data: TypedData,
    { faultQueue }: { readonly faultQueue?: FaultQueue } = {},
  ): NestedHwpt {
    this.checkOwns(device, parent, faultQueue);
    return NestedHwpt.create(parent, device.member.unit, data, faultQueue);
  }

  createFaultQueue(): FaultQueue {
    return new FaultQueue(this.table);
  }

  /**
   * Linux's ioctl: it takes a structure of linux/iommufd.h, writes its results into it, and returns 0 or a negative
   * errno. A pointer in it is a physical address in the machine's RAM, as from `host.allocate`.
   */
  ioctl(command: number, bytes: Uint8Array): number {
    try {
      this.table.checkOpen();
      this.entry.call(command, bytes);
      return 0;
    } catch (error) {
      if (error instanceof HostError) return -error.errno;
      throw error;
    }
  }

  /** Unbinds every device and destroys every object, leaves first. A second call does nothing. */
  close(): void {
    this.removals.unsubscribe();
    for (const device of this.devices.values()) device.unbind();
    for (let left = this.objects; left.length > 0; left = this.objects) {
      for (const object of left) if (object.users === 0) object.destroy();
    }
    this.table.closed = true;
  }

  private checkOwns(device: BoundDevice, ...others: (IommufdObject | undefined)[]): void {
    if (device.table !== this.table) throw new HostError('ENOENT', `${device.device.id} is bound to another context`);
    device.checkAlive(...others);
  }
}
