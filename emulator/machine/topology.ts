/** A machine's devices as they are now, with what the software on it says of them. */
import { hex } from '../../devices/core/bits.js';
import { InputError } from '../../devices/core/errors.js';
import type { Machine } from './machine.js';
import type { Part } from './part.js';
import type { LiveFunction } from './pci/census.js';
import type { Device, Group, Topology } from './topology-types.js';

export interface Software {
  readonly groups: Group[];
  /** By the id of each device that has one. */
  readonly drivers: ReadonlyMap<string, string>;
  readonly note?: string;
}

const software = new WeakMap<Machine, (devices: readonly Device[]) => Software>();

/** Whoever runs on a machine says here how to ask it. */
export function reportSoftware(machine: Machine, ask: (devices: readonly Device[]) => Software): void {
  software.set(machine, ask);
}

function pciDevice({ id, type, kind, bus, bdf, slot, pf, vfs, iommu }: LiveFunction): Device {
  return {
    id,
    type,
    ...(bus !== undefined && { bus }),
    bdf,
    ...(kind === 'bridge' && { bridge: true }),
    ...(slot?.hotplug && { hotplug: true }),
    ...(pf !== undefined && { pf }),
    ...(vfs && { vfs }),
    ...(iommu && { iommu: iommu.id, streamId: iommu.streamId }),
  };
}

function platformDevice({ id, type, platform }: Part): Device {
  const master = platform?.master;
  const stream = master && { iommu: master.iommu, streamId: master.port.streamId };
  return { id, type, base: hex(platform?.base ?? 0), ...stream };
}

/** The hardware alone. */
export function devicesOf(machine: Machine): Device[] {
  const platform = [...machine.parts.values()].filter((part) => part.role === 'device' && part.platform);
  return [...(machine.pci?.functions().map(pciDevice) ?? []), ...platform.map(platformDevice)];
}

/** By its id or its PCI address. It throws InputError. */
export function deviceOf(machine: Machine, name: string): Device {
  const { pci } = machine;
  const part = machine.parts.get(name);
  if (part && part.role !== 'device') throw new InputError(`${name} is a ${part.type}, not a device`);
  return pci && !part?.platform ? pciDevice(pci.find(name)) : platformDevice(machine.part(name));
}

export function topologyOf(machine: Machine): Topology {
  const devices = devicesOf(machine);
  const { groups: all = [], drivers, note } = software.get(machine)?.(devices) ?? {};
  // Software also sees the host bridge, and may not have let go of a device that has left.
  const ids = new Set(devices.map(({ id }) => id));
  const groups = all
    .map((group) => ({ ...group, devices: group.devices.filter((id) => ids.has(id)) }))
    .filter((group) => group.devices.length > 0);
  const groupOf = new Map(groups.flatMap((group) => group.devices.map((id) => [id, group.id])));
  for (const device of devices) {
    const [group, driver] = [groupOf.get(device.id), drivers?.get(device.id)];
    if (group !== undefined) device.group = group;
    if (driver !== undefined) device.driver = driver;
  }
  return {
    ram: machine.description.ram.map(({ base, size }) => ({ base: hex(base), size: hex(size) })),
    iommus: machine.parts.iommus.map(({ id, type, base }) => ({ id, type: type.name, base: hex(base) })),
    devices,
    groups,
    ...(note !== undefined && { note }),
  };
}
