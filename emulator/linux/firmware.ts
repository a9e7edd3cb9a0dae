/** What tells the kernel of our hardware: a device tree on Arm, ACPI tables on x86. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cells64, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import { CONTROL_SIZE } from '../../devices/endpoints/control/control.js';
import { deviceTreeBlob } from '../machine/device-tree.js';
import type { Machine } from '../machine/machine.js';

/** Writes the files into QEMU's working folder, and returns the arguments that name them. */
export function writeFirmware(machine: Machine, options: { cpus: number; control: number }, folder: string): string[] {
  const control: DeviceTreeNode = {
    name: `control@${options.control.toString(16)}`,
    properties: { compatible: 'iommulab,control', reg: [options.control, CONTROL_SIZE].flatMap(cells64) },
  };
  writeFileSync(join(folder, 'machine.dtb'), deviceTreeBlob(machine, { cpus: options.cpus, nodes: [control] }));
  return ['-dtb', 'machine.dtb'];
}
