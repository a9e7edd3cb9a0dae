/** What unmaps have left stale in the hardware's caches, until it is invalidated. */
import type { PageSource } from '../page-allocator.js';

export interface StaleRange {
  readonly page: number;
  readonly pages: number;
  /** In bytes, if every leaf in the range had this size. */
  readonly leafSize: number | undefined;
  /** Tables went too, so a leaf-only invalidation is not enough. */
  readonly tables: boolean;
}

export class Gather {
  ranges: StaleRange[] = [];
  /** Hardware may walk these until the invalidation is complete. */
  private tables: { readonly source: PageSource; readonly address: number }[] = [];

  get holdsTables(): boolean {
    return this.tables.length > 0;
  }

  /** Joins the range to the last one where they touch. */
  add(range: StaleRange): void {
    const last = this.ranges.at(-1);
    if (!last || range.page > last.page + last.pages || last.page > range.page + range.pages) {
      this.ranges.push(range);
      return;
    }
    const page = Math.min(last.page, range.page);
    this.ranges[this.ranges.length - 1] = {
      page,
      pages: Math.max(last.page + last.pages, range.page + range.pages) - page,
      leafSize: last.leafSize === range.leafSize ? range.leafSize : undefined,
      tables: last.tables || range.tables,
    };
  }

  holdTable(source: PageSource, address: number): void {
    this.tables.push({ source, address });
  }

  overlaps(page: number, pages: number): boolean {
    return this.ranges.some((range) => range.page < page + pages && page < range.page + range.pages);
  }

  /** Has the ranges invalidated, and only then frees the tables. */
  flush(invalidate: (ranges: readonly StaleRange[]) => void): void {
    if (this.ranges.length > 0) invalidate(this.ranges);
    const { tables } = this;
    this.ranges = [];
    this.tables = [];
    for (const { source, address } of tables) source.free(address);
  }
}
