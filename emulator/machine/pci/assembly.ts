/** Builds a machine's PCIe fabric from its description, and answers for it afterwards. */
import type { Observable } from 'rxjs';
import type { TranslationAgent } from '../../../devices/core/ats.js';
import { hex, MiB } from '../../../devices/core/bits.js';
import { type Board, contextOn } from '../../../devices/core/board.js';
import type { Component, Context, JsonObject } from '../../../devices/core/component.js';
import { InputError } from '../../../devices/core/errors.js';
import type { InterruptLine } from '../../../devices/core/interrupts.js';
import { quote } from '../../../devices/core/properties.js';
import type { State } from '../../../devices/core/state.js';
import { suggest } from '../../../devices/core/suggest.js';
import type { DeviceType } from '../../../devices/endpoints/device-type.js';
import { formatBdf, formatDevfn, parseBdf } from '../../../devices/pci/bdf.js';
import { Bridge } from '../../../devices/pci/bridge.js';
import type { PciBus } from '../../../devices/pci/bus.js';
import { EndpointFunction } from '../../../devices/pci/endpoint-function.js';
import type { PciDevice, PciEndpoint } from '../../../devices/pci/endpoint.js';
import type { PciFunction } from '../../../devices/pci/function.js';
import { IdMap } from '../../../devices/pci/id-map.js';
import { FABRIC_DEVICE, FABRIC_VENDOR } from '../../../devices/pci/ids.js';
import { CORRECTABLE, UNCORRECTABLE, type PciError } from '../../../devices/pci/registers/index.js';
import { RootComplex, type PciErrorReport } from '../../../devices/pci/root-complex.js';
import type { PciFacts } from '../facts.js';
import type { PciPlacement, PciSection } from '../file/pci-schema.js';
import { liveFunction, withVfs, type LiveFunction } from './census.js';
import { iommuMapOf, msiMapOf } from './maps.js';
import { dmaPathOf, type DmaPath, type DmaProbe } from './path.js';
import { addFunction, checkFunctionZero } from './placement.js';
import { busesOf, checkWindows, placeVfs, planBuses, type BusRange } from './plan.js';

export interface PciParts {
  iommu(id: string): TranslationAgent;
  readonly iommuIds: readonly string[];
  readonly msiControllers: readonly { readonly id: string }[];
  interrupt(name: string): InterruptLine;
}

const HOST_BRIDGE: PciEndpoint = {
  vendorId: FABRIC_VENDOR,
  deviceId: FABRIC_DEVICE.hostBridge,
  classCode: 0x060000,
  conventional: true,
  create: () => ({ snapshot: {} }),
};

/** The function and the bridges above it, from the root bus down. */
function lineageOf(last: PciFunction): PciFunction[] {
  return [...(last.bus.bridge ? lineageOf(last.bus.bridge) : []), last];
}

export class PciAssembly {
  readonly root: RootComplex;
  readonly maps: { readonly iommu: IdMap<string>; readonly msi: IdMap<string> };
  private readonly hostBridge: PciFunction;
  /** INTA to INTD. */
  readonly lines: readonly InterruptLine[];
  private readonly placements = new Map<string, PciPlacement & { readonly type: string }>();
  private plan = new Map<PciBus, BusRange>();

  constructor(
    board: Board,
    readonly section: PciSection,
    parts: PciParts,
  ) {
    const controllers = parts.msiControllers.map(({ id }) => id);
    const { iommu, msi } = (this.maps = {
      iommu: iommuMapOf(section, parts.iommuIds),
      msi: msiMapOf(section, controllers),
    });
    this.lines = ['inta', 'intb', 'intc', 'intd'].map((name) => parts.interrupt(name));
    const ranges = iommu.ranges.map((range) => ({ ...range, target: parts.iommu(range.target) }));
    this.root = new RootComplex(board, {
      iommuMap: new IdMap(ranges, iommu.mask),
      msiMap: msi,
      ats: section.ats,
      lines: this.lines,
    });

    const { memory } = board;
    memory.mapMmio('PCI configuration space', section.ecam, section.buses * MiB, this.root.ecam());
    for (const window of [section.window, section.window64]) {
      if (window) memory.mapMmio('PCI window', window.base, window.size, this.root.window(window.base));
    }
    this.hostBridge = addFunction(contextOn(board, 'the host bridge'), this.root.bus, HOST_BRIDGE, {});
    this.root.removals.subscribe(({ id }) => this.placements.delete(id));
  }

  /** The errors that functions log. A subscriber notes them and touches no hardware. */
  get errors(): Observable<PciErrorReport> {
    return this.root.errors;
  }

