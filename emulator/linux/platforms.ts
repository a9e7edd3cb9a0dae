/** The QEMU machine that lends each architecture its CPU, interrupt controller and serial ports. */
import { GiB, MiB } from '../../devices/core/bits.js';
import type { Arch } from './tools/index.js';

export const CARRIER_SIZE = 256 * MiB;

export interface Platform {
  /** The value of `-M`, for RAM that ends at an address. */
  machine(ramEnd: number): string;
  readonly cpu: string;
  readonly ramBase: number;
  readonly maxRam: number;
  /** Where the carrier's BAR goes, and with it all of our hardware. */
  readonly carrierBase: number;
  readonly carrierSlot: number;
  /** The qtest commands that write a doubleword of the carrier's configuration space. */
  configWrite(offset: number, value: number): string[];
  /** The QEMU type of the interrupt controller that our lines drive, unless we bring our own. */
  readonly interruptController?: string;
  /** The console is port 0, and port 1 is the link for kernels without /dev/mem. */
  readonly serialPrefix: string;
  readonly kernelArguments: readonly string[];
}

const VIRT_ECAM = 0x3f000000;

const VIRT: Omit<Platform, 'cpu'> = {
  machine: (ramEnd) => `virt,gic-version=2,${ramEnd > 4 * GiB ? 'highmem-ecam=off' : 'highmem=off'}`,
  ramBase: GiB,
  maxRam: 255 * GiB,
  carrierBase: 0x20000000,
  carrierSlot: 1,
  configWrite(offset, value) {
    return [`writel ${VIRT_ECAM + (this.carrierSlot << 15) + offset} ${value}`];
  },
  interruptController: 'arm_gic',
  serialPrefix: 'ttyAMA',
  // VFIO asks for a controller that isolates MSIs, which GICv2m does not.
  kernelArguments: ['earlycon', 'vfio_iommu_type1.allow_unsafe_interrupts=1', 'iommufd.allow_unsafe_interrupts=1'],
};

export const PLATFORMS: Record<Arch, Platform> = {
  // Linux shares a CPU's page tables only with an SMMU whose addresses are as wide, and this CPU has 48 bits.
  arm64: { ...VIRT, cpu: 'neoverse-n1' },
  armhf: { ...VIRT, cpu: 'cortex-a15' },
  amd64: {
    machine: () => 'pc,hpet=off',
    cpu: 'max,la57=off',
    ramBase: 0,
    maxRam: 2 * GiB,
    carrierBase: 0x80000000,
    carrierSlot: 5,
    configWrite(offset, value) {
      return [`outl 0xcf8 ${0x80000000 + (this.carrierSlot << 11) + offset}`, `outl 0xcfc ${value}`];
    },
    serialPrefix: 'ttyS',
    // With interrupt remapping, the timer's interrupt through QEMU's IOAPIC never arrives.
    kernelArguments: ['earlyprintk=serial', 'no_timer_check'],
  },
};
