/** An x86 machine on QEMU's `pc` board. Our ACPI tables stand beside those that the board brings. */
import { GiB, hex, MiB } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import type { AcpiDescription, InterruptSource } from '../../../iommu/common/firmware.js';
import type { Machine } from '../machine.js';
import { type AddedIoApic, mcfg, ssdt } from './acpi/host-bridge.js';
import { describeIommus } from './acpi/iommus.js';
import { IoApic, MSI_BASE, OUR_IOAPIC } from './ioapic.js';
import type { FirmwareFile, Platform } from './platform.js';

/** Segment 0 is the board's own root complex. */
const SEGMENT = 1;
const CARRIER_SLOT = 5;
/** Linux remaps interrupts only if some IOMMU answers for each IOAPIC of the MADT. */
const BOARD_IOAPIC: InterruptSource = { id: 0, sourceId: 0xff00 };

/** @param ioapic Takes the INTx lines, which the board's own IOAPIC cannot. */
export function pcFirmware(machine: Machine, ioapic?: AddedIoApic): AcpiDescription & { files: FirmwareFile[] } {
  const { pci } = machine.description;
  const iommus = describeIommus(machine, ioapic ? [BOARD_IOAPIC, ioapic] : [BOARD_IOAPIC]);
  const gsis = machine.interrupts.lines.filter(({ owner }) => owner === 'pci').map(({ number }) => number);
  const tables = [...iommus.tables, ...(pci ? [mcfg(pci, SEGMENT), ssdt(pci, SEGMENT, gsis, ioapic)] : [])];
  return { ...iommus, tables, files: tables.map(({ name, bytes }) => ({ name: `${name}.aml`, bytes })) };
}

export const x86Pc: Platform = {
  type: 'x86-pc',
  cpu: 'amd64',
  pciSegment: SEGMENT,
  interrupts: {
    // The board's IOAPIC has the GSIs below ours.
    lines: { edge: [[OUR_IOAPIC.firstGsi, 255]], level: [[OUR_IOAPIC.firstGsi, 255]] },
    msi: { base: MSI_BASE, size: MiB, doorbell: 0 },
    messages: 'apic',
  },
  memoryMap: { ramBase: 0, maxRam: 2 * GiB, registers: { base: 0x80000000, size: 256 * MiB } },
  qemu: {
    cpu: 'max,la57=off',
    carrierSlot: CARRIER_SLOT,
    configWrite: (offset, value) => [`outl 0xcf8 ${0x80000000 + (CARRIER_SLOT << 11) + offset}`, `outl 0xcfc ${value}`],
    serialPrefix: 'ttyS',
    // With interrupt remapping, the timer's interrupt through QEMU's IOAPIC never arrives.
    kernelArguments: ['earlyprintk=serial', 'no_timer_check'],
  },
  firmwareKind: 'acpi',
  firmware: (machine) => pcFirmware(machine).files,
  deviceName: () => undefined,
  prepareBoot(machine, { el2, freePlace }) {
    if (el2) throw new InputError('el2 is for arm64, not amd64.');
    const place = machine.pci && { ...OUR_IOAPIC, base: freePlace() };
    const { files, reservedMemory, interruptRoute = machine.memory } = pcFirmware(machine, place);
    const ioapic = place && new IoApic(machine, place.base, interruptRoute);
    return {
      files,
      qemuArguments: ['-M', 'pc,hpet=off', ...files.flatMap(({ name }) => ['-acpitable', `file=${name}`])],
      // The memory map is the board's to write, so these tell Linux what it would have reserved.
      kernelArguments: reservedMemory.map(({ base, size }) => `memmap=${hex(size)}$${hex(base)}`),
      setLine: ioapic?.setLine.bind(ioapic),
    };
  },
};
