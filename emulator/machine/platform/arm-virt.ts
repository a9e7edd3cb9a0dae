/** An Arm machine with a device tree, a GICv2 and GICv2m frames for MSIs, on QEMU's `virt` board. */
import { GiB, MiB } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import type { Machine } from '../machine.js';
import { type TreeOptions, virtTree } from './device-tree/virt.js';
import type { FirmwareFile, Platform } from './platform.js';

const RAM_BASE = GiB;
const QEMU_ECAM = 0x3f000000;
const CARRIER_SLOT = 1;
const TREE_FILE = 'machine.dtb';

const CORES = {
  // Linux shares a CPU's page tables only with an SMMU whose addresses are as wide, and this CPU has 48 bits.
  arm64: { model: 'neoverse-n1', compatible: 'arm,armv8', timer: 'arm,armv8-timer', hasEl2: true },
  armhf: { model: 'cortex-a15', compatible: 'arm,cortex-a15', timer: 'arm,armv7-timer', hasEl2: false },
};

/** With a device tree, Linux asks for ACS only after it has enumerated, so we name the bits that it would have set. */
function acsArguments({ pci }: Machine): string[] {
  const ids = pci?.acsIds() ?? [];
  return ids.length > 0 ? [`pci=config_acs=${ids.map((id) => `111x1@pci:${id}`).join(';')}`] : [];
}

export function armVirt(cpu: keyof typeof CORES): Platform {
  const core = CORES[cpu];
  const firmware = (machine: Machine, options?: TreeOptions): FirmwareFile[] => [
    { name: TREE_FILE, bytes: virtTree(machine, core, options) },
  ];
  return {
    type: 'arm-virt',
    cpu,
    pciSegment: 0,
    interrupts: {
      // SPIs 48 to 55 can be raised through the GICv2m frame, in order with the MSIs; those take 56 to 111.
      lines: {
        edge: [
          [48, 55],
          [112, 255],
        ],
        level: [[112, 255]],
      },
      msi: { base: 0x08020000, size: 0x1000, doorbell: 0x40 },
      messages: 'device-id',
    },
    memoryMap: { ramBase: RAM_BASE, maxRam: 255 * GiB, registers: { base: 0x20000000, size: 256 * MiB } },
    qemu: {
      cpu: core.model,
      carrierSlot: CARRIER_SLOT,
      configWrite: (offset, value) => [`writel ${QEMU_ECAM + (CARRIER_SLOT << 15) + offset} ${value}`],
      interruptController: 'arm_gic',
      serialPrefix: 'ttyAMA',
      // VFIO asks for a controller that isolates MSIs, which GICv2m does not.
      kernelArguments: ['earlycon', 'vfio_iommu_type1.allow_unsafe_interrupts=1', 'iommufd.allow_unsafe_interrupts=1'],
    },
    firmwareKind: 'device-tree',
    firmware,
    deviceName({ platform }) {
      const node = platform?.component.deviceTree?.();
      return platform && node && `${platform.base.toString(16)}.${node.name}`;
    },
    prepareBoot(machine, { cpus, el2, ramSize, control }) {
      if (el2 && !core.hasEl2) throw new InputError(`el2 is for arm64, not ${cpu}.`);
      const highMemory = RAM_BASE + ramSize > 4 * GiB ? 'highmem-ecam=off' : 'highmem=off';
      return {
        files: firmware(machine, { cpus, control }),
        qemuArguments: ['-M', `virt,gic-version=2,${highMemory}${el2 ? ',virtualization=on' : ''}`, '-dtb', TREE_FILE],
        kernelArguments: acsArguments(machine),
      };
    },
  };
}
