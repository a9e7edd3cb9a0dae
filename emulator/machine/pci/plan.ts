/** What enumeration will make of a topology: the VFs' requester IDs, the bus numbers, and the space that BARs need. */
import { alignUp, formatSize } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import type { BarFile } from '../../../devices/pci/bars.js';
import type { PciBus } from '../../../devices/pci/bus.js';
import { WINDOW_GRANULE } from '../../../devices/pci/registers/index.js';
import type { PciPlacement, PciSection } from '../file/pci-schema.js';
import { nameOf } from './placement.js';

export function busesOf(bus: PciBus): PciBus[] {
  return [bus, ...bus.bridges.flatMap(({ secondary }) => busesOf(secondary))];
}

/**
 * Gives the VFs of each PF on a bus their routing IDs. On a link they follow the device's last function. On the root
 * bus they stay in their PF's slot where they fit, and otherwise go to the bus numbers that follow.
 */
export function placeVfs(bus: PciBus, placementOf: (id: string) => PciPlacement | undefined): void {
  const holders = new Map([...bus.functions].map(([devfn, { id }]) => [devfn, id]));
  for (const { id, requestDevfn } of bus.endpoints) if (!holders.has(requestDevfn)) holders.set(requestDevfn, id);
  const pfs = bus.endpoints.flatMap(({ id, devfn, sriov }) =>
    sriov ? [{ id, devfn, sriov, ...placementOf(id) }] : [],
  );
  const isFixed = ({ vfOffset }: PciPlacement): boolean => vfOffset !== undefined;
  for (const pf of [...pfs.filter(isFixed), ...pfs.filter((each) => !isFixed(each))]) {
    const { id, devfn, sriov, vfOffset, vfStride = 1 } = pf;
    const span = (sriov.totalVfs - 1) * vfStride;
    const after = (start: number, end: number): number => {
      let first = start;
      for (const held of holders.keys()) if (held >= first && held < end) first = held + 1;
      return first;
    };
    const slotEnd = (devfn | 7) + 1;
    const near = after(devfn, bus.kind === 'link' ? Infinity : slotEnd);
    const first = bus.kind === 'link' || near + span < slotEnd ? near : after(256, Infinity);
    sriov.place(vfOffset ?? first - devfn, vfStride, bus.kind === 'link' && pf === pfs[0]);
    for (let index = 0; index < sriov.totalVfs; index++) {
      const at = sriov.devfnOf(index);
      const holder = holders.get(at);
      if (holder !== undefined) throw new InputError(`VF ${index} of ${id} would have the requester ID of ${holder}`);
      if (at > 0xffff) throw new InputError(`too few bus numbers: VF ${index} of ${id} would lie past bus 255`);
      holders.set(at, `a VF of ${id}`);
    }
  }
}

export interface BusRange {
  readonly number: number;
  readonly subordinate: number;
}

/** Depth first and with none to spare, as Linux numbers buses. Those that a bus's VFs need come before its bridges'. */
export function planBuses(root: PciBus, available: number): Map<PciBus, BusRange> {
  const plan = new Map<PciBus, BusRange>();
  let firstWithout: string | undefined;
  const visit = (bus: PciBus, number: number): number => {
    let last = number;
    if (number >= available) firstWithout ??= nameOf(bus);
    for (const { id, sriov } of bus.endpoints) {
      if (sriov) last = Math.max(last, number + (sriov.devfnOf(sriov.totalVfs - 1) >> 8));
      if (last >= available) firstWithout ??= `the VFs of ${id}`;
    }
    for (const { secondary } of bus.bridges) last = visit(secondary, last + 1);
    plan.set(bus, { number, subordinate: last });
    return last;
  };
  const needed = visit(root, 0) + 1;
  if (firstWithout === undefined) return plan;
  throw new InputError(
    `too few bus numbers: the topology needs ${needed} and buses is ${available}, which leaves none for ${firstWithout}`,
  );
}

interface Need {
  readonly name: string;
  readonly size: number;
  readonly alignment: number;
  /** It can go in a prefetchable 64-bit window. */
  readonly high: boolean;
}

function barNeeds(owner: string, file: BarFile, count: number): Need[] {
  return file.bars.map((bar) => ({
    name: `BAR ${bar.index} of ${owner}`,
    size: file.sizeOf(bar) * count,
    alignment: file.sizeOf(bar),
    high: bar.is64 === true && bar.prefetchable === true,
  }));
}

/** Where ranges end when they are laid out from `base`, the most aligned first. */
function pack(needs: readonly Need[], base: number): number {
  const sorted = [...needs].sort((a, b) => b.alignment - a.alignment);
  return sorted.reduce((end, { size, alignment }) => alignUp(end, alignment) + size, base);
}

function largest(needs: readonly Need[]): Need {
  return needs.reduce((a, b) => (b.size > a.size ? b : a));
}

function needsOf(bus: PciBus): Need[] {
  const endpoints = bus.endpoints.flatMap(({ id, bars, sriov }) => [
    ...barNeeds(id, bars, 1),
    ...(sriov ? barNeeds(`the ${sriov.totalVfs} VFs of ${id}`, sriov.bars, sriov.totalVfs) : []),
  ]);
  const windows = bus.bridges.flatMap(({ id, secondary }) => {
    const all = needsOf(secondary);
    return [false, true].flatMap((high) => {
      const behind = all.filter((need) => need.high === high);
      if (behind.length === 0) return [];
      const alignment = Math.max(WINDOW_GRANULE, ...behind.map((need) => need.alignment));
      return [
        {
          name: `the window of ${id}, with ${largest(behind).name}`,
          size: alignUp(pack(behind, 0), WINDOW_GRANULE),
          alignment,
          high,
        },
      ];
    });
  });
  return [...endpoints, ...windows];
}

/** Every BAR must fit, those of all VFs too. */
export function checkWindows(root: PciBus, { window, window64 }: PciSection): void {
  const all = needsOf(root);
  for (const [key, range] of Object.entries({ window, window64 })) {
    const needs = all.filter(({ high }) => (high && window64 !== undefined) === (key === 'window64'));
    if (!range || pack(needs, range.base) <= range.base + range.size) continue;
    const { name, size } = largest(needs);
    throw new InputError(
      `the BARs cannot fit: aligned, they need ${formatSize(pack(needs, range.base) - range.base)} and ${key} has ` +
        `${formatSize(range.size)}; the largest is ${name} (${formatSize(size)})`,
    );
  }
}
