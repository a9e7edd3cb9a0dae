/**
 * One IOMMU's way to the rules that need the CPUs' stores, cleans and barriers. The model describes its tables as kinds,
 * and says when its roots change, when software invalidates, and when a doorbell rings. Where stores are not seen,
 * nothing is followed and nothing is found. None of this is in a snapshot: the tables are read again after one.
 */
import { alignDown } from '../../../devices/core/bits.js';
import { LINE_SIZE, NO_PLACE, type CpuObserver, type CpuSight } from '../../../devices/core/cpu-observer.js';
import type { Provenance } from '../../common/descriptor.js';
import type { Auditor } from '../auditor.js';
import { Breaks } from './breaks.js';
import { Cleans } from './cleans.js';
import { Filling } from './filling.js';
import { LiveIds, type IdRules } from './ids.js';
import type { EntryStore, Link } from './kind.js';
import type { LiveRule, Publication } from './rule.js';
import { Tree } from './tree.js';
import { TornUpdates } from './updates.js';
import { Visibility, type Published } from './visibility.js';

export class LiveTables {
  private readonly cpu: CpuObserver;
  private readonly cleans: Cleans;
  private readonly visibility: Visibility;
  private readonly rules: LiveRule[];
  private readonly tree: Tree;
  /** Another object means other CPUs, whose arrival has ended every watch. */
  private sight: CpuSight | undefined;

  /** @param roots The tables that registers point to, while hardware may read them. */
  constructor(
    private readonly auditor: Auditor,
    private readonly roots: () => readonly Link[],
  ) {
    const { memory, sanitizer } = auditor.context;
    const cpu = (this.cpu = memory.cpu);
    this.cleans = new Cleans(auditor, cpu);
    this.visibility = new Visibility(auditor, cpu);
    const updates = new TornUpdates(auditor, cpu, this.visibility);
    this.rules = [this.cleans, this.visibility, updates, new Breaks(auditor), new Filling(auditor, cpu)];
    this.tree = new Tree(cpu, this.rules);
    auditor.atCheckpoint(() => {
      if (!sanitizer.inDryRun) for (const rule of this.rules) rule.checkpoint?.();
    });
  }

  /** How many tables are being followed. */
  get size(): number {
    return this.tree.size;
  }

  /** Whether `used` has anything to look for. */
  get mayBeUnclean(): boolean {
    return this.cleans.size > 0;
  }

  /** A space of IDs, for `TableKind.ids`. */
  ids(rules: IdRules): LiveIds {
    const ids = new LiveIds(this.auditor, rules);
    this.rules.push({
      stored: ({ store }) => void (ids.place = store.place),
      checkpoint: () => (ids.place = NO_PLACE),
    });
    return ids;
  }

  /**
   * The roots may have changed. Call it also after a reset.
   * @param register The register whose write, which is being served, publishes them.
   */
  refresh(register?: string): void {
    const { sees } = this.cpu;
    if (sees !== this.sight) this.tree.setRoots([]);
    this.sight = sees;
    if (sees.stores && this.auditor.enabled) this.tree.setRoots(this.roots(), this.writeTo(register));
  }

  /** A snapshot is being restored. The tables are read again at the next invalidation, when memory is back too. */
  restart(): void {
    this.tree.setRoots([]);
    this.sight = undefined;
  }

  /**
   * Software has asked for an invalidation of something in this cache, whatever its scope.
   * @param names Whether it is meant for a changed structure. By default it is, if the same CPU made the change.
   */
  invalidated(cache: string, names?: (change: EntryStore) => boolean): void {
    if (this.cpu.sees !== this.sight) this.refresh();
    if (this.tree.size > 0) for (const rule of this.rules) rule.invalidated?.(cache, names);
  }

  /** All invalidations so far are complete. */
  synchronized(): void {
    if (this.tree.size > 0) for (const rule of this.rules) rule.synchronized?.();
  }

  /** A device's access has been let through by these descriptors, of which the last is the leaf. */
  used(provenance: Provenance): void {
    this.cleans.used(provenance);
  }

  /** The register write that is being served starts invalidations, so changes to tables must be visible by now. */
  doorbell(register: string): void {
    const by = this.writeTo(register);
    if (by) this.visibility.announced(by);
  }

  /** The register write that is being served hands hardware this part of a queue. False if that is a finding. */
  queued(register: string, queue: Published, address: number, bytes: number): boolean {
    const by = this.writeTo(register);
    if (!by || bytes === 0) return true;
    for (let at = alignDown(address, LINE_SIZE); at < address + bytes; at += LINE_SIZE)
      if (!this.visibility.judgeLine(queue, at, this.cpu.line(at), by)) return false;
    return true;
  }

  private writeTo(name: string | undefined): Publication | undefined {
    const action = this.cpu.access;
    return action && name !== undefined && this.auditor.enabled ? { action, name, cause: name } : undefined;
  }
}
