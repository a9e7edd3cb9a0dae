/** The root complex as an ACPI host bridge (PCI Firmware Specification 3.3, chapter 4). */
import { integer, table, type AcpiTable, type Bytes } from '../../../../devices/core/acpi.js';
import { MiB } from '../../../../devices/core/bits.js';
import type { InterruptSource } from '../../../../iommu/common/firmware.js';
import type { PciSection } from '../../file/pci-schema.js';
import * as aml from './aml.js';

const HOST_BRIDGE_OSC = '33db4d5b-1ff7-401c-9657-7441c03dd766';
const UNRECOGNIZED_UUID = 0b100;
const SLOTS = 32;

/** An IOAPIC that the board's own MADT does not list. */
export interface AddedIoApic extends InterruptSource {
  readonly base: number;
  readonly size: number;
  readonly firstGsi: number;
}

export function mcfg({ ecam, buses }: PciSection, segment: number): AcpiTable {
  return table('MCFG', 1, [integer(0, 8), integer(ecam, 8), integer(segment, 2), [0, buses - 1], integer(0, 4)].flat());
}

/** @param gsis Those of the four INTx lines. */
export function ssdt(
  pci: PciSection,
  segment: number,
  gsis: readonly number[],
  ioapic: AddedIoApic | undefined,
): AcpiTable {
  const { ecam, buses, window, window64 } = pci;
  const bridge = aml.device(
    'ILAB',
    aml.name('_HID', aml.string('PNP0A08')),
    aml.name('_CID', aml.string('PNP0A03')),
    aml.name('_UID', aml.string('iommulab')),
    aml.name('_SEG', aml.number(segment)),
    aml.name('_BBN', aml.number(0)),
    aml.name(
      '_CRS',
      aml.resources(
        aml.busNumbers(buses),
        aml.memory('window', window),
        window64 ? aml.memory('prefetchable', window64) : [],
      ),
    ),
    aml.name('_PRT', routing(gsis)),
    // No firmware handles hot-plug or errors, so the system gets whatever control it asks for.
    aml.method(
      '_OSC',
      4,
      aml.dwordField(aml.argument(3), 0, 'CDW1'),
      aml.ifUnequal(aml.argument(0), aml.uuid(HOST_BRIDGE_OSC), aml.setBits('CDW1', UNRECOGNIZED_UUID)),
      aml.returns(aml.argument(3)),
    ),
    ioapic ? ioapicDevice(ioapic) : [],
  );
  const reservation = aml.device(
    'ILRS',
    aml.name('_HID', aml.string('PNP0C02')),
    aml.name('_UID', aml.string('iommulab')),
    aml.name('_CRS', aml.resources(aml.memory('registers', { base: ecam, size: buses * MiB }))),
  );
  return table('SSDT', 2, aml.scope('\\_SB_', bridge, reservation));
}

function routing(gsis: readonly number[]): Bytes {
  const entries = Array.from({ length: SLOTS }, (_, slot) =>
    gsis.map((_gsi, pin) => [(slot << 16) | 0xffff, pin, 0, gsis[(slot + pin) % gsis.length]]),
  );
  return aml.packageOf(entries.flat().map((entry) => aml.packageOf(entry.map(aml.number))));
}

/** ACPI 6.5, §9.17. _MAT is the entry that a MADT would have for it. */
function ioapicDevice(ioapic: AddedIoApic): Bytes {
  const { id, base, firstGsi } = ioapic;
  return aml.device(
    'IOAP',
    aml.name('_HID', aml.string('ACPI000A')),
    aml.name('_GSB', aml.number(firstGsi)),
    aml.name('_MAT', aml.buffer([1, 12, id, 0, ...integer(base, 4), ...integer(firstGsi, 4)])),
    aml.name('_CRS', aml.resources(aml.memory('registers', ioapic))),
  );
}
