/**
 * A platform is all that surrounds our models: the memory map, the interrupt controllers, the firmware that describes
 * the hardware, and the QEMU board that lends the CPUs. A machine file chooses one, and other code asks it, never the
 * CPU's name.
 */
import type { InterruptLine, Trigger } from '../../../devices/core/interrupts.js';
import type { Machine } from '../machine.js';
import type { Part } from '../part.js';

export const CPUS = ['arm64', 'armhf', 'amd64'] as const;
export type Cpu = (typeof CPUS)[number];

type Span = readonly [first: number, last: number];

export interface InterruptRouting {
  /** The interrupt numbers that are free for wired lines, best first. */
  readonly lines: Readonly<Record<Trigger, readonly Span[]>>;
  /** An MSI controller: its usual place, its size, and the offset that devices write to. */
  readonly msi: { readonly base: number; readonly size: number; readonly doorbell: number };
  /** `apic`: a message names a CPU and a vector. `device-id`: it has a number, and the controller knows its sender. */
  readonly messages: 'apic' | 'device-id';
}

/** Where things must lie when QEMU's CPUs run on the machine. */
export interface MemoryMap {
  readonly ramBase: number;
  readonly maxRam: number;
  /** Holds all our registers and PCI windows. */
  readonly registers: { readonly base: number; readonly size: number };
}

/** The QEMU board that lends its CPUs, interrupt controller and serial ports. */
export interface QemuBoard {
  /** The value of `-cpu`, unless the machine file has one. */
  readonly cpu: string;
  /** The slot, on the board's own PCI bus, of the function that carries our bus. */
  readonly carrierSlot: number;
  /** The qtest commands that write a doubleword of that function's configuration space. */
  configWrite(offset: number, value: number): string[];
  /** The QEMU type of the interrupt controller that our lines drive, unless the platform brings its own. */
  readonly interruptController?: string;
  /** The console is port 0, and port 1 is the link for kernels without /dev/mem. */
  readonly serialPrefix: string;
  /** What Linux needs on this board, whatever hardware is added to it. */
  readonly kernelArguments: readonly string[];
}

export interface FirmwareFile {
  readonly name: string;
  readonly bytes: Uint8Array;
}

export interface BootRequest {
  readonly cpus: number;
  readonly el2?: boolean;
  readonly ramSize: number;
  /** The control device's address. */
  readonly control: number;
  /** Finds 64 KiB of the register window that are free, for a device of the platform's own. */
  freePlace(): number;
}

export interface Boot {
  /** They go into QEMU's working folder. */
  readonly files: readonly FirmwareFile[];
  /** Those that choose the board and give it the files. */
  readonly qemuArguments: readonly string[];
  readonly kernelArguments: readonly string[];
  /** Takes the wired interrupts, where QEMU's controller cannot. */
  setLine?(line: InterruptLine): void;
}

export interface Platform {
  /** The `platform.type` of a machine file. */
  readonly type: string;
  readonly cpu: Cpu;
  /** The PCI segment of our root complex, as a guest numbers it. */
  readonly pciSegment: number;
  readonly interrupts: InterruptRouting;
  readonly memoryMap: MemoryMap;
  readonly qemu: QemuBoard;
  readonly firmwareKind: 'device-tree' | 'acpi';
  /** The device tree or the ACPI tables of the machine alone. It throws InputError for what they cannot express. */
  firmware(machine: Machine): FirmwareFile[];
  /** Linux's name for a component that is not on PCI, if the firmware describes it. */
  deviceName(part: Part): string | undefined;
  /** Adds the platform's own devices to the machine, and says how QEMU is to boot it. */
  prepareBoot(machine: Machine, request: BootRequest): Boot;
}

/** Linux's name for a PCI function, such as `0000:00:01.0`. */
export function pciName(segment: number, bdf = ''): string {
  return `${segment.toString(16).padStart(4, '0')}:${bdf}`;
}
