/** A page-table format, as the shared builder needs to know it. */
import type { Words } from '../../../devices/core/layout.js';
import type { Placement } from '../page-allocator.js';

export interface Protection {
  readonly read: boolean;
  readonly write: boolean;
  readonly execute?: boolean;
  /** For privileged requests only. */
  readonly privileged?: boolean;
  /** Registers, such as an MSI doorbell, and not memory. */
  readonly mmio?: boolean;
}

/** A page size. One that is larger than an entry of its level takes several entries: repeated, or contiguous. */
export interface LeafShape {
  /** In bytes. */
  readonly size: number;
  /** An index into `levels`. */
  readonly depth: number;
}

export interface TableFormat {
  readonly entryBytes: 4 | 8;
  /** From the root down. A level's index is `bits` bits of the 4 KiB page number, from bit `shift` up. */
  readonly levels: readonly { readonly shift: number; readonly bits: number }[];
  readonly leaves: readonly LeafShape[];
  /** The width of the physical addresses that a leaf can hold. */
  readonly outputBits: number;
  /** The pages that may be mapped, inclusive. By default from 0, all that the levels index. */
  readonly aperture?: { readonly first: number; readonly last: number };
  /** A table is aligned to its size, and lies anywhere unless this says otherwise. */
  readonly placement?: Placement;
  /** The entry at `depth` that points to a table. An invalid entry is all zeros. */
  table(address: number, depth: number): Words;
  /** The `index`th entry of the leaf that maps `physical`, which is aligned to the leaf's size. */
  leaf(physical: number, shape: LeafShape, protection: Protection, index: number): Words;
  readonly dirty?: {
    isSet(entry: Words): boolean;
    clear(entry: Words): void;
  };
}
