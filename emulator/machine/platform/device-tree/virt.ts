/** The device tree of an Arm machine: its own components, and the CPU, GIC and UART that QEMU's `virt` board lends. */
import { cells64, reference, type DeviceTreeNode } from '../../../../devices/core/device-tree.js';
import { CONTROL_SIZE } from '../../../../devices/endpoints/control/control.js';
import type { Machine } from '../../machine.js';
import type { Part } from '../../part.js';
import { flatten } from './fdt.js';
import { hostBridgeNode } from './host-bridge.js';

/** How the tree names a CPU and its timer. */
interface Core {
  readonly compatible: string;
  readonly timer: string;
}

export interface TreeOptions {
  readonly cpus?: number;
  /** The control device's address. */
  readonly control?: number;
}

/** Labels have a colon, which no component's id has. */
const GIC_LABEL = 'virt:gic';
const UART_CLOCK_LABEL = 'virt:uart-clock';

const GIC = { distributor: 0x08000000, cpuInterface: 0x08010000, size: 0x10000 };
const UART = { size: 0x1000, hertz: 24_000_000 };
const UARTS = [
  { base: 0x09000000, spi: 1 },
  { base: 0x09040000, spi: 8 },
];
const TIMER_PPIS = [13, 14, 11, 10];
/** The interrupt IDs that the GICv2m frames share. */
const MSI_IDS = { first: 88, count: 56 };

const SPI = 0;
const PPI = 1;
const TRIGGER_FLAGS = { edge: 1, level: 4 };

const ADDRESS_CELLS = { '#address-cells': 2, '#size-cells': 2 };

function located(name: string, base: number, size: number, node: Omit<DeviceTreeNode, 'name'>): DeviceTreeNode {
  const properties = { reg: [...cells64(base), ...cells64(size)], ...node.properties };
  return { ...node, name: `${name}@${base.toString(16)}`, properties };
}

function cpuNodes(core: Core, count: number): DeviceTreeNode[] {
  const cpus = Array.from({ length: count }, (_, index) => ({
    name: `cpu@${index}`,
    properties: {
      device_type: 'cpu',
      compatible: core.compatible,
      reg: index,
      'enable-method': 'psci',
    },
  }));
  const timerFlags = (((1 << count) - 1) << 8) | TRIGGER_FLAGS.level;
  return [
    { name: 'cpus', properties: { '#address-cells': 1, '#size-cells': 0 }, children: cpus },
    { name: 'psci', properties: { compatible: ['arm,psci-1.0', 'arm,psci-0.2'], method: 'hvc' } },
    {
      name: 'timer',
      properties: {
        compatible: core.timer,
        interrupts: TIMER_PPIS.flatMap((ppi) => [PPI, ppi, timerFlags]),
        'always-on': true,
      },
    },
  ];
}

function gicNode({ description: { msiControllers }, platform }: Machine): DeviceTreeNode {
  const share = Math.floor(MSI_IDS.count / msiControllers.length);
  return located('interrupt-controller', GIC.distributor, GIC.size, {
    label: GIC_LABEL,
    properties: {
      compatible: 'arm,cortex-a15-gic',
      reg: [GIC.distributor, GIC.size, GIC.cpuInterface, GIC.size].flatMap(cells64),
      'interrupt-controller': true,
      '#interrupt-cells': 3,
      ...ADDRESS_CELLS,
      ranges: true,
    },
    children: msiControllers.map(({ id, base }, index) =>
      located('v2m', base, platform.interrupts.msi.size, {
        label: id,
        properties: {
          compatible: 'arm,gic-v2m-frame',
          'msi-controller': true,
          'arm,msi-base-spi': MSI_IDS.first + index * share,
          'arm,msi-num-spis': share,
        },
      }),
    ),
  });
}

function uartNodes(): DeviceTreeNode[] {
  const clock = reference(UART_CLOCK_LABEL);
  const uarts = UARTS.map(({ base, spi }) =>
    located('serial', base, UART.size, {
      properties: {
        compatible: ['arm,pl011', 'arm,primecell'],
        interrupts: [SPI, spi, TRIGGER_FLAGS.level],
        clocks: [clock, clock],
        'clock-names': ['uartclk', 'apb_pclk'],
      },
    }),
  );
  return [
    { name: 'chosen', properties: { 'stdout-path': 'serial0' } },
    { name: 'aliases', properties: Object.fromEntries(uarts.map(({ name }, index) => [`serial${index}`, `/${name}`])) },
    {
      name: 'uart-clock',
      label: UART_CLOCK_LABEL,
      properties: { compatible: 'fixed-clock', '#clock-cells': 0, 'clock-frequency': UART.hertz },
    },
    ...uarts,
  ];
}

function partNodes(machine: Machine, { id, platform }: Part): DeviceTreeNode[] {
  const node = platform?.component.deviceTree?.();
  if (!platform || !node) return [];
  const lines = machine.interrupts.lines.filter(({ owner }) => owner === id);
  const properties = {
    interrupts: lines.length > 0 && lines.flatMap(({ number, trigger }) => [SPI, number, TRIGGER_FLAGS[trigger]]),
    ...node.properties,
    ...platform.master?.port.deviceTree,
  };
  const placed = located(node.name, platform.base, platform.component.size, { ...node, label: id, properties });
  if (!node.bus) return [placed];
  return [{ ...node.bus, properties: { ...node.bus.properties, ...ADDRESS_CELLS, ranges: true }, children: [placed] }];
}

export function virtTree(machine: Machine, core: Core, { cpus = 1, control }: TreeOptions = {}): Buffer {
  const { name, ram } = machine.description;
  return flatten({
    name: '',
    properties: {
      model: `iommulab ${name}`,
      compatible: 'linux,dummy-virt',
      'interrupt-parent': reference(GIC_LABEL),
      ...ADDRESS_CELLS,
    },
    children: [
      ...ram.map(({ base, size }) => located('memory', base, size, { properties: { device_type: 'memory' } })),
      ...cpuNodes(core, cpus),
      gicNode(machine),
      ...uartNodes(),
      ...[...machine.parts.values()].flatMap((part) => partNodes(machine, part)),
      ...(machine.pci ? [hostBridgeNode(machine.pci, reference(GIC_LABEL))] : []),
      ...(control === undefined
        ? []
        : [located('control', control, CONTROL_SIZE, { properties: { compatible: 'iommulab,control' } })]),
    ],
  });
}
