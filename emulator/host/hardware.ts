/** What firmware would tell the host stack of a machine. The stack learns the rest from registers. */
import type { JsonObject } from '../../devices/core/component.js';
import type { ComponentFacts } from '../machine/facts.js';
import type { Machine } from '../machine/machine.js';
import type { InterruptRouting } from '../machine/platform/platform.js';
import type { Region } from './device.js';
import { PciFirmware } from './pci/firmware.js';

/** A component with registers at a fixed address. */
export interface FixedComponent extends Region {
  readonly id: string;
  readonly type: string;
  /** As in its device tree node, the most specific first. */
  readonly compatible: readonly string[];
  /** A driver checks what it needs of these with a schema of its own. */
  readonly properties: JsonObject;
  /** Its whole entry in `describe`. */
  readonly facts: ComponentFacts;
}

export interface HardwareDescription {
  readonly ram: readonly Region[];
  readonly messages: InterruptRouting['messages'];
  /** Where devices write their MSIs, by the controller's id. */
  readonly doorbells: ReadonlyMap<string, number>;
  readonly iommus: readonly FixedComponent[];
  readonly blocks: readonly FixedComponent[];
  readonly platformDevices: readonly FixedComponent[];
  readonly pci: PciFirmware | undefined;
}

export function describeHardware(machine: Machine): HardwareDescription {
  const { msiControllers, iommus, blocks, devices } = machine.describe();
  const doorbells = new Map(msiControllers.map(({ id, doorbell }) => [id, Number(doorbell)]));
  const fixed = (facts: ComponentFacts): FixedComponent => {
    const { id, type, properties } = facts;
    const region = { base: Number(facts.base), size: Number(facts.size) };
    const compatible = machine.part(id).platform?.component.deviceTree?.().properties.compatible ?? [];
    return { id, type, ...region, compatible: [compatible].flat().map(String), properties, facts };
  };
  return {
    ram: machine.description.ram,
    messages: machine.platform.interrupts.messages,
    doorbells,
    iommus: iommus.map(fixed),
    blocks: blocks.map(fixed),
    platformDevices: devices.filter(({ base }) => base !== undefined).map(fixed),
    pci: machine.pci && new PciFirmware(machine.pci, doorbells),
  };
}
