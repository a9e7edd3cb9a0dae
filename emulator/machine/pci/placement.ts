/** Where a device may sit in the fabric, and the function that it is there. */
import type { Context } from '../../../devices/core/component.js';
import { InputError } from '../../../devices/core/errors.js';
import { formatDevfn } from '../../../devices/pci/bdf.js';
import { Bridge } from '../../../devices/pci/bridge.js';
import type { BusKind, PciBus } from '../../../devices/pci/bus.js';
import { facesDownstream } from '../../../devices/pci/capabilities/express.js';
import { checkEndpoint } from '../../../devices/pci/declaration.js';
import { EndpointFunction } from '../../../devices/pci/endpoint-function.js';
import type { PciBridge, PciDevice, PciEndpoint } from '../../../devices/pci/endpoint.js';
import type { PciFunction } from '../../../devices/pci/function.js';
import { DMA_ALIAS_QUIRKS } from '../../../devices/pci/quirks.js';
import type { PciPlacement } from '../file/pci-schema.js';

const RULES: Record<PciBridge['bridge'] | 'endpoint', { on: BusKind[]; otherwise: string }> = {
  rootPort: { on: ['root'], otherwise: 'a root-port sits on the root bus only' },
  upstreamPort: { on: ['link'], otherwise: 'a switch needs the id of a root-port or a switch-port as its bus' },
  downstreamPort: { on: ['switch'], otherwise: 'a switch-port needs the id of a switch as its bus' },
  expressToPci: {
    on: ['root', 'link'],
    otherwise: 'a pci-bridge sits on the root bus, or behind a root-port or a switch-port',
  },
  endpoint: { on: ['root', 'link', 'conventional'], otherwise: 'only switch-ports sit on the bus of a switch' },
};

export function nameOf({ bridge }: PciBus): string {
  return bridge ? `the bus behind ${bridge.id}` : 'the root bus';
}

function chooseDevfn(bus: PciBus, wanted: number | undefined): number {
  const devfn = wanted ?? (bus.kind === 'link' ? 0 : firstFreeSlot(bus));
  const holder = bus.functions.get(devfn);
  if (!holder) return devfn;
  const hint = wanted === undefined ? '; a port takes one device, whose further functions have addr=0.1 and so on' : '';
  throw new InputError(`slot ${formatDevfn(devfn)} of ${nameOf(bus)} is used twice: ${holder.id} is there${hint}`);
}

function firstFreeSlot(bus: PciBus): number {
  const used = new Set([...bus.functions.keys()].map((devfn) => devfn & ~7));
  for (let devfn = 0; devfn < 256; devfn += 8) if (!used.has(devfn)) return devfn;
  throw new InputError(`all 32 slots of ${nameOf(bus)} are in use`);
}

/** The endpoint as it appears in this place: behind a PCI bridge, only what conventional PCI has is left of it. */
function adapt(
  declared: PciEndpoint,
  bus: PciBus,
  { express, quirk, acs, vfOffset, vfStride }: PciPlacement,
): PciEndpoint {
  checkEndpoint(declared);
  if (express && bus.kind === 'conventional')
    throw new InputError(`${nameOf(bus)} is conventional PCI, so express cannot be set`);
  const conventional = bus.kind === 'conventional' || (express === undefined ? declared.conventional : !express);
  const endpoint: PciEndpoint = {
    ...declared,
    create: (pci) => declared.create(pci),
    conventional,
    ...(conventional && { ats: false, pri: undefined, pasid: undefined, sriov: undefined }),
    ...(quirk && { vendorId: DMA_ALIAS_QUIRKS[quirk].vendorId, deviceId: DMA_ALIAS_QUIRKS[quirk].deviceId }),
  };
  if (acs && conventional) throw new InputError('a conventional function cannot have ACS; add express=true');
  if ((vfOffset ?? vfStride) && !endpoint.sriov)
    throw new InputError('vfOffset and vfStride need a device with SR-IOV');
  return endpoint;
}

function addEndpoint(
  context: Context,
  bus: PciBus,
  devfn: number,
  declared: PciEndpoint,
  placement: PciPlacement,
): PciFunction {
  const endpoint = adapt(declared, bus, placement);
  if (bus.kind === 'link') {
    // Software finds an ARI device's functions by a chain through their ARI capabilities.
    const other = [...bus.functions.values()].find(
      (each) => each instanceof Bridge || !each.express !== !!endpoint.conventional,
    );
    if (other)
      throw new InputError(
        `the functions of one device behind a port must be of one kind, and ${other.id} is of another`,
      );
    if (devfn > 7 && endpoint.conventional)
      throw new InputError('behind a port, a conventional function has an addr from 0.0 to 0.7');
  }
  const { acs, quirk } = placement;
  const added = new EndpointFunction(context, bus, devfn, endpoint, {
    acs,
    aliasFunction: quirk && DMA_ALIAS_QUIRKS[quirk].function,
  });
  bus.attachEndpoint(added);
  return added;
}

function addBridge(
  context: Context,
  bus: PciBus,
  devfn: number,
  declared: PciBridge,
  placement: PciPlacement,
): PciFunction {
  const isPort = facesDownstream(declared.bridge);
  const stray = (['express', 'quirk', 'vfOffset', 'vfStride'] as const).find((key) => placement[key] !== undefined);
  if (stray) throw new InputError(`${stray} is for endpoints, not for bridges`);
  if (placement.acs && !isPort) throw new InputError('of the bridges, only a root-port or a switch-port can have ACS');
  if (bus.kind === 'link' && (devfn !== 0 || bus.functions.size > 0)) {
    throw new InputError('behind a port, a bridge is the only function and has addr=0.0');
  }
  const added = new Bridge(context, bus, devfn, declared, placement.acs ?? isPort);
  bus.attachBridge(added);
  return added;
}

export function addFunction(context: Context, bus: PciBus, device: PciDevice, placement: PciPlacement): PciFunction {
  const { on, otherwise } = RULES['bridge' in device ? device.bridge : 'endpoint'];
  if (!on.includes(bus.kind)) throw new InputError(otherwise);
  const devfn = chooseDevfn(bus, placement.addr);
  const added =
    'bridge' in device
      ? addBridge(context, bus, devfn, device, placement)
      : addEndpoint(context, bus, devfn, device, placement);
  bus.root.functions.set(added.id, added);
  return added;
}

/** Software looks for a device's other functions only where it finds function 0. */
export function checkFunctionZero(bus: PciBus): void {
  for (const { id, devfn } of bus.functions.values()) {
    const first = devfn - bus.functionNumberOf(devfn);
    if (bus.functions.has(first)) continue;
    throw new InputError(
      `${id} is at ${formatDevfn(devfn)} of ${nameOf(bus)}, but nothing is at ${formatDevfn(first)}, where software looks first`,
    );
  }
}
