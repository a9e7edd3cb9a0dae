/**
 * `contiguous-mismatch`, with no DMA needed. The 16 copies of a large page or a supersection cannot be written at once,
 * so a group may disagree while software sets it up or takes it down. It is wrong if software turns from one to the other
 * before the group agrees, or reaches a checkpoint.
 */
import { alignDown, formatSize, hex } from '../../devices/core/bits.js';
import type { Auditor } from '../sanitizer/auditor.js';
import type { EntryStore } from '../sanitizer/live/kind.js';
import { SECTION } from './audit.js';
import { COPIES, DESCRIPTOR_BYTES, shapeOf, SHAPES, type Level } from './format.js';

const MAX_GROUPS = 256;

/** A group that disagrees, as its last store left it. */
interface Group {
  readonly level: Level;
  readonly last: EntryStore;
  readonly words: Uint32Array;
}

function isCopy(level: Level, word: number): boolean {
  return shapeOf(level, word)?.copies === COPIES;
}

export class Copies {
  /** By the address of their first descriptor. */
  private readonly groups = new Map<number, Group>();

  constructor(private readonly auditor: Auditor) {
    auditor.atCheckpoint(() => {
      for (const [start, group] of this.groups)
        if (group.last.table.live && this.disagreement(group.level, start)) this.report(start, group);
      if (!auditor.context.sanitizer.inDryRun) this.groups.clear();
    });
  }

  stored(level: Level, change: EntryStore): void {
    const { table, address, before, after, store } = change;
    const setsUp = isCopy(level, after[0]);
    if (!setsUp && !isCopy(level, before[0])) return;
    const start = alignDown(address, COPIES * DESCRIPTOR_BYTES);
    const old = this.groups.get(start);
    this.groups.delete(start);
    // A descriptor that is written in bytes passes through values that software never meant.
    if (store.size < DESCRIPTOR_BYTES && setsUp) return;
    if (old?.last.table === table && isCopy(level, old.last.after[0]) !== setsUp) return this.report(start, old);
    const words = this.disagreement(level, start);
    if (!words) return;
    if (this.groups.size >= MAX_GROUPS) this.groups.clear();
    this.groups.set(start, { level, last: change, words });
  }

  /** A group's descriptors, if they disagree. */
  private disagreement(level: Level, start: number): Uint32Array | undefined {
    const words = new Uint32Array(COPIES);
    if (!this.auditor.context.memory.cpu.read(start, words)) return undefined;
    return words.some((word) => word !== words[0]) && words.some((word) => isCopy(level, word)) ? words : undefined;
  }

  private report(start: number, { level, last, words }: Group): void {
    const size = formatSize((level === 1 ? SHAPES.supersection : SHAPES.largePage).size);
    const copy = words.find((word) => isCopy(level, word)) ?? 0;
    const count = words.filter((word) => word === copy).length;
    this.auditor.violation(
      'contiguous-mismatch',
      SECTION,
      size,
      () => ({
        message:
          `Software has left ${hex(copy, 8)} in only ${count} of the ${COPIES} level ${level} descriptors from ` +
          `${hex(start)}.\nThey belong to one page of ${size}, which hardware may cache from any of them.`,
        needed: `all ${COPIES} descriptors written, and all cleared`,
      }),
      { role: 'the last store to one of them', place: last.store.place },
    );
  }
}
