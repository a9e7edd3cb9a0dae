/**
 * `missing-cache-clean` for an entry of a live table, where hardware is not coherent.
 *
 * An entry is kept from a store that matters until the clean of its line. It becomes a suspect when an invalidation or a
 * DMA comes first. For a page table that is no proof: an interrupt or another CPU can come between a correct driver's
 * store and its clean, and invalidate for reasons of its own. So a suspect is reported once software has plainly moved
 * on: it changes the entry again, or reaches a checkpoint. A late clean acquits it, provided that another invalidation
 * follows if hardware may have cached the old value.
 */
import { LINE_SIZE, NO_PLACE, type Clean, type CpuObserver, type Place } from '../../../devices/core/cpu-observer.js';
import type { Provenance } from '../../common/descriptor.js';
import type { Auditor } from '../auditor.js';
import { differ, entryName, type EntryStore, type LiveTable } from './kind.js';
import { showChange, type LiveRule } from './rule.js';

const MAX_DIRTY = 2 ** 16;

interface Dirty {
  readonly change: EntryStore;
  /** The first invalidation since the store, as the place that asked for it. */
  invalidation?: Place;
  /** The first device whose DMA went through it. */
  device?: string;
  /** It was cleaned after that invalidation, and waits for another. */
  late?: boolean;
}

export class Cleans implements LiveRule {
  /** By table and address. */
  private readonly dirty = new Map<LiveTable, Map<number, Dirty>>();
  private readonly byAddress = new Map<number, Dirty>();
  /** By cache: the entries for which the next invalidation changes something. */
  private readonly waiting = new Map<string, Set<Dirty>>();

  constructor(
    private readonly auditor: Auditor,
    private readonly cpu: CpuObserver,
  ) {
    auditor.atCheckpoint(() => {
      for (const entry of this.byAddress.values()) this.report(entry, 'a checkpoint says that software is done');
    });
  }

  get size(): number {
    return this.byAddress.size;
  }

  stored(change: EntryStore): void {
    const { table, address, store } = change;
    if (table.kind.coherent || !change.matters || !this.cpu.sees.cleans) return;
    const old = this.byAddress.get(address);
    if (old?.change.table === table && (old.device ?? old.invalidation) !== undefined)
      this.report(old, 'software has changed it again');
    if (old) this.forget(old);
    if (store.uncached || this.byAddress.size >= MAX_DIRTY) return;
    const entry = { change };
    this.byAddress.set(address, entry);
    this.dirty.set(table, (this.dirty.get(table) ?? new Map<number, Dirty>()).set(address, entry));
    this.wait(entry);
  }

  cleaned(table: LiveTable, { address }: Clean): void {
    const entries = this.dirty.get(table);
    for (let at = address; entries?.size && at < address + LINE_SIZE; at += table.kind.entryBytes) {
      const entry = entries.get(at);
      if (!entry) continue;
      entry.late = entry.invalidation !== undefined && table.kind.isValid(entry.change.before);
      if (entry.late) this.wait(entry);
      else this.forget(entry);
    }
  }

  unlinked(table: LiveTable): void {
    for (const entry of this.dirty.get(table)?.values() ?? []) {
      if (entry.device !== undefined && !entry.late) this.report(entry, 'its table has been taken away');
      this.forget(entry);
    }
    this.dirty.delete(table);
  }

  invalidated(cache: string, names?: (change: EntryStore) => boolean): void {
    const waiting = this.waiting.get(cache);
    for (const entry of waiting ?? []) {
      const { table, store } = entry.change;
      entry.invalidation = this.auditor.culprits.served;
      // Structures are not changed or invalidated from interrupts.
      const isOwn = this.cpu.access?.cpu === store.cpu && (names?.(entry.change) ?? true);
      const isProof = !entry.late && table.kind.structure && isOwn;
      if (isProof) this.report(entry, 'software has invalidated it');
      if (isProof || entry.late) this.forget(entry);
    }
    if (waiting?.size) waiting.clear();
  }

  /** A device's access has been let through by these descriptors. */
  used(provenance: Provenance): void {
    if (this.byAddress.size === 0) return;
    for (const descriptor of provenance) {
      const entry = this.byAddress.get(descriptor.address);
      if (!entry || entry.late || differ(entry.change.table.kind, descriptor.words, entry.change.after)) continue;
      entry.device ??= this.auditor.device ?? 'a device';
      // A driver cleans a new pointer before it maps anything below it, so this is no race with the device.
      const { table, before } = entry.change;
      const leaf = provenance[provenance.length - 1];
      if (descriptor === leaf || table.kind.isValid(before)) continue;
      const heard = new Uint32Array(leaf.words.length);
      if (!this.cpu.read(leaf.address, heard) || heard.some((word, index) => word !== leaf.words[index])) continue;
      this.report(entry, 'software has mapped memory below it');
      this.forget(entry);
    }
  }

  checkpoint(): void {
    for (const entry of this.byAddress.values()) this.forget(entry);
  }

  private wait(entry: Dirty): void {
    const { cache } = entry.change.table.kind;
    this.waiting.set(cache, (this.waiting.get(cache) ?? new Set()).add(entry));
  }

  private forget(entry: Dirty): void {
    const { table, address } = entry.change;
    this.byAddress.delete(address);
    this.dirty.get(table)?.delete(address);
    this.waiting.get(table.kind.cache)?.delete(entry);
  }

  private report({ change, device, invalidation, late }: Dirty, proof: string): void {
    const { name, section, cleanSection = section } = change.table.kind;
    const fault = late ? 'was cleaned only after its invalidation' : 'has not been cleaned since it was changed';
    const use = device === undefined ? '' : ` A DMA by ${device} has relied on it.`;
    this.auditor.violation(
      'missing-cache-clean',
      cleanSection,
      `${name} ${fault}`,
      () => {
        const { lines, facts } = showChange(change, change.before, change.after);
        return {
          message:
            `The ${entryName(change)} ${fault}, and ${proof}.${use}\n` +
            `This hardware does not see the CPU's caches, so it may still go by the old value.\n${lines}`,
          needed: 'a clean of its line to the point of coherency after the store, and before any invalidation or DMA',
          facts: { ...facts, device },
        };
      },
      [
        { role: 'the store that was not cleaned', place: change.store.place },
        { role: 'the invalidation that followed', place: invalidation ?? NO_PLACE },
      ],
    );
  }
}
