/** The ACPI tables that describe an x86 machine, beside those that its CPU's board brings. */
import { hex } from '../../../../devices/core/bits.js';
import type { Machine } from '../../machine.js';
import { dmar, unitsOf } from './dmar.js';
import { CPU_IOAPIC, type AddedIoApic } from './platform.js';
import { mcfg, ssdt } from './ssdt.js';
import type { AcpiTable } from './table.js';

/** @param ioapic Takes the INTx lines, on a CPU whose own IOAPIC cannot. */
export function acpiTables(machine: Machine, ioapic?: AddedIoApic): AcpiTable[] {
  const { pci } = machine.description;
  const units = unitsOf(machine);
  const gsis = machine.interrupts.lines.filter(({ owner }) => owner === 'pci').map(({ number }) => number);
  return [
    ...(units.length > 0 ? [dmar(machine, units, [CPU_IOAPIC, ...(ioapic ? [ioapic] : [])])] : []),
    ...(pci ? [mcfg(pci), ssdt(pci, gsis, ioapic)] : []),
  ];
}

/** An RMRR must be reserved in the memory map, which is not ours to write. These tell Linux the same. */
export function reservedMemoryArguments(machine: Machine): string[] {
  const regions = unitsOf(machine).flatMap(({ unit }) => unit.features.rmrrs);
  return regions.map(({ base, size }) => `memmap=${hex(size)}$${hex(base)}`);
}
