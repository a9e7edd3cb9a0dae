/** Checks of addresses that come from users, and the choice of free ones. */
import { alignUp, formatSize, hex, PAGE_COUNT, PAGE_SIZE, pageOf, type Wide } from '../../../devices/core/bits.js';
import type { Region } from '../device.js';
import type { PageTable } from '../drivers/page-table.js';
import { HostError } from '../errno.js';

export const LAST_IOVA = 2n ** 64n - 1n;

/** An address or size of up to 64 bits, exactly. */
export function wide(value: Wide, what: string): bigint {
  const isWhole = typeof value === 'bigint' || Number.isInteger(value);
  if (!isWhole || value < 0) throw new HostError('EINVAL', `${what} must be a whole number from 0, not ${value}`);
  if (value > LAST_IOVA) throw new HostError('EOVERFLOW', `${what} ${hex(value)} has more than 64 bits`);
  return BigInt(value);
}

/** A page-aligned address or size, as a number of 4 KiB pages. */
export function wholePages(value: Wide, what: string): number {
  if (typeof value === 'number' && value >= 0 && value % PAGE_SIZE === 0 && value / PAGE_SIZE < PAGE_COUNT) {
    return value / PAGE_SIZE;
  }
  const exact = wide(value, what);
  if (exact % BigInt(PAGE_SIZE)) throw new HostError('EINVAL', `${what} ${hex(exact)} is not a multiple of 4 KiB`);
  return pageOf(exact);
}

/** Next fit: an address that was just unmapped is the last to be used again. */
export class IovaCursor {
  /** @param limit The page before which it stays, unless the aperture begins above it. */
  constructor(
    private readonly table: PageTable,
    private readonly avoided: readonly Region[],
    private next: number,
    private readonly limit: number,
  ) {}

  take(pages: number): number {
    const first = Math.max(this.table.aperture.first, 1);
    const page = this.search(Math.max(this.next, first), pages) ?? this.search(first, pages);
    if (page === undefined) throw new HostError('ENOSPC', `the domain has no free ${formatSize(pages * PAGE_SIZE)}`);
    this.next = page + pages;
    return page;
  }

  private search(from: number, pages: number): number | undefined {
    const { aperture, pageSizes } = this.table;
    const end = Math.min(aperture.last + 1, aperture.first + this.limit);
    const alignment = Math.max(2 ** Math.ceil(Math.log2(pages)), pageSizes[0] / PAGE_SIZE);
    for (let page = alignUp(from, alignment); page + pages <= end;) {
      const start = page * PAGE_SIZE;
      const region = this.avoided.find(({ base, size }) => base < start + pages * PAGE_SIZE && start < base + size);
      const leaf = this.table.firstLeaf(page, pages);
      if (region) page = alignUp((region.base + region.size) / PAGE_SIZE, alignment);
      else if (leaf) page = alignUp(leaf.page + leaf.pages, alignment);
      else return page;
    }
    return undefined;
  }
}
