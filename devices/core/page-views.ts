/** Views of the pages of RAM that DMA has used whole. Finding a page and making its view cost as much as copying it. */
import { PAGE_SIZE } from './bits.js';
import type { DmaRequest } from './dma.js';
import type { Ram } from './ram.js';

const PLACES = 4096;
const NO_PAGE = -1;

/** Direct-mapped. */
export class PageViews {
  private readonly pages = new Float64Array(PLACES).fill(NO_PAGE);
  private readonly views = new Array<Uint8Array | undefined>(PLACES).fill(undefined);
  private isEmpty = true;

  constructor(private readonly moved: { read: number; written: number }) {}

  view(page: number): Uint8Array | undefined {
    const place = page & (PLACES - 1);
    return this.pages[place] === page ? this.views[place] : undefined;
  }

  /** Copies between a page and a request's data. */
  copy(request: DmaRequest, view: Uint8Array): void {
    const { write, start } = request;
    if (write) {
      view.set(request.part(start, PAGE_SIZE));
      this.moved.written += PAGE_SIZE;
    } else {
      request.data.set(view, start);
      this.moved.read += PAGE_SIZE;
    }
  }

  /** @param offset Of the page, in its RAM. */
  remember(page: number, ram: Ram, offset: number): void {
    if (ram.readOnly) return;
    const place = page & (PLACES - 1);
    this.pages[place] = page;
    this.views[place] = ram.view(offset, PAGE_SIZE);
    this.isEmpty = false;
  }

  clear(): void {
    if (!this.isEmpty) this.views.fill(undefined);
    this.isEmpty = true;
  }
}
