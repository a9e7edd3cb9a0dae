/**
 * `missing-cache-clean` and `missing-barrier` for what a store or a register write publishes: a table, the rest of an
 * entry, or the commands in a queue.
 *
 * Each line of it must have left the CPU's cache, unless hardware is coherent. On Arm a barrier must also part the
 * line's last store, or its clean, from the publication, unless that is a release. A clean needs no barrier before it,
 * since it is ordered after the stores to its own line. Coherent hardware may share the CPUs' inner domain, and other
 * hardware cannot. Only the publishing CPU's own stores are judged: another's may be ordered in ways that are not seen.
 */
import { alignUp, hex } from '../../../devices/core/bits.js';
import { Domain, LINE_SIZE, type CpuAction, type CpuObserver, type Line } from '../../../devices/core/cpu-observer.js';
import type { Auditor } from '../auditor.js';
import { entryName, tableName, type EntryStore, type LiveTable, type TableKind } from './kind.js';
import { publicationOf, type LiveRule, type Publication } from './rule.js';

const DOMAINS = { [Domain.nonShareable]: 'this CPU alone', [Domain.inner]: 'the inner shareable domain' };

/** Memory that hardware reads. */
export interface Published {
  /** `table of STEs at 0x1000`. */
  readonly name: string;
  /** What its findings fold by. */
  readonly cause: string;
  readonly section: string;
  readonly coherent: boolean;
}

export class Visibility implements LiveRule {
  /** By CPU: its last store that mattered to a live table. */
  private readonly lastStores: (EntryStore | undefined)[] = [];

  constructor(
    private readonly auditor: Auditor,
    private readonly cpu: CpuObserver,
  ) {}

  stored(change: EntryStore): void {
    if (change.matters) this.lastStores[change.store.cpu] = change;
  }

  linked(table: LiveTable, by: Publication): void {
    const { kind, address, entries } = table;
    if (kind.coherent && !this.needsBarriers) return;
    const section = (!kind.coherent && kind.cleanSection) || kind.section;
    // The same code makes the page tables of every level.
    const what = { ...kind, section, name: tableName(table), cause: kind.structure ? kind.name : 'a page table' };
    // A line that the table shares with something else tells nothing about the table.
    const end = address + entries * kind.entryBytes;
    for (let at = alignUp(address, LINE_SIZE); at + LINE_SIZE <= end; at += LINE_SIZE) {
      const line = this.cpu.line(at);
      if (!kind.coherent && line?.dirty && !kind.structure && this.hasSoftwareBits(kind, at)) continue;
      if (!this.judgeLine(what, at, line, by)) return;
    }
  }

  /** @param steps The stores that gave the entry its present value. */
  madeValid(change: EntryStore, steps: readonly EntryStore[]): void {
    const { kind } = change.table;
    // Without coherency hardware sees a cached line whole, when it is written back.
    if (!kind.coherent && !change.store.uncached) return;
    const earlier = steps.findLast(({ store }) => store.address !== change.store.address);
    const what = { ...kind, name: 'rest of that entry', cause: 'the rest of the entry' };
    if (earlier) this.requireBarrier(what, earlier.store, publicationOf(change));
  }

  /** A register write tells hardware to look at the tables again. */
  announced(by: Publication): void {
    const change = this.lastStores[by.action.cpu];
    if (!change) return;
    this.lastStores[by.action.cpu] = undefined;
    const { kind } = change.table;
    const isCached = !kind.coherent && !change.store.uncached;
    const line = isCached ? this.cpu.line(change.address) : undefined;
    const last = isCached ? line?.clean : change.store;
    if (last) this.requireBarrier({ ...kind, name: entryName(change), cause: 'a changed entry' }, last, by);
  }

  /** Whether all is well with a line. */
  judgeLine(what: Published, address: number, line: Line | undefined, by: Publication): boolean {
    if (line?.store?.cpu !== by.action.cpu) return true;
    if (what.coherent || !line.dirty)
      return this.requireBarrier(what, (!what.coherent && line.clean) || line.store, by);
    const blamed = [
      { role: 'the write that published it', place: by.action.place },
      { role: 'the store that was not cleaned', place: line.store.place },
    ];
    // Zeroes come from an allocator, which owes no clean. Anything else was put there for the hardware.
    const words = new Uint32Array(LINE_SIZE / 4);
    if (this.cpu.read(address, words) && words.some((word) => word !== 0)) blamed.reverse();
    this.auditor.violation(
      'missing-cache-clean',
      what.section,
      `${what.cause} published`,
      () => ({
        message:
          `A write to ${by.name} lets hardware read the ${what.name}, whose line at ${hex(address)} has not been ` +
          "cleaned since its last store. This hardware does not see the CPU's caches, so it may read what was there before.",
        needed: 'a clean of all of it to the point of coherency, before that write',
      }),
      blamed,
    );
    return false;
  }

  private get needsBarriers(): boolean {
    return this.cpu.sees.weakOrder && this.cpu.sees.barriers;
  }

  private requireBarrier(what: Published, earlier: CpuAction, { action, name, cause }: Publication): boolean {
    if (!this.needsBarriers || action.release || earlier.cpu !== action.cpu) return true;
    const domain = this.cpu.barrierAfter(earlier);
    if (domain >= (what.coherent ? Domain.inner : Domain.outer)) return true;
    const between =
      domain === Domain.nonShareable || domain === Domain.inner
        ? `The only barrier between them holds for ${DOMAINS[domain]}`
        : 'No barrier stands between them';
    this.auditor.violation(
      'missing-barrier',
      what.section,
      `${what.cause} published by ${cause}`,
      () => ({
        message:
          `A write to ${name} lets hardware read the ${what.name}, which the same CPU has just written. ` +
          `${between}, so hardware may see that write first, and then read what was there before.`,
        needed: 'DMB OSHST or a stronger barrier before that write, which in Linux is dma_wmb()',
      }),
      [
        { role: 'the write that published it', place: action.place },
        { role: 'what it must be ordered after', place: earlier.place },
      ],
    );
    return false;
  }

  /** Software may set bits of its own in a valid entry and leave the line dirty, since hardware ignores them. */
  private hasSoftwareBits(kind: TableKind, line: number): boolean {
    const words = new Uint32Array(kind.entryBytes / 4);
    for (let at = line; at < line + LINE_SIZE && this.cpu.read(at, words); at += kind.entryBytes) {
      const used = kind.used(words);
      if (kind.isValid(words) && words.some((word, index) => word & ~used[index])) return true;
    }
    return false;
  }
}
