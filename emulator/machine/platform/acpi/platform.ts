/** What the tables say beyond the machine file. */

/** Segment 0 is the root complex of the QEMU board that lends the CPU. */
export const PCI_SEGMENT = 1;

export interface IoApic {
  readonly id: number;
  /** The requester ID of its messages. */
  readonly sourceId: number;
}

/** One that the CPU's own MADT does not list. */
export interface AddedIoApic extends IoApic {
  readonly base: number;
  readonly size: number;
  readonly firstGsi: number;
}

/** Linux remaps interrupts only if some unit answers for each IOAPIC of the MADT. */
export const CPU_IOAPIC: IoApic = { id: 0, sourceId: 0xff00 };
