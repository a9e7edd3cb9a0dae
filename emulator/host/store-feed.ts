/**
 * Tells the sanitizer of the host stack's stores, so that the rules on live tables judge its drivers as they judge Linux.
 *
 * This processor has no cache and keeps its stores in order, so no clean or barrier is ever owed. RAM can also change
 * behind its back: through `machine.memory`, a view of its bytes, or DMA. Such writes are not judged. When the host stack
 * comes upon one, it starts afresh as a new source, and the models read their tables again at their next invalidation.
 * A store costs more to judge than to make, so the work is limited: past a budget, no more stores are seen.
 */
import { alignDown, KiB, PAGE_SIZE } from '../../devices/core/bits.js';
import type { Board } from '../../devices/core/board.js';
import { type CpuSight, type Line, LINE_SIZE, NO_PLACE } from '../../devices/core/cpu-observer.js';
import type { CpuSource } from '../../devices/core/cpu-tracker.js';
import { Attention, LINES_PER_PAGE } from '../../devices/core/watched-page.js';

/** In lines that are copied. It lasts for 2,048 tables of one page, or for 32,768 stores. */
const BUDGET = 2 ** 17;
const COST_OF_STORE = 4;
/** A longer write is a run of whole entries, which is judged only in a table that can point to others. */
const MAX_JUDGED_RUN = 128;
const UNTOUCHED: Line = { dirty: false };

const lineWords = new Uint32Array(LINE_SIZE / 4);

export class StoreFeed implements CpuSource {
  sees: CpuSight = sight();
  /** A larger table would double the time that a boot takes. */
  readonly maxWatchBytes = 128 * KiB;
  private spent = 0;
  /** How closely each line is watched, by page number. */
  private readonly pages = new Map<number, { readonly lines: Uint8Array; watched: number }>();

  constructor(private readonly board: Pick<Board, 'memory' | 'cpu'>) {
    board.cpu.attach(this);
  }

  /** Whether a write may touch memory that a model watches. */
  concerns(address: number, length: number): boolean {
    for (let page = Math.floor(address / PAGE_SIZE); page * PAGE_SIZE < address + length; page++)
      if (this.pages.has(page)) return true;
    return false;
  }

  /** Writes memory in ascending order, at most `unit` bytes in one piece. */
  store(address: number, data: Uint8Array, unit = 8): void {
    const { memory, cpu } = this.board;
    const isRun = data.length > MAX_JUDGED_RUN;
    if (this.spent > BUDGET) this.stop();
    else if (!this.isCurrent(address, data.length, isRun)) this.restart();
    memory.writeBytes(address, data);
    for (let done = 0, end; done < data.length; done = end) {
      const at = address + done;
      end = Math.min(data.length, done + LINE_SIZE - (at % LINE_SIZE));
      const attention = this.attentionAt(at);
      if (attention === Attention.none) continue;
      if (isRun && attention === Attention.stores) {
        this.spent++;
        cpu.copyAgain(alignDown(at, LINE_SIZE));
      } else {
        this.spent += COST_OF_STORE * Math.ceil((end - done) / unit);
        const bytes = end - done === data.length ? data : data.slice(done, end);
        const [release, uncached, atomic, continues] = [false, false, false, done > 0];
        cpu.tellStore({ cpu: 0, place: NO_PLACE, address: at, bytes, unit, release, uncached, atomic, continues });
      }
    }
  }

  attend(lineAddress: number, attention: Attention): void {
    const number = Math.floor(lineAddress / PAGE_SIZE);
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = { lines: new Uint8Array(LINES_PER_PAGE), watched: 0 }));
    const line = (lineAddress % PAGE_SIZE) / LINE_SIZE;
    if (page.lines[line] === Attention.none) this.spent++;
    page.watched += Math.sign(attention) - Math.sign(page.lines[line]);
    page.lines[line] = attention;
    if (page.watched === 0) this.pages.delete(number);
  }

  line(): Line {
    return UNTOUCHED;
  }

  addressesOf(): readonly bigint[] {
    return [];
  }

  still(copy: (nextEvent: () => number) => void): void {
    copy(() => 0);
  }

  drain(): void {
    // Each store is told as it is made.
  }

  private attentionAt(address: number): number {
    const page = this.pages.get(Math.floor(address / PAGE_SIZE));
    return page ? page.lines[Math.floor((address % PAGE_SIZE) / LINE_SIZE)] : Attention.none;
  }

  /** Whether the models know what a write is about to replace. */
  private isCurrent(address: number, length: number, isRun: boolean): boolean {
    for (let at = alignDown(address, LINE_SIZE); at < address + length; at += LINE_SIZE) {
      const attention = this.attentionAt(at);
      // This may be the zeroing of a table that was linked out unseen, and then freed.
      if (isRun && attention === Attention.links) return this.areLinksCurrent();
      if (!isRun && attention !== Attention.none && !this.isLineCurrent(at)) return false;
    }
    return true;
  }

  private areLinksCurrent(): boolean {
    return [...this.pages].every(([number, { lines }]) =>
      lines.every(
        (each, line) => each !== Attention.links || this.isLineCurrent(number * PAGE_SIZE + line * LINE_SIZE),
      ),
    );
  }

  private isLineCurrent(address: number): boolean {
    this.spent++;
    return this.board.cpu.read(address, lineWords) && this.board.memory.stillHolds(address, lineWords);
  }

  private stop(): void {
    this.pages.clear();
    this.board.cpu.attach(undefined);
  }

  private restart(): void {
    this.sees = sight();
    this.pages.clear();
    this.board.cpu.attach(this);
  }
}

function sight(): CpuSight {
  return { stores: true, cleans: false, barriers: false, weakOrder: false };
}
