/** What a machine's CPU decides about its interrupts. The numbers are those of the QEMU board that lends the CPU. */
import type { Trigger } from '../../../devices/core/interrupts.js';

export const CPUS = ['arm64', 'armhf', 'amd64'] as const;
export type Cpu = (typeof CPUS)[number];

type Span = readonly [first: number, last: number];

export interface Architecture {
  readonly firmware: 'device-tree' | 'acpi';
  /** The interrupt numbers that are free for wired lines, best first. */
  readonly lines: Readonly<Record<Trigger, readonly Span[]>>;
  /** An MSI controller: its usual place, its size, and the offset that devices write to. */
  readonly msi: { readonly base: number; readonly size: number; readonly doorbell: number };
}

const ARM: Architecture = {
  firmware: 'device-tree',
  // SPIs 48 to 55 can be raised through the GICv2m frame, in order with the MSIs; those take 56 to 111.
  lines: {
    edge: [
      [48, 55],
      [112, 255],
    ],
    level: [[112, 255]],
  },
  msi: { base: 0x08020000, size: 0x1000, doorbell: 0x40 },
};

const X86: Architecture = {
  firmware: 'acpi',
  // QEMU's IOAPIC has GSIs 0 to 23.
  lines: { edge: [[24, 255]], level: [[24, 255]] },
  msi: { base: 0xfee00000, size: 0x100000, doorbell: 0 },
};

export const ARCHITECTURES: Readonly<Record<Cpu, Architecture>> = { arm64: ARM, armhf: ARM, amd64: X86 };
