/** A PCI function as enumeration found it: where it is, and what it has. */
import { formatBdf } from '../../../devices/pci/bdf.js';
import { EXPRESS, HEADER, type PortType } from '../../../devices/pci/registers/index.js';
import type { HostBus } from '../bus.js';
import type { Region } from '../device.js';
import type { Bar, BarSlot } from './bars.js';
import { ConfigBlock, findCapabilities, type CapabilityName } from './config.js';

/** A bridge has a window of each kind: `low` below 4 GiB, and `high` for prefetchable 64-bit BARs. */
export type WindowKind = 'low' | 'high';

export interface PciBus {
  readonly number: number;
  /** The last bus number that is routed this way. */
  last: number;
  /** Undefined for the root bus. */
  readonly bridge: PciFunction | undefined;
  /** Without the virtual ones. */
  functions: PciFunction[];
  readonly windows: Partial<Record<WindowKind, Region>>;
}

export function configHeader(bus: HostBus, ecam: number, requesterId: number): ConfigBlock {
  return new ConfigBlock(bus, ecam + requesterId * 4096, 0);
}

export class PciFunction {
  readonly capabilities: Partial<Record<CapabilityName, ConfigBlock>>;
  /** Undefined for conventional PCI. */
  readonly portType: PortType | undefined;
  readonly isBridge: boolean;
  multiFunction = false;
  bars: readonly (Bar | undefined)[] = [];
  /** Of a physical function. Each has the size of one VF's BAR. */
  vfBars: readonly (BarSlot | undefined)[] = [];
  totalVfs = 0;
  /** The bus behind a bridge. */
  secondary: PciBus | undefined;

  /** @param bus For a virtual function, that of its physical function. */
  constructor(
    readonly header: ConfigBlock,
    readonly requesterId: number,
    readonly bus: PciBus,
    readonly physical?: PciFunction,
  ) {
    this.capabilities = findCapabilities(header);
    const type = this.capabilities.express?.get(EXPRESS.Capabilities, 'PortType');
    this.portType = type === undefined ? undefined : EXPRESS.Capabilities.PortType.nameOf(type);
    this.isBridge = header.get(HEADER.HeaderType, 'Layout') === HEADER.HeaderType.Layout.values.bridge;
  }

  get address(): string {
    return formatBdf(this.requesterId);
  }

  /** The bridges above it, nearest first. */
  get upstream(): PciFunction[] {
    const { bridge } = this.bus;
    return bridge ? [bridge, ...bridge.upstream] : [];
  }

  /** A port at the upper end of a link. */
  get facesDownstream(): boolean {
    return this.portType === 'rootPort' || this.portType === 'downstreamPort';
  }

  get hasHotPlugSlot(): boolean {
    return this.facesDownstream && this.capabilities.express?.get(EXPRESS.SlotCapabilities, 'HotPlugCapable') === 1;
  }
}

/** Every function on a bus and below it, each bridge before what is behind it. */
export function functionsUnder(bus: PciBus | undefined): PciFunction[] {
  return bus?.functions.flatMap((each) => [each, ...functionsUnder(each.secondary)]) ?? [];
}
