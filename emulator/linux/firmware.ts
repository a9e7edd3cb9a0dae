/** What tells the kernel of our hardware: a device tree on Arm, ACPI tables on x86. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cells64, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import { CONTROL_SIZE } from '../../devices/endpoints/control/control.js';
import { acpiTables, reservedMemoryArguments } from '../machine/platform/acpi/index.js';
import { deviceTreeBlob } from '../machine/platform/device-tree.js';
import type { Machine } from '../machine/machine.js';
import type { IoApic } from './guest/ioapic.js';

export interface Firmware {
  readonly qemuArguments: readonly string[];
  readonly kernelArguments: readonly string[];
}

/** Writes the files into QEMU's working folder. */
export function writeFirmware(
  machine: Machine,
  options: { cpus: number; control: number; ioapic: IoApic | undefined },
  folder: string,
): Firmware {
  if (machine.architecture.firmware === 'acpi') {
    const qemuArguments = acpiTables(machine, options.ioapic).flatMap(({ name, bytes }) => {
      writeFileSync(join(folder, `${name}.aml`), bytes);
      return ['-acpitable', `file=${name}.aml`];
    });
    return { qemuArguments, kernelArguments: reservedMemoryArguments(machine) };
  }
  const control: DeviceTreeNode = {
    name: `control@${options.control.toString(16)}`,
    properties: { compatible: 'iommulab,control', reg: [options.control, CONTROL_SIZE].flatMap(cells64) },
  };
  writeFileSync(join(folder, 'machine.dtb'), deviceTreeBlob(machine, { cpus: options.cpus, nodes: [control] }));
  return { qemuArguments: ['-dtb', 'machine.dtb'], kernelArguments: [] };
}
