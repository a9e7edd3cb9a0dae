/**
 * The global invalidations that must follow a new root table or interrupt table. Setting a pointer makes a list of the
 * caches to invalidate, in the order that the specification gives. A global invalidation takes its cache off the front
 * of the list. Whatever is left when the table is first used, or at a checkpoint, is a finding.
 */
import type { State } from '../../../devices/core/state.js';
import { GSTS, IRTA, RTADDR, TTM } from '../layouts/registers.js';
import type { Parts } from '../parts.js';

const CACHES = ['context cache', 'PASID cache', 'IOTLB', 'interrupt entry cache'] as const;
export type GlobalInvalidation = (typeof CACHES)[number];
export type Pointer = 'SRTP' | 'SIRTP';

export class TablePointers {
  /** In the order in which they must come. */
  private owed: Record<Pointer, GlobalInvalidation[]> = { SRTP: [], SIRTP: [] };
  /** Those that came before their turn. */
  private early = new Set<GlobalInvalidation>();

  constructor(private readonly parts: Parts) {
    parts.auditor.atCheckpoint(() => this.review());
  }

  reset(): void {
    this.owed = { SRTP: [], SIRTP: [] };
  }

  /** §6.6 and §6.7. */
  pointerSet(command: Pointer): void {
    const { features, root } = this.parts;
    if (features.enhancedRootPointers) return;
    this.early.clear();
    if (command === 'SIRTP') this.owed.SIRTP = ['interrupt entry cache'];
    else if (root.mode === TTM.scalable) this.owed.SRTP = ['context cache', 'PASID cache', 'IOTLB'];
    else this.owed.SRTP = root.mode === TTM.legacy ? ['context cache', 'IOTLB'] : [];
  }

  invalidatedGlobally(cache: GlobalInvalidation): void {
    for (const list of Object.values(this.owed)) {
      if (list[0] === cache) list.shift();
      else if (list.includes(cache)) this.early.add(cache);
    }
  }

  /** The tables behind a pointer are in use, or software says that it is done. */
  require(command: Pointer): void {
    const missing = this.owed[command].at(0);
    if (!missing) return;
    const wasEarly = this.early.has(missing);
    const rule = wasEarly
      ? 'invalidation-out-of-order'
      : command === 'SRTP'
        ? 'stale-configuration'
        : 'stale-interrupt-entry';
    const [section, enhanced] = command === 'SRTP' ? ['§6.6', 'ESRTPS'] : ['§6.7', 'ESIRTPS'];
    this.parts.auditor.violation(
      rule,
      `VT-d ${section}`,
      command,
      () => ({
        message:
          `GCMD.${command} has set a new table, and CAP.${enhanced} is clear, so the ${missing} may still hold entries ` +
          `of the old one. ${wasEarly ? 'Its global invalidation came too early.' : 'No global invalidation of it has followed.'}`,
        needed: `a global invalidation of the ${this.owed[command].join(', then of the ')}`,
      }),
      this.parts.auditor.culprits.write(command === 'SRTP' ? RTADDR : IRTA),
    );
  }

  persist(state: State): void {
    const caches = (name: string, list: Iterable<GlobalInvalidation>): GlobalInvalidation[] =>
      state.list(name, [...list], CACHES.length, (each, cache) => each.choice('cache', cache, CACHES));
    this.owed = {
      SRTP: caches('owedForRootTable', this.owed.SRTP),
      SIRTP: caches('owedForInterruptTable', this.owed.SIRTP),
    };
    this.early = new Set(caches('early', this.early));
  }

  private review(): void {
    const { registers } = this.parts;
    if (registers.isSet(GSTS.TES)) this.require('SRTP');
    if (registers.isSet(GSTS.IRES)) this.require('SIRTP');
  }
}
