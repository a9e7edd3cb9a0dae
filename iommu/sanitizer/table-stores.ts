/**
 * Has the CPUs tell of their stores to the tables from which an IOMMU has cached something, since only a store to
 * watched memory comes with its callers. Nothing says when a table is freed, so a page is let go once it has had many
 * stores and no entry has come from it meanwhile, or when it is filled bytewise.
 */
import { alignDown, PAGE_SIZE } from '../../devices/core/bits.js';
import { type CpuObserver, NO_PLACE, type Place, type Store, type Watch } from '../../devices/core/cpu-observer.js';
import type { Provenance } from '../common/descriptor.js';

const MAX_PAGES = 4096;
/** Enough to fill a whole table and to clear it again, twice. */
const STORES_PER_USE = 4096;
const MAX_CLEARINGS = 2 ** 16;

interface Page {
  watch: Watch | undefined;
  storesLeft: number;
}

export class TableStores {
  private readonly pages = new Map<number, Page>();
  /** By a descriptor's address: the first store that cleared it since it was read. */
  private readonly clearings = new Map<number, Place>();

  constructor(private readonly cpu: CpuObserver) {}

  /** These descriptors have just been read. */
  follow(provenance: Provenance): void {
    for (const { address } of provenance) {
      const base = alignDown(address, PAGE_SIZE);
      (this.pages.get(base) ?? this.begin(base)).storesLeft = STORES_PER_USE;
    }
    this.clearings.delete(provenance.at(-1)?.address ?? 0);
  }

  /** Where a descriptor was cleared, which a later store to it would hide. */
  clearedAt(address: number): Place {
    return this.clearings.get(address) ?? NO_PLACE;
  }

  private begin(base: number): Page {
    if (this.pages.size >= MAX_PAGES) this.end(this.pages.keys().next().value ?? 0);
    const page: Page = { watch: undefined, storesLeft: 0 };
    page.watch = this.cpu.watch(base, PAGE_SIZE, {
      store: (store) => (store.size === 1 || --page.storesLeft <= 0 ? this.end(base) : this.note(store)),
    });
    this.pages.set(base, page);
    return page;
  }

  private note({ address, before, after, place }: Store): void {
    if (after.some(Boolean) || !before.some(Boolean) || this.clearings.has(address)) return;
    if (this.clearings.size >= MAX_CLEARINGS) this.clearings.clear();
    this.clearings.set(address, place);
  }

  private end(base: number): void {
    this.pages.get(base)?.watch?.end();
    this.pages.delete(base);
  }
}
