/** The machine's RAM, as the host stack hands it out. */
import type { AddressSpace } from '../../devices/core/address-space.js';
import { formatSize, hex } from '../../devices/core/bits.js';
import type { HostBus } from './bus.js';
import { HostError } from './errno.js';
import { PageAllocator, type Placement } from './page-allocator.js';

/** Zeroed, contiguous RAM. */
export interface Memory {
  readonly physical: number;
  readonly size: number;
  /** The memory itself, not a copy. There is no such view of more than 64 MiB. */
  readonly bytes: Uint8Array;
  /** A second call does nothing. */
  free(): void;
}

export class HostMemory {
  readonly pages: PageAllocator;

  constructor(
    readonly bus: HostBus,
    private readonly space: AddressSpace,
    ram: readonly { readonly base: number; readonly size: number }[],
  ) {
    this.pages = new PageAllocator(bus, ram);
  }

  allocate(size: number, placement?: Placement): Memory {
    const physical = this.pages.allocate(size, placement);
    const view = (): Uint8Array => this.view(physical, size);
    let held = true;
    return {
      physical,
      size,
      get bytes() {
        return view();
      },
      free: () => {
        if (held) this.pages.free(physical);
        held = false;
      },
    };
  }

  view(physical: number, size: number): Uint8Array {
    const bytes = this.space.view(physical, size);
    if (!bytes) throw new HostError('EFAULT', `the ${formatSize(size)} at ${hex(physical)} are not one piece of RAM`);
    return bytes;
  }

  isRam(physical: number, size: number): boolean {
    return this.space.find(physical, size)?.ram !== undefined;
  }
}
