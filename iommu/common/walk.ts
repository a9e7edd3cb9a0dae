/** The walk down a radix page table, which is the same for every format once the format has read its descriptors. */
import { extract, pow2 } from '../../devices/core/bits.js';
import type { AnyLayout } from '../../devices/core/layout.js';
import type { Cache, Labels } from './cache.js';
import type { Descriptor, TableReader } from './descriptor.js';

/** A level's index is `bits` bits of the 4 KiB page number, from bit `shift` up. */
export interface Level {
  /** For provenance and traces. */
  readonly name: string;
  /** As the architecture counts. */
  readonly number: number;
  readonly shift: number;
  readonly bits: number;
  readonly layout: AnyLayout;
}

/** A table on the way down, and what a walk cache holds. */
export interface TablePointer {
  readonly kind: 'table';
  readonly address: number;
  /** Flags of the format's own that gather on the way, such as the permissions of the tables above. */
  readonly inherited: number;
}

/** How a walk ends. A format adds what it needs. */
export interface WalkEnd {
  readonly kind: 'leaf' | 'fault';
}

/** One page table, as one request sees it. */
export interface RadixTable<End extends WalkEnd> {
  readonly root: TablePointer;
  /** From the root down. */
  readonly levels: readonly Level[];
  /** Never returns a table at the last level. */
  decode(descriptor: Descriptor, level: Level, inherited: number): TablePointer | End;
  /** The fault for a descriptor that cannot be read, at a physical address. */
  abort(address: number, level: Level): End;
  /** For nested tables: the physical address of a descriptor, or a fault. It adds what it reads to `provenance`. */
  locate?(address: number, level: Level, provenance: Descriptor[]): number | End;
}

/** Where a walk finds and leaves table pointers. */
export interface WalkCache {
  readonly cache: Pick<Cache<TablePointer>, 'lookup' | 'fill'>;
  readonly tag: number;
  readonly marks?: Labels;
}

/**
 * Walks to the leaf or the fault for a page, from the deepest cached table if there is one. Every descriptor behind
 * the result is added to `provenance`, those behind a cached table too.
 */
export function walk<End extends WalkEnd>(
  reader: TableReader,
  table: RadixTable<End>,
  page: number,
  provenance: Descriptor[],
  cached?: WalkCache,
): End {
  const { levels } = table;
  const inheritedReads = provenance.length;
  let pointer = table.root;
  let depth = 0;

  const hit = cached?.cache.lookup(cached.tag, page);
  if (hit) {
    // An entry left by a table of another shape under the same tag fits no level, and is passed over.
    const above = levels.findIndex((level) => pow2(level.shift) === hit.span);
    if (above >= 0 && above < levels.length - 1) {
      pointer = hit.value;
      depth = above + 1;
      provenance.push(...hit.provenance);
    }
  }

  for (; ; depth++) {
    const level = levels[depth];
    const entry = pointer.address + extract(page, level.shift, level.bits) * level.layout.bytes;
    const address = table.locate ? table.locate(entry, level, provenance) : entry;
    if (typeof address !== 'number') return address;
    const descriptor = reader.read(level.name, level.layout, address);
    if (!descriptor) return table.abort(address, level);
    provenance.push(descriptor);
    const next = table.decode(descriptor, level, pointer.inherited);
    if (next.kind !== 'table') return next;
    pointer = next;
    cached?.cache.fill(cached.tag, page, pow2(level.shift), next, provenance.slice(inheritedReads), cached.marks);
  }
}
