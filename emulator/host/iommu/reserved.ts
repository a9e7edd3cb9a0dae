import type { ReservedRegion } from '../drivers/driver.js';

/** Sorted by address, with the regions of one kind that overlap or touch joined. */
export function mergeRegions(regions: readonly ReservedRegion[]): ReservedRegion[] {
  const merged: ReservedRegion[] = [];
  for (const region of regions.toSorted((a, b) => a.base - b.base)) {
    const index = merged.findLastIndex(({ kind, base, size }) => kind === region.kind && region.base <= base + size);
    if (index < 0) merged.push(region);
    else {
      const { kind, base, size } = merged[index];
      merged[index] = { kind, base, size: Math.max(size, region.base + region.size - base) };
    }
  }
  return merged;
}
