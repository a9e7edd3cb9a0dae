/** The DMA remapping reporting table (VT-d 4.1, chapter 8). */
import { integer, table, type AcpiTable, type Bytes } from '../../../devices/core/acpi.js';
import { InputError } from '../../../devices/core/errors.js';
import { parseDevfn } from '../../../devices/pci/bdf.js';
import { RID_COUNT } from '../../../devices/pci/id-map.js';
import type { AcpiContext, AcpiDescription, DevicePlace, InterruptSource, PlacedUnit } from '../../common/firmware.js';
import type { RemappingUnit } from '../unit.js';

const STRUCTURE = { DRHD: 0, RMRR: 1, ATSR: 2 };
const SCOPE = { endpoint: 1, hierarchy: 2, ioapic: 3 };
const INTR_REMAP = 1;
const INCLUDE_PCI_ALL = 1;
const ALL_PORTS = 1;

interface ReportedUnit extends PlacedUnit<RemappingUnit> {
  /** The ids of its endpoints and bridges. */
  readonly scopes: readonly string[];
  /** It has every device that no other unit names. */
  readonly includesAll: boolean;
}

export function describeInAcpi(placed: readonly PlacedUnit<RemappingUnit>[], context: AcpiContext): AcpiDescription {
  const { scoped, rest } = scopesOf(context.pci, placed.at(0)?.id);
  checkNesting(context.devices, scoped);
  // The unit for all other devices must come last. It also takes the messages of the IOAPICs.
  const units = placed
    .map((each): ReportedUnit => {
      const includesAll = each.id === rest;
      const scopes = includesAll ? [] : [...scoped].flatMap(([scope, iommu]) => (iommu === each.id ? [scope] : []));
      return { ...each, scopes, includesAll };
    })
    .sort((a, b) => Number(a.includesAll) - Number(b.includesAll));
  return {
    tables: [dmar(units, context)],
    reservedMemory: units.flatMap(({ unit }) => unit.features.rmrrs),
    interruptRoute: units.at(-1)?.unit,
  };
}

function dmar(units: readonly ReportedUnit[], context: AcpiContext): AcpiTable {
  const { pci, ioapics } = context;
  const devices = new Map(context.devices.map((device) => [device.id, device]));
  // A default device that --device has left out takes its part of the table with it.
  const scopesFor = (ids: readonly string[]): Bytes => ids.flatMap((id) => deviceScope(devices.get(id)));
  const segment = integer(context.segment, 2);
  const features = units.map(({ unit }) => unit.features);
  const remaps = features.every(({ interruptRemapping }) => interruptRemapping);

  const drhds = units.map(({ base, scopes, includesAll }, index) => {
    const sources = remaps && index === units.length - 1 ? ioapics.flatMap(ioapicScope) : [];
    const flags = [includesAll ? INCLUDE_PCI_ALL : 0, 0];
    return structure(STRUCTURE.DRHD, flags, segment, integer(base, 8), scopesFor(scopes), sources);
  });
  const rmrrs = features
    .flatMap(({ rmrrs }) => rmrrs)
    .map(({ base, size, devices: ids }) => {
      const scopes = scopesFor(ids);
      const range = [...integer(base, 8), ...integer(base + size - 1, 8)];
      return scopes.length > 0 ? structure(STRUCTURE.RMRR, [0, 0], segment, range, scopes) : [];
    });

  const withAts = pci?.ats ? features.filter(({ ats }) => ats) : [];
  const allPorts = withAts.some(({ atsRootPorts }) => !atsRootPorts);
  const ports = allPorts ? [] : scopesFor(withAts.flatMap(({ atsRootPorts = [] }) => atsRootPorts));
  const atsr =
    allPorts || ports.length > 0 ? structure(STRUCTURE.ATSR, [allPorts ? ALL_PORTS : 0, 0], segment, ports) : [];

  const width = Math.min(...features.map(({ physicalBits }) => physicalBits));
  return table('DMAR', 1, [[width - 1, remaps ? INTR_REMAP : 0], integer(0, 10), ...drhds, ...rmrrs, atsr].flat());
}

/** The unit of each scope in `pci.iommuMap`, and the one for all the rest. */
function scopesOf(pci: AcpiContext['pci'], first: string | undefined): { scoped: Map<string, string>; rest?: string } {
  const scoped = new Map<string, string>();
  if (!pci?.iommuMap) return { scoped, rest: first };
  if (pci.iommuMapMask !== RID_COUNT - 1) throw new InputError('a DMAR table cannot express pci.iommuMapMask');
  for (const [index, { iommu, scope, rid = 0, length = RID_COUNT, streamId = 0 }] of pci.iommuMap.entries()) {
    if (scope === undefined && rid === 0 && length === RID_COUNT && streamId === 0) return { scoped, rest: iommu };
    if (scope === undefined) {
      throw new InputError(`a DMAR table cannot express the range in pci.iommuMap[${index}]; give a scope`);
    }
    if (!scoped.has(scope)) scoped.set(scope, iommu);
  }
  return { scoped };
}

/** A bridge's scope is all that is behind it, with no exceptions. */
function checkNesting(devices: readonly DevicePlace[], scoped: ReadonlyMap<string, string>): void {
  const parents = new Map(devices.map(({ id, bus }) => [id, bus]));
  for (const [scope, iommu] of scoped) {
    for (let bridge = parents.get(scope); bridge !== undefined; bridge = parents.get(bridge)) {
      if ((scoped.get(bridge) ?? iommu) === iommu) continue;
      throw new InputError(`a DMAR table cannot give ${scope} another unit than ${bridge}, which it is behind`);
    }
  }
}

function structure(type: number, ...parts: Bytes[]): Bytes {
  const body = parts.flat();
  if (body.length + 4 > 0xffff) throw new InputError('a structure of the DMAR table has too many device scopes');
  return [...integer(type, 2), ...integer(body.length + 4, 2), ...body];
}

function scopeEntry(type: number, id: number, bus: number, devfns: readonly number[]): Bytes {
  return [type, 6 + 2 * devfns.length, 0, 0, id, bus, ...devfns.flatMap((devfn) => [devfn >> 3, devfn & 7])];
}

function deviceScope(device: DevicePlace | undefined): Bytes {
  if (!device) return [];
  if (!device.path) throw new InputError(`a DMAR table cannot name ${device.id}, which is not a PCI device`);
  const path = device.path.map((step) => parseDevfn(step) ?? 0);
  return scopeEntry(device.secondaryBus === undefined ? SCOPE.endpoint : SCOPE.hierarchy, 0, 0, path);
}

function ioapicScope({ id, sourceId }: InterruptSource): Bytes {
  return scopeEntry(SCOPE.ioapic, id, sourceId >> 8, [sourceId & 0xff]);
}