  /** Adds a device before power-on. Its bridge must have been added first. */
  add<P>(context: Context, type: DeviceType<P>, placement: PciPlacement, properties: P): Component {
    const bus =
      placement.bus === undefined || placement.bus === 'pci' ? this.root.bus : this.bridge(placement.bus).secondary;
    const added = addFunction(context, bus, declare(context, type, properties), placement);
    this.placements.set(added.id, { ...placement, type: type.name });
    bus.bridge?.cardInserted(false);
    return added;
  }

  /** Checks the whole topology, once all devices have been added. */
  finish(): void {
    for (const bus of busesOf(this.root.bus)) {
      checkFunctionZero(bus);
      placeVfs(bus, (id) => this.placements.get(id));
    }
    this.plan = planBuses(this.root.bus, this.section.buses);
    checkWindows(this.root.bus, this.section);
    for (const { scope } of this.maps.iommu.ranges) {
      if (scope === undefined || this.root.functions.has(scope)) continue;
      throw new InputError(`iommuMap has the scope "${scope}", which is no PCI device; ${suggest(scope, this.ids)}`);
    }
  }

  /** Puts an endpoint into a slot. Software hears of a device when its function 0 arrives, so that one comes last. */
  plug<P>(context: Context, type: DeviceType<P>, placement: PciPlacement, properties: P): Component {
    const port = placement.bus === undefined ? this.emptySlot() : this.bridge(placement.bus);
    const bus = port.secondary;
    if (!port.slot?.hotplug) throw new InputError(`${port.id} has no hot-plug slot`);
    const occupant = bus.functions.get(0);
    if (occupant) throw new InputError(`the slot of ${port.id} is in use: ${occupant.id} is there`);
    const device = declare(context, type, properties);
    if ('bridge' in device)
      throw new InputError('a bridge cannot be hot-plugged, since no bus numbers are kept for it');
    const added = addFunction(context, bus, device, placement);
    this.placements.set(added.id, { ...placement, type: type.name });
    try {
      placeVfs(bus, (id) => this.placements.get(id));
    } catch (error) {
      bus.removeAll();
      throw error;
    }
    if (added.devfn === 0) port.cardInserted(true);
    return added;
  }

  /** Takes out the card that a function is on, with its other functions and all that is behind it. */
  unplug(id: string, surprise: boolean): void {
    const port = this.hotplugPortOf(id);
    // Software knows nothing of a card that still lacks function 0, so there is no one to ask.
    port.removeCard(surprise || !port.secondary.functions.has(0));
  }

  hotplugPortOf(id: string): Bridge {
    const port = this.function(id).bus.bridge;
    if (port?.slot?.hotplug) return port;
    throw new InputError(`${id} is not in a hot-plug slot; those are behind a root-port or a switch-port`);
  }

  /** By its id, or by `PF.vfN` while that VF exists. */
  function(id: string): PciFunction {
    const [, name, index] = /^(.*?)(?:\.vf(\d+))?$/s.exec(id) ?? [];
    const named = this.root.functions.get(name);
    const found = index === undefined ? named : named instanceof EndpointFunction && named.sriov?.vfs[Number(index)];
    if (!found) throw new InputError(`there is no PCI function ${quote(id)}; ${suggest(id, this.ids)}`);
    return found;
  }

  /** Every function but the host bridge. A bridge comes before what is behind it, and a PF before its VFs. */
  functions(): LiveFunction[] {
    return this.all.map((each) => this.live(each));
  }

  /** By its id, or by the `bdf` that `functions` gives, with or without the segment `0000:`. */
  find(name: string): LiveFunction {
    const rid = parseBdf(name.replace(/^0000:/, ''));
    if (rid === undefined) return this.live(this.function(name));
    const found = this.root.bus.functionAt(rid, 'message') ?? this.all.find((each) => this.addressOf(each) === rid);
    if (!found || found === this.hostBridge) throw new InputError(`there is no PCI device at ${formatBdf(rid)}`);
    return this.live(found);
  }

  dmaPath(id: string, probe: DmaProbe): DmaPath {
    return dmaPathOf(this.function(id), probe, this.maps.iommu);
  }

  /** Resets one endpoint from outside configuration space, as a platform's reset line does. It acts like an FLR. */
  resetByFirmware(rid: number): void {
    this.root.endpointAt(rid)?.reset('function');
  }

  raiseError(id: string, name: string): void {
    const known = Object.keys({ ...UNCORRECTABLE, ...CORRECTABLE }) as PciError[];
    const error = known.find((each) => each.toLowerCase() === name.toLowerCase());
    if (!error) throw new InputError(`there is no PCI error ${quote(name)}; the errors are ${known.join(', ')}`);
    this.function(id).reportError(error);
  }

  /** The vendor and device IDs of the functions with ACS, as `1234:1b01`. */
  acsIds(): string[] {
    const digits = (value: number): string => hex(value, 4).slice(2);
    const withAcs = [...this.root.functions.values()].filter(({ acs }) => acs);
    return [...new Set(withAcs.map(({ identity }) => `${digits(identity.vendorId)}:${digits(identity.deviceId)}`))];
  }

