/** The IOMMU core: it starts a driver for each IOMMU, and sorts devices into groups as they come and go. */
import type { HostDevice, IommuLink } from '../device.js';
import { IOMMU_DRIVERS } from '../drivers/registry.js';
import { HostError } from '../errno.js';
import type { HardwareDescription } from '../hardware.js';
import { IdPool } from '../id-pool.js';
import type { Services } from '../services.js';
import { Group, type DefaultDomainType } from './group.js';
import { Member } from './member.js';
import { Pasids } from './pasids.js';
import { IommuUnit, type UnitOptions } from './unit.js';

export class IommuCore {
  readonly units: readonly IommuUnit[];
  readonly groups = new Set<Group>();
  readonly pasids = new Pasids();
  private readonly groupIds = new IdPool('group numbers', 0, Infinity);
  private readonly byKey = new Map<string, Set<Member>>();
  private readonly keys = new Map<Member, readonly string[]>();

  constructor(
    private readonly services: Services,
    hardware: HardwareDescription,
    options: UnitOptions,
    private readonly defaultDomain: DefaultDomainType,
  ) {
    this.units = hardware.iommus.map((iommu) => {
      const factory = IOMMU_DRIVERS[iommu.type];
      if (!factory) throw new HostError('ENODEV', `the host stack has no driver for ${iommu.type}`);
      return new IommuUnit(services, factory, iommu, hardware, options);
    });
  }

  /** Those that every IOMMU has, and `isolation` unless all masters share a table. */
  get features(): Set<string> {
    const common = [...(this.units.at(0)?.driver.features ?? [])].filter((name) =>
      this.units.every((unit) => unit.has(name)),
    );
    const isolates = this.units.length > 0 && !this.units.some((unit) => unit.has('shared-table'));
    return new Set([...common, ...(isolates ? ['isolation'] : [])]);
  }

  /** If it throws, the device is in no group, and its IOMMU blocks it. */
  add(device: HostDevice): void {
    const link = device.iommuLink();
    const unit = this.units.find(({ id }) => id === link?.iommu);
    if (!link || !unit) return;
    const keys = keysOf(link, unit);
    const group = this.groupFor(device, unit, keys);
    let member: Member | undefined;
    try {
      member = new Member(device, link.master, unit, group);
      for (const { kind, base, size } of member.reservedRegions) {
        if (kind === 'direct' || kind === 'relaxable') this.services.memory.pages.reserve(base, size);
      }
      group.add(member);
    } catch (error) {
      member?.release();
      this.dropIfEmpty(group);
      throw error;
    }
    device.member = member;
    this.keys.set(member, keys);
    for (const key of keys) this.byKey.set(key, (this.byKey.get(key) ?? new Set<Member>()).add(member));
  }

  remove(device: HostDevice): void {
    const { member } = device;
    if (!member) return;
    member.release();
    device.member = undefined;
    for (const key of this.keys.get(member) ?? []) {
      const members = this.byKey.get(key);
      members?.delete(member);
      if (members?.size === 0) this.byKey.delete(key);
    }
    this.keys.delete(member);
    member.group.members.delete(member);
    this.dropIfEmpty(member.group);
  }

  /** A device can tie groups together that were apart. All but one of them must then be idle. */
  private groupFor(device: HostDevice, unit: IommuUnit, keys: readonly string[]): Group {
    const tied = new Set(keys.flatMap((key) => this.byKey.get(key)?.values().next().value?.group ?? []));
    const busy = [...tied].filter((group) => !group.isIdle);
    if (busy.length > 1) {
      throw new HostError('EBUSY', `${device.id} would join groups ${busy[0].id} and ${busy[1].id}, both in use`);
    }
    const group = busy.at(0) ?? [...tied].at(0) ?? this.createGroup(unit);
    tied.delete(group);
    for (const other of tied) {
      for (const member of other.members) {
        group.add(member);
        other.members.delete(member);
        member.device.refreshMessages();
      }
      this.dropIfEmpty(other);
    }
    return group;
  }

  private createGroup(unit: IommuUnit): Group {
    const id = this.groupIds.allocate();
    try {
      const group = new Group(id, unit, this.pasids, this.defaultDomain);
      this.groups.add(group);
      return group;
    } catch (error) {
      this.groupIds.free(id);
      throw error;
    }
  }

  private dropIfEmpty(group: Group): void {
    if (group.members.size > 0) return;
    group.dissolve();
    this.groups.delete(group);
    this.groupIds.free(group.id);
  }
}

function keysOf({ master, isolationKeys }: IommuLink, unit: IommuUnit): string[] {
  const keys = [...isolationKeys, ...master.streamIds.map((id) => `stream ${id}`)];
  return (unit.has('shared-table') ? ['table'] : keys).map((key) => `${unit.id} ${key}`);
}
