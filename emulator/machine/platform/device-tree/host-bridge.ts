/** The root complex as a generic ECAM host bridge in a device tree. */
import { MiB } from '../../../../devices/core/bits.js';
import { cells64, reference, type DeviceTreeNode, type Reference } from '../../../../devices/core/device-tree.js';
import { InputError } from '../../../../devices/core/errors.js';
import type { InterruptLine } from '../../../../devices/core/interrupts.js';
import { type IdMap, RID_COUNT } from '../../../../devices/pci/id-map.js';
import type { PciSection } from '../../file/pci-schema.js';
import type { PciAssembly } from '../../pci/assembly.js';

/** The first cell of a PCI address. */
const SPACE = { memory32: 0x02000000, prefetchable64: 0x43000000 };
const SLOT_SHIFT = 11;
const SPI = 0;
const LEVEL_HIGH = 4;

type Cells = (number | Reference)[];

function mapProperties(name: string, { ranges, mask }: IdMap<string>): Record<string, Cells | number | false> {
  return {
    [name]:
      ranges.length > 0 &&
      ranges.flatMap(({ rid, target, firstId, length }) => [rid, reference(target), firstId, length]),
    [`${name}-mask`]: ranges.length > 0 && mask !== RID_COUNT - 1 && mask,
  };
}

function interruptMap(lines: readonly InterruptLine[], gic: Reference): Cells {
  return [0, 1, 2, 3].flatMap((slot) =>
    [0, 1, 2, 3].flatMap((pin) => [
      ...[slot << SLOT_SHIFT, 0, 0, pin + 1],
      ...[gic, 0, 0, SPI, lines[(slot + pin) % 4].number, LEVEL_HIGH],
    ]),
  );
}

export function hostBridgeNode({ section, maps, lines }: PciAssembly, gic: Reference): DeviceTreeNode {
  const { ecam, buses, window, window64, ats, msiMap } = section;
  if (maps.iommu.ranges.some(({ scope }) => scope !== undefined)) {
    throw new InputError('a device tree cannot express the scopes in pci.iommuMap; give ranges of requester IDs');
  }
  const range = (space: number, { base, size }: PciSection['window']): number[] => [
    space,
    ...[base, base, size].flatMap(cells64),
  ];
  return {
    name: `pcie@${ecam.toString(16)}`,
    properties: {
      compatible: 'pci-host-ecam-generic',
      device_type: 'pci',
      reg: [ecam, buses * MiB].flatMap(cells64),
      'bus-range': [0, buses - 1],
      'linux,pci-domain': 0,
      '#address-cells': 3,
      '#size-cells': 2,
      '#interrupt-cells': 1,
      ranges: [...range(SPACE.memory32, window), ...(window64 ? range(SPACE.prefetchable64, window64) : [])],
      'interrupt-map-mask': [3 << SLOT_SHIFT, 0, 0, 7],
      'interrupt-map': interruptMap(lines, gic),
      'dma-coherent': true,
      'ats-supported': ats,
      ...mapProperties('iommu-map', maps.iommu),
      ...(msiMap
        ? mapProperties('msi-map', maps.msi)
        : { 'msi-parent': maps.msi.ranges.length > 0 && reference(maps.msi.ranges[0].target) }),
    },
  };
}
