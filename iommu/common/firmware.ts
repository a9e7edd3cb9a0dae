/** How a type of IOMMU takes part in a machine's ACPI tables. For a device tree, each unit gives its own node. */
import type { AcpiTable } from '../../devices/core/acpi.js';
import type { DmaRoute } from '../../devices/core/dma.js';

/** An interrupt controller that sends messages, such as an IOAPIC. */
export interface InterruptSource {
  readonly id: number;
  /** The requester ID of its messages. */
  readonly sourceId: number;
}

/** One entry of a machine file's `pci.iommuMap`. */
export interface IommuRange {
  readonly iommu: string;
  readonly scope?: string;
  readonly rid?: number;
  readonly length?: number;
  readonly streamId?: number;
}

export interface DevicePlace {
  readonly id: string;
  /** The bridge above it. */
  readonly bus?: string;
  /** Of a PCI function: the slot and function at each level, from the root bus down. */
  readonly path?: readonly string[];
  /** Of a bridge. */
  readonly secondaryBus?: number;
}

/** What a table may need to say of the rest of the machine. */
export interface AcpiContext {
  readonly segment: number;
  readonly pci?: { readonly ats: boolean; readonly iommuMap?: readonly IommuRange[]; readonly iommuMapMask: number };
  readonly devices: readonly DevicePlace[];
  readonly ioapics: readonly InterruptSource[];
}

export interface PlacedUnit<Unit> {
  readonly id: string;
  readonly base: number;
  readonly unit: Unit;
}

export interface AcpiDescription {
  readonly tables: readonly AcpiTable[];
  /** RAM that the tables give to devices, and that the system must leave alone. */
  readonly reservedMemory: readonly { readonly base: number; readonly size: number }[];
  /** Where the tables say that the messages of the IOAPICs go, if not straight to the CPUs. */
  readonly interruptRoute?: DmaRoute;
}
