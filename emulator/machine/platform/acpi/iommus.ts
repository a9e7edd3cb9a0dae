/** Asks each type of IOMMU in a machine for its part of the ACPI tables. */
import { InputError } from '../../../../devices/core/errors.js';
import type { AcpiDescription, InterruptSource } from '../../../../iommu/common/firmware.js';
import type { Machine } from '../../machine.js';

export function describeIommus(machine: Machine, ioapics: readonly InterruptSource[]): AcpiDescription {
  const { iommus } = machine.parts;
  const { devices } = machine.describe();
  const context = { segment: machine.platform.pciSegment, pci: machine.description.pci, devices, ioapics };
  const described = [...new Set(iommus.map(({ type }) => type))].map((type) => {
    const units = iommus.filter((each) => each.type === type);
    if (!type.describeInAcpi)
      throw new InputError(`ACPI tables cannot describe ${units[0].id}, which is a ${type.name}`);
    return type.describeInAcpi(units, context);
  });
  return {
    tables: described.flatMap(({ tables }) => tables),
    reservedMemory: described.flatMap(({ reservedMemory }) => reservedMemory),
    interruptRoute: described.find(({ interruptRoute }) => interruptRoute)?.interruptRoute,
  };
}
