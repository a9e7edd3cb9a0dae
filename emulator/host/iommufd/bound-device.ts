/** A device that a context owns, and its attachment to a page table. */
import type { HostDevice } from '../device.js';
import type { TypedData } from '../drivers/driver.js';
import { HostError } from '../errno.js';
import type { Group } from '../iommu/group.js';
import type { Member } from '../iommu/member.js';
import { PagingHwpt, type Hwpt } from './hwpt.js';
import { Ioas } from './ioas.js';
import { spanOf } from './iova-space.js';
import { IommufdObject, type ObjectTable } from './objects.js';

export interface HardwareInfo extends TypedData {
  readonly dirtyTracking: boolean;
  /** 0 if the device cannot use PASIDs. */
  readonly pasidBits: number;
  readonly pasidExecute: boolean;
  readonly pasidPrivileged: boolean;
}

export class BoundDevice extends IommufdObject {
  /** @internal */
  readonly member: Member;
  /** @internal Lets VFIO close the device while the group still has its owner. */
  onUnbind: (() => void) | undefined;
  private attachedTo: Hwpt | undefined;

  /** @internal The group has been claimed for `owner`. `peers` are all of the context's devices. */
  constructor(
    table: ObjectTable,
    readonly device: HostDevice,
    /** The caller's own name for the device. */
    readonly cookie: bigint,
    private readonly owner: object,
    private readonly peers: Map<HostDevice, BoundDevice>,
  ) {
    super(table);
    this.member = device.requireMember();
    this.users++;
    peers.set(device, this);
  }

  get hwpt(): Hwpt | undefined {
    return this.attachedTo;
  }

  /** Type 0 with no bytes if the IOMMU's driver has nothing to tell. */
  get hardwareInfo(): HardwareInfo {
    const { unit, pasidBits, master } = this.member;
    const { execute = false, privileged = false } = (pasidBits > 0 && master.pasidAttributes) || {};
    const data = unit.driver.hardwareInfo?.() ?? { type: 0, bytes: new Uint8Array() };
    return {
      ...data,
      dirtyTracking: unit.has('dirty-tracking'),
      pasidBits,
      pasidExecute: execute,
      pasidPrivileged: privileged,
    };
  }

  /**
   * To a page table, or to an address space, for which one is found or made. All attached devices of a group have the
   * same one: any other is EINVAL.
   */
  attach(target: Ioas | Hwpt): Hwpt {
    if (this.attachedTo) throw new HostError('EINVAL', `${this.device.id} is attached already`);
    return this.withHwpt(target, (hwpt) => {
      const shared = this.attachedPeers().at(0)?.attachedTo;
      if (shared && shared !== hwpt) {
        throw new HostError('EINVAL', `group ${this.group.id} is attached to page table ${shared.id}`);
      }
      this.move([this], hwpt);
    });
  }

  /** Moves its whole group to another page table, with no moment in between. If that fails, nothing has changed. */
  replace(target: Ioas | Hwpt): Hwpt {
    this.checkAlive(target);
    if (!this.attachedTo) throw new HostError('EINVAL', `${this.device.id} is not attached`);
    return this.withHwpt(target, (hwpt) => {
      if (hwpt !== this.attachedTo) this.move(this.attachedPeers(), hwpt);
    });
  }

  /** Once the group's last device is detached, its DMA is blocked. */
  detach(): void {
    this.checkAlive();
    const hwpt = this.attachedTo;
    if (!hwpt) return;
    if (this.attachedPeers().length === 1) this.group.detach(this.owner);
    this.attachedTo = undefined;
    hwpt.ioas.space.unreserve(this);
    leave(hwpt);
  }

  /** Detaches it. The group's last device gives the group back. */
  unbind(): void {
    this.checkAlive();
    this.onUnbind?.();
    this.detach();
    this.users--;
    this.destroy();
  }

  /** @internal */
  protected release(): void {
    this.peers.delete(this.device);
    this.group.release(this.owner);
  }

  private get group(): Group {
    return this.member.group;
  }

  private attachedPeers(): BoundDevice[] {
    return this.group.devices.flatMap((device) => this.peers.get(device) ?? []).filter((peer) => peer.attachedTo);
  }

  private withHwpt(target: Ioas | Hwpt, use: (hwpt: Hwpt) => void): Hwpt {
    this.checkAlive(target);
    const { unit } = this.member;
    const hwpt =
      target instanceof Ioas
        ? ([...target.hwpts].find(({ automatic, domain }) => automatic && domain.unit === unit) ??
          PagingHwpt.create(target, unit, {}, true))
        : target;
    hwpt.users++;
    try {
      use(hwpt);
    } finally {
      leave(hwpt);
    }
    return hwpt;
  }

  private move(devices: readonly BoundDevice[], hwpt: Hwpt): void {
    const { space } = hwpt.ioas;
    const arriving = devices.filter(({ attachedTo }) => attachedTo?.ioas !== hwpt.ioas);
    try {
      for (const device of arriving) {
        const regions = device.member.reservedRegions.filter(({ kind }) => kind !== 'relaxable');
        space.reserve(
          device,
          regions.map(({ base, size }) => spanOf(BigInt(base), BigInt(size))),
        );
      }
      this.group.replace(hwpt.domain, this.owner);
    } catch (error) {
      for (const device of arriving) space.unreserve(device);
      throw error;
    }
    for (const device of arriving) device.attachedTo?.ioas.space.unreserve(device);
    for (const device of devices) {
      const previous = device.attachedTo;
      device.attachedTo = hwpt;
      hwpt.users++;
      if (previous) leave(previous);
    }
  }
}

function leave(hwpt: Hwpt): void {
  if (--hwpt.users === 0 && hwpt instanceof PagingHwpt && hwpt.automatic) hwpt.destroy();
}