  describe(): PciFacts {
    const { ecam, buses, window, window64, ats, msiMap } = this.section;
    const { iommu, msi } = this.maps;
    const span = ({ base, size }: PciSection['window']): PciFacts['window'] => ({ base: hex(base), size: hex(size) });
    return {
      ecam: hex(ecam),
      buses,
      window: span(window),
      ...(window64 && { window64: span(window64) }),
      ats,
      intx: this.lines.map(({ number }) => number),
      iommuMap: iommu.ranges.map(({ rid, length, target, firstId, scope }) =>
        scope === undefined ? { rid, length, iommu: target, streamId: firstId } : { scope, iommu: target },
      ),
      iommuMapMask: iommu.mask,
      ...(msiMap
        ? {
            msiMap: msi.ranges.map(({ rid, length, target, firstId }) => ({
              rid,
              length,
              controller: target,
              deviceId: firstId,
            })),
            msiMapMask: msi.mask,
          }
        : { msiParent: msi.ranges.at(0)?.target }),
    };
  }

  /** By the bus numbers that enumeration will assign, whatever they are now. */
  describeDevice(id: string): JsonObject {
    const described = this.function(id);
    const { bus, devfn } = described;
    const lineage = lineageOf(described);
    const ridOf = (offset: number): number => (this.rangeOf(bus).number << 8) + offset;
    const ownDevfn = described instanceof EndpointFunction ? described.requestDevfn : devfn;
    const requester = ridOf(bus.kind === 'conventional' ? 0 : ownDevfn);
    const inScope = (scope: string): boolean => lineage.some((each) => each.id === scope);
    const [iommu, msi] = [this.maps.iommu, this.maps.msi].map((map) => {
      const range = map.rangeOf(requester, inScope);
      return range && { target: range.target, id: map.idOf(requester, range) };
    });
    const sriov = described instanceof EndpointFunction ? described.sriov : undefined;
    const behind = described instanceof Bridge ? this.rangeOf(described.secondary) : undefined;
    return {
      bdf: formatBdf(ridOf(devfn)),
      ...(bus.bridge && { bus: bus.bridge.id }),
      path: lineage.map((each) => formatDevfn(each.devfn)),
      ...(requester !== ridOf(devfn) && { dmaAlias: formatBdf(requester) }),
      ...(iommu && { iommu: iommu.target, streamId: iommu.id }),
      ...(msi && { msiController: msi.target, msiDeviceId: msi.id }),
      ...(behind && { secondaryBus: behind.number, subordinateBus: behind.subordinate }),
      ...(described instanceof Bridge && described.slot && { slot: described.slot.number }),
      ...(sriov && { vfs: { total: sriov.totalVfs, first: formatBdf(ridOf(sriov.devfnOf(0))), stride: sriov.stride } }),
    };
  }

  /** Not the devices: each is a part of the machine, and a PF stores its VFs. All of them must exist already. */
  persist(state: State): void {
    this.root.persist(state);
    state.child('hostBridge', this.hostBridge);
  }

  private get ids(): string[] {
    return [...this.placements.keys()];
  }

  private get all(): PciFunction[] {
    return this.ids.flatMap((id) => withVfs(this.function(id)));
  }

  private live(each: PciFunction): LiveFunction {
    return liveFunction(each, this.placements.get(each.physical.id)?.type ?? '', this.addressOf(each), this.maps.iommu);
  }

  private addressOf(each: PciFunction): number {
    return each.numbered ? each.requesterId : (this.rangeOf(each.bus).number << 8) + each.devfn;
  }

  private get bridges(): Bridge[] {
    return busesOf(this.root.bus).flatMap((bus) => bus.bridges);
  }

  private rangeOf(bus: PciBus): BusRange {
    const range = this.plan.get(bus);
    if (!range) throw new Error('the PCI topology is not finished');
    return range;
  }

  private bridge(id: string): Bridge {
    const found = this.root.functions.get(id);
    if (found instanceof Bridge) return found;
    if (found) throw new InputError(`${id} is an endpoint, so it cannot be a bus`);
    const known = this.bridges.map((each) => each.id);
    throw new InputError(
      `no bridge "${id}" comes before this device; ${known.length > 0 ? suggest(id, known) : 'add a root-port first'}`,
    );
  }

  private emptySlot(): Bridge {
    const port = this.bridges.find(({ slot, secondary }) => slot?.hotplug && !secondary.functions.has(0));
    if (!port) throw new InputError('there is no empty hot-plug slot; a root-port or a switch-port has one');
    return port;
  }
}

function declare<P>(context: Context, type: DeviceType<P>, properties: P): PciDevice {
  if (!type.pci) throw new InputError(`${type.name} is not a PCI device`);
  return type.pci(context, properties);
}
