/** From requester IDs to the IDs that an IOMMU or an MSI controller knows, as `iommu-map` and `msi-map` have it. */

/** How many requester IDs there are. */
export const RID_COUNT = 0x10000;

export interface IdRange<Target> {
  /** The range of masked requester IDs, and what the first of them becomes. */
  readonly rid: number;
  readonly length: number;
  readonly firstId: number;
  readonly target: Target;
  /** Narrows the range to a device scope: one device, or a bridge and all behind it, by its id. */
  readonly scope?: string;
}

export class IdMap<Target> {
  constructor(
    readonly ranges: readonly IdRange<Target>[],
    readonly mask: number,
  ) {}

  /** The first range that holds a requester ID. */
  rangeOf(rid: number, inScope: (scope: string, rid: number) => boolean): IdRange<Target> | undefined {
    const masked = rid & this.mask;
    // No iterator: this is on the way of every DMA, and one keeps V8 from inlining it.
    for (let at = 0, count = this.ranges.length; at < count; at++) {
      const range = this.ranges[at];
      if (masked < range.rid || masked >= range.rid + range.length) continue;
      if (range.scope === undefined || inScope(range.scope, rid)) return range;
    }
    return undefined;
  }

  idOf(rid: number, range: IdRange<Target>): number {
    return range.firstId + (rid & this.mask) - range.rid;
  }

  /** The way back. Where the mask gives several requesters one ID, it leads to the one whose other bits are zero. */
  ridOf(target: Target, id: number): number | undefined {
    const range = this.ranges.find(
      (each) => each.target === target && id >= each.firstId && id < each.firstId + each.length,
    );
    return range && range.rid + id - range.firstId;
  }
}
