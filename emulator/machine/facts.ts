/** What `describe --json` says about a machine. Addresses and sizes are hex strings. */
import { hex } from '../../devices/core/bits.js';
import type { Json, JsonObject } from '../../devices/core/component.js';
import type { Machine } from './machine.js';
import type { Part } from './part.js';
import type { Cpu } from './platform/platform.js';

export interface ComponentFacts extends JsonObject {
  id: string;
  type: string;
  /** Of a component that is not on PCI. */
  base?: string;
  size?: string;
  interrupts?: { name: string; number: number; trigger: string }[];
  bdf?: string;
  /** The bridge above a PCI function. */
  bus?: string;
  /** A PCI function's slot and function at each level, from the root bus down. */
  path?: string[];
  /** Of a bridge. */
  secondaryBus?: number;
  iommu?: string;
  streamId?: number;
  properties: JsonObject;
}

/** Requester IDs from `rid` on, or else the device or bridge that `scope` names. */
interface RangeFacts extends JsonObject {
  rid?: number;
  length?: number;
  scope?: string;
}

export interface PciFacts extends JsonObject {
  ecam: string;
  buses: number;
  window: { base: string; size: string };
  window64?: PciFacts['window'];
  ats: boolean;
  intx: number[];
  iommuMap: (RangeFacts & { iommu: string; streamId?: number })[];
  iommuMapMask: number;
  msiMap?: (RangeFacts & { controller: string; deviceId: number })[];
  msiMapMask?: number;
  msiParent?: string;
}

export interface MachineFacts extends JsonObject {
  name: string;
  summary: string;
  cpu: Cpu;
  ram: { base: string; size: string }[];
  msiControllers: { id: string; base: string; doorbell: string }[];
  iommus: ComponentFacts[];
  pci?: PciFacts;
  blocks: ComponentFacts[];
  devices: ComponentFacts[];
}

export function factsOf(machine: Machine): MachineFacts {
  const { name, summary, ram, msiControllers } = machine.description;
  const parts = [...machine.parts.values()];
  const withRole = (role: Part['role']): ComponentFacts[] =>
    parts.filter((part) => part.role === role).map((part) => partFacts(machine, part));
  const facts: MachineFacts = {
    name,
    summary,
    cpu: machine.platform.cpu,
    ram: ram.map(({ base, size }) => ({ base: hex(base), size: hex(size) })),
    msiControllers: msiControllers.map(({ id, base }) => ({
      id,
      base: hex(base),
      doorbell: hex(base + machine.platform.interrupts.msi.doorbell),
    })),
    iommus: withRole('iommu'),
    ...(machine.pci && { pci: machine.pci.describe() }),
    blocks: withRole('block'),
    devices: withRole('device'),
  };
  for (const { platform } of parts) {
    for (const [key, value] of Object.entries(platform?.component.describeMachine?.() ?? {})) {
      const earlier = facts[key];
      facts[key] =
        Array.isArray(earlier) && Array.isArray(value) ? [...(earlier as Json[]), ...(value as Json[])] : value;
    }
  }
  return facts;
}

function partFacts(machine: Machine, { id, type, component, properties, platform }: Part): ComponentFacts {
  const place = platform && {
    base: hex(platform.base),
    size: hex(platform.component.size),
    interrupts: machine.interrupts.lines
      .filter(({ owner }) => owner === id)
      .map(({ name, number, trigger }) => ({ name, number, trigger })),
    ...(platform.master && {
      iommu: platform.master.iommu,
      streamId: platform.master.port.streamId,
      ...platform.master.port.describe,
    }),
  };
  const plain = JSON.stringify(properties, (_, value: unknown) => (typeof value === 'bigint' ? hex(value) : value));
  return {
    id,
    type,
    ...(place ?? machine.pci?.describeDevice(id)),
    ...component.describe?.(),
    properties: JSON.parse(plain) as JsonObject,
  };
}
