/**
 * What a device can reach, from the hardware's own tables, so that it holds under any software. It asks the IOMMU for
 * the extent at a page, which is a mapping or a hole of any size, and goes on from its end. Extents that follow each
 * other in both address spaces with the same rights are joined. A call makes a bounded number of walks, and says where
 * the next should start.
 */
import { addressOf, hex, PAGE_COUNT, PAGE_SIZE } from '../../devices/core/bits.js';
import type { Space } from '../../iommu/common/explanation.js';
import { findDevice } from '../machine/access.js';
import type { Machine } from '../machine/machine.js';

export interface MappedRange {
  iova: string;
  size: string;
  physical: string;
  read: boolean;
  write: boolean;
}

/** Of one device. */
const MAX_SPACES = 1024;
/** So that one call holds up a running machine for milliseconds only. */
const MAX_WALKS = 4096;

/** The space for requests without a PASID, and then those of its PASIDs. None for a device without an IOMMU. */
export function spacesOf(machine: Machine, device: string, limit = MAX_SPACES): Space[] {
  const { stream } = findDevice(machine, device);
  return stream ? machine.iommu(stream.iommu).inspect().spaces(stream.streamId, limit) : [];
}

/** At most `limit` ranges from the page `from` on, neighbours joined. `next` is the page to go on from, if any. */
export function rangesOf(space: Space, from: number, limit: number): { ranges: MappedRange[]; next?: number } {
  const runs: { page: number; pages: number; target: number; read: boolean; write: boolean }[] = [];
  let page = from;
  for (let walks = 0; page < PAGE_COUNT && walks < MAX_WALKS; walks++) {
    const extent = space.extentAt(page);
    const { target, read = false, write = false } = extent;
    const pages = Math.min(extent.pages, PAGE_COUNT - page);
    if (target !== undefined) {
      const last = runs.at(-1);
      const follows = last && last.page + last.pages === page && last.target + last.pages === target;
      if (follows && last.read === read && last.write === write) last.pages += pages;
      else if (runs.length === limit) break;
      else runs.push({ page, pages, target, read, write });
    }
    page += pages;
  }
  const ranges = runs.map(({ page: first, pages, target, read, write }) => ({
    iova: hex(addressOf(first)),
    size: hex(BigInt(pages) * BigInt(PAGE_SIZE)),
    physical: hex(addressOf(target)),
    read,
    write,
  }));
  return { ranges, ...(page < PAGE_COUNT && { next: page }) };
}
