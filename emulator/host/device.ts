/** A device as the host stack knows it, on whichever bus. */
import { GiB } from '../../devices/core/bits.js';
import type { JsonObject } from '../../devices/core/component.js';
import { RegisterWindow, type HostBus } from './bus.js';
import type { Master } from './drivers/driver.js';
import type { DeviceInterrupts, DmaBuffer, EndpointDevice, InterruptKind } from './endpoints/endpoint.js';
import { HostError } from './errno.js';
import { Domain } from './iommu/domain.js';
import type { Group } from './iommu/group.js';
import type { Member } from './iommu/member.js';
import type { Services } from './services.js';

/** A device, a test device, an id such as `pf.vf0`, or an address such as `00:01.0`. */
export type DeviceRef = string | { readonly id: string };

export interface DeviceDriver {
  readonly name: string;
  /** It does no DMA through the default domain, so it does not keep a user from the group: a stub, a bridge's, VFIO. */
  readonly managesDma?: boolean;
  /** Called when it is unbound, or its device leaves. */
  remove?(device: HostDevice): void;
}

export interface Region {
  readonly base: number;
  readonly size: number;
}

/** How a device stands behind its IOMMU. */
export interface IommuLink {
  readonly iommu: string;
  readonly master: Master;
  /** Devices that have one of these in common cannot be isolated from each other. */
  readonly isolationKeys: readonly string[];
}

export abstract class HostDevice implements EndpointDevice {
  /** @internal Set by the IOMMU core. */
  member: Member | undefined;
  /** False once it has left the machine. */
  present = true;
  abstract readonly isPci: boolean;
  abstract readonly physicalFunction: HostDevice | undefined;
  /** @internal By BAR number, or a platform device's registers at 0. */
  abstract readonly regions: readonly (Region | undefined)[];
  private boundDriver: DeviceDriver | undefined;
  private requested: DeviceInterrupts | undefined;

  /** @internal */
  constructor(
    /** @internal */
    protected readonly services: Services,
    readonly id: string,
    readonly type: string,
    readonly firmware: JsonObject,
  ) {}

  get bus(): HostBus {
    return this.services.cpu;
  }

  get isBlocked(): boolean {
    return this.member?.group.domain === 'blocking';
  }

  get driver(): DeviceDriver | undefined {
    return this.boundDriver;
  }

  /** It throws ENODEV for a device that has no IOMMU. */
  get group(): Group {
    return this.requireMember().group;
  }

  /** @internal */
  requireMember(): Member {
    if (this.member) return this.member;
    throw new HostError('ENODEV', `${this.id} ${this.present ? 'is not behind an IOMMU' : 'has left the machine'}`);
  }

  /** EBUSY if it has a driver, or if this one would do DMA in a group that a user owns. */
  bindDriver(driver: DeviceDriver): void {
    this.checkPresent();
    if (this.boundDriver) throw new HostError('EBUSY', `${this.id} is bound to ${this.boundDriver.name}`);
    if (!driver.managesDma) this.member?.group.admitKernelDriver(this);
    this.boundDriver = driver;
  }

  /** Returns the driver that it had. */
  unbindDriver(): DeviceDriver | undefined {
    const driver = this.boundDriver;
    driver?.remove?.(this);
    if (driver) this.requested?.free();
    this.boundDriver = undefined;
    return driver;
  }

  registers(index = 0): RegisterWindow {
    const region = this.regions.at(index);
    if (!region) throw new HostError('EINVAL', `${this.id} has no register region ${index}`);
    return new RegisterWindow(this.bus, region.base);
  }

  requestInterrupts(
    request: { readonly count?: number; readonly kind?: InterruptKind },
    handler: (vector: number) => void,
  ): DeviceInterrupts {
    this.checkPresent();
    if (this.requested) throw new HostError('EBUSY', `the interrupts of ${this.id} are in use`);
    const { count = 1 } = request;
    const kinds = request.kind ? [request.kind] : (['msix', 'msi', 'wired'] as const);
    const kind = kinds.find((each) => count >= 1 && this.interruptCount(each) >= count);
    if (!kind) throw new HostError('EINVAL', `${this.id} does not have ${count} ${kinds.join(' or ')} interrupts`);
    const source = this.enableInterrupts(kind, count, handler);
    const interrupts: DeviceInterrupts = {
      kind,
      count,
      setMasked: (vector, masked) => {
        if (this.requested === interrupts && vector >= 0 && vector < count) source.setMasked(vector, masked);
      },
      free: () => {
        if (this.requested !== interrupts) return;
        this.requested = undefined;
        source.free();
      },
    };
    return (this.requested = interrupts);
  }

  allocateDma(size: number, pasid?: number, below = 4 * GiB): DmaBuffer {
    const group = this.member?.group;
    const domain = group ? (pasid === undefined ? group.domain : group.domainOf(pasid)) : 'identity';
    if (domain instanceof Domain) return domain.mapForDriver(size, below);
    if (domain !== 'identity') throw new HostError('EINVAL', `${this.id} has no domain to map a buffer in`);
    const memory = this.services.memory.allocate(size, { below });
    return { iova: BigInt(memory.physical), bytes: memory.bytes, free: memory.free };
  }

  wait(what: string, done: () => boolean, timeout?: number): void {
    this.services.cpu.wait(what, done, timeout);
  }

  until(what: string, done: () => boolean, timeout?: number): Promise<void> {
    return this.services.cpu.until(what, done, timeout);
  }

  /** @internal Lets go of the driver and the interrupts, when the device leaves. */
  quiesce(): void {
    this.unbindDriver();
    this.requested?.free();
  }

  abstract enable(): void;

  /** How many interrupts of a kind it can have. */
  abstract interruptCount(kind: InterruptKind): number;

  /** @internal Undefined if its DMA meets no IOMMU. */
  abstract iommuLink(): IommuLink | undefined;

  /** @internal Its domain has changed, and with it perhaps the address of its MSI doorbell. */
  abstract refreshMessages(): void;

  /** @internal */
  protected abstract enableInterrupts(
    kind: InterruptKind,
    count: number,
    handler: (vector: number) => void,
  ): Pick<DeviceInterrupts, 'setMasked' | 'free'>;

  /** @internal */
  protected checkPresent(): void {
    if (!this.present) throw new HostError('ENODEV', `${this.id} has left the machine`);
  }
}
