/** Short-descriptor tables, as the rules on live tables follow them. No IOMMU that walks them is coherent. */
import { PAGE_SIZE, pow2 } from '../../devices/core/bits.js';
import type { Auditor } from '../sanitizer/auditor.js';
import type { TableKind } from '../sanitizer/live/kind.js';
import { LiveTables } from '../sanitizer/live/tables.js';
import { Copies } from './copies.js';
import {
  DESCRIPTOR_BYTES,
  isTable,
  LEVEL2_BITS,
  LEVEL_SHIFT,
  shapeOf,
  TABLE,
  type Level,
  type ShortFormat,
} from './format.js';

const TLB = 'tlb';
const ALL_BITS = [~0];
const TYPE_BITS = [3];

export class LiveShortTables extends LiveTables {
  /** @param root The level 1 table while hardware may walk it, and otherwise 0. */
  constructor(auditor: Auditor, format: ShortFormat, section: string, root: () => number) {
    const copies = new Copies(auditor);
    const kindOf = (level: Level): TableKind => {
      const isValid = ([word]: Uint32Array): boolean => isTable(level, word) || shapeOf(level, word) !== undefined;
      const outputOf = ([word]: Uint32Array, index: number): number | undefined => {
        const shape = shapeOf(level, word);
        return shape && format.outputOf(shape, word) + (index % shape.copies) * pow2(LEVEL_SHIFT[level]) * PAGE_SIZE;
      };
      return {
        name: `level ${level} descriptor`,
        section,
        entryBytes: DESCRIPTOR_BYTES,
        cache: TLB,
        coherent: false,
        isValid,
        used: (words) => (isValid(words) ? ALL_BITS : TYPE_BITS),
        // A page may be split in place, since nothing says that these IOMMUs mind.
        needsBreak(old, now, index) {
          const [from, to] = [outputOf(old, index), outputOf(now, index)];
          return from !== undefined && to !== undefined && from !== to;
        },
        stored: (change) => copies.stored(level, change),
      };
    };
    const second = kindOf(2);
    const first: TableKind = {
      ...kindOf(1),
      links: ([word]) =>
        isTable(1, word) ? [{ kind: second, address: TABLE.Base.of(word), entries: pow2(LEVEL2_BITS) }] : [],
    };
    super(auditor, () => (root() === 0 ? [] : [{ kind: first, address: root(), entries: pow2(format.level1Bits) }]));
  }

  /** The write to this register, which is being served, starts a flush. Tables are followed from then at the latest. */
  flushStarted(register: string): void {
    this.refresh(register);
    this.doorbell(register);
    this.invalidated(TLB);
  }

  /** Software has read the TLB, and may have found that there is nothing to flush. */
  tlbRead(): void {
    this.invalidated(TLB);
    this.synchronized();
  }
}
