/** Gives every BAR and bridge window its address. */
import { alignUp, formatSize, high32, low32, MiB } from '../../../devices/core/bits.js';
import { HEADER, TYPE1, WINDOW_GRANULE } from '../../../devices/pci/registers/index.js';
import type { Region } from '../device.js';
import { HostError } from '../errno.js';
import { BarSlot } from './bars.js';
import { functionsUnder, type PciBus, type PciFunction, type WindowKind } from './function.js';

/** The room that a hot-plug slot keeps for a later device, halved until all fits. */
const SLOT_ROOM: Record<WindowKind, number> = { low: 32 * MiB, high: 1024 * MiB };

interface Claim {
  readonly size: number;
  readonly align: number;
  place(base: number): void;
}

/** Places all that is on a bus and below it within the bus's windows, and opens the bridges. */
export function assignResources(bus: PciBus): void {
  for (const kind of ['low', 'high'] as const) {
    const { base, size } = bus.windows[kind] ?? { base: 0, size: 0 };
    for (let room = SLOT_ROOM[kind]; ; room = room > WINDOW_GRANULE ? room / 2 : 0) {
      const claims = new Planner(kind, (bus.windows.high?.size ?? 0) > 0, size > 0 ? room : 0).claimsOn(bus);
      const { bases, end } = pack(claims, base);
      if (end <= base + size) {
        claims.forEach((claim, index) => claim.place(bases[index]));
        break;
      }
      if (room > 0) continue;
      throw new HostError(
        'ENOSPC',
        `bus ${bus.number} needs ${formatSize(end - base)} of a window of ${formatSize(size)}`,
      );
    }
  }
  for (const { isBridge, header } of functionsUnder(bus)) {
    if (isBridge) header.update(HEADER.Command, { MemorySpace: true, BusMaster: true });
  }
}

class Planner {
  constructor(
    private readonly kind: WindowKind,
    private readonly hasHighWindow: boolean,
    private readonly slotRoom: number,
  ) {}

  /** The strictest alignment first. */
  claimsOn(bus: PciBus): Claim[] {
    const claims = bus.functions.flatMap((each) => [
      ...each.bars.flatMap((bar) => (bar instanceof BarSlot ? this.barClaim(bar, 1) : [])),
      ...each.vfBars.flatMap((bar) => (bar ? this.barClaim(bar, each.totalVfs) : [])),
      ...(each.secondary ? [this.windowClaim(each, each.secondary)] : []),
    ]);
    return claims.sort((a, b) => b.align - a.align);
  }

  private barClaim(bar: BarSlot, count: number): Claim[] {
    if ((this.hasHighWindow && bar.is64 && bar.prefetchable ? 'high' : 'low') !== this.kind) return [];
    return [{ size: bar.size * count, align: bar.size, place: (base) => bar.place(base) }];
  }

  private windowClaim(bridge: PciFunction, secondary: PciBus): Claim {
    const claims = this.claimsOn(secondary);
    const { bases, end } = pack(claims, 0);
    const room = bridge.hasHotPlugSlot ? this.slotRoom : 0;
    const size = alignUp(Math.max(end, room), WINDOW_GRANULE);
    return {
      size,
      align: size === 0 ? 1 : Math.max(claims.at(0)?.align ?? 0, room, WINDOW_GRANULE),
      place: (base) => {
        secondary.windows[this.kind] = { base, size };
        openWindow(bridge, this.kind, { base, size });
        claims.forEach((claim, index) => claim.place(base + bases[index]));
      },
    };
  }
}

function pack(claims: readonly Claim[], start: number): { bases: number[]; end: number } {
  let end = start;
  const bases = claims.map(({ size, align }) => {
    end = alignUp(end, align) + size;
    return end - size;
  });
  return { bases, end };
}

function openWindow({ header }: PciFunction, kind: WindowKind, { base, size }: Region): void {
  const [first, last] = size > 0 ? [base, base + size - 1] : [WINDOW_GRANULE, 0];
  const bounds = { Base: low32(first), Limit: low32(last) };
  if (kind === 'low') return header.update(TYPE1.Memory, bounds);
  header.update(TYPE1.Prefetchable, bounds);
  header.write(TYPE1.PrefetchableBaseUpper, high32(first));
  header.write(TYPE1.PrefetchableLimitUpper, high32(last));
}
