/** What software still owes the unit: invalidations after a new table pointer, and answers to page requests. */
import type { PageRequest, PageResponse } from '../../../devices/core/ats.js';
import { addressOf, hex, PAGE_COUNT } from '../../../devices/core/bits.js';
import { MAX_PASID, NO_PASID } from '../../../devices/core/dma.js';
import type { State } from '../../../devices/core/state.js';
import { GSTS, PRS, TTM } from '../layouts/registers.js';
import type { Parts } from '../parts.js';

const MAX_OPEN_GROUPS = 2 ** 16;
const GROUPS = 512;

const CACHES = ['context cache', 'PASID cache', 'IOTLB', 'interrupt entry cache'] as const;
export type GlobalInvalidation = (typeof CACHES)[number];
type OpenGroup = Pick<PageRequest, 'device' | 'streamId' | 'group' | 'page' | 'pasid'>;
export type Pointer = 'SRTP' | 'SIRTP';

export class TablePointers {
  /** In the order in which they must come. */
  private owed: Record<Pointer, GlobalInvalidation[]> = { SRTP: [], SIRTP: [] };
  /** Those that came before their turn. */
  private early = new Set<GlobalInvalidation>();
  private readonly openGroups = new Map<number, OpenGroup>();

  constructor(private readonly parts: Parts) {
    parts.auditor.atCheckpoint(() => this.review());
  }

  reset(): void {
    this.owed = { SRTP: [], SIRTP: [] };
    this.openGroups.clear();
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
    this.parts.auditor.violation(rule, `VT-d ${section}`, command, () => ({
      message:
        `GCMD.${command} has set a new table, and CAP.${enhanced} is clear, so the ${missing} may still hold entries ` +
        `of the old one. ${wasEarly ? 'Its global invalidation came too early.' : 'No global invalidation of it has followed.'}`,
      needed: `a global invalidation of the ${this.owed[command].join(', then of the ')}`,
    }));
  }

  pageRequestQueued({ device, streamId, group, page, pasid, last, read, write }: PageRequest): void {
    if (!last || !(read || write) || this.openGroups.size >= MAX_OPEN_GROUPS) return;
    this.openGroups.set(keyOf(streamId, group), { device, streamId, group, page, pasid });
  }

  answered(sid: number, { group, pasid }: PageResponse): void {
    const key = keyOf(sid, group);
    if (pasid === NO_PASID || pasid === this.openGroups.get(key)?.pasid) this.openGroups.delete(key);
  }

  persist(state: State): void {
    const caches = (name: string, list: Iterable<GlobalInvalidation>): GlobalInvalidation[] =>
      state.list(name, [...list], CACHES.length, (each, cache) => each.choice('cache', cache, CACHES));
    this.owed = {
      SRTP: caches('owedForRootTable', this.owed.SRTP),
      SIRTP: caches('owedForInterruptTable', this.owed.SIRTP),
    };
    this.early = new Set(caches('early', this.early));
    state.map('openGroups', this.openGroups, MAX_OPEN_GROUPS, (each, entry) => {
      const open = {
        device: each.string('device', entry?.[1].device),
        streamId: each.integer('streamId', entry?.[1].streamId, 2 ** 32 - 1),
        group: each.integer('group', entry?.[1].group, GROUPS - 1),
        page: each.integer('page', entry?.[1].page, PAGE_COUNT - 1),
        pasid: each.integer('pasid', entry?.[1].pasid, MAX_PASID, NO_PASID),
      };
      return [keyOf(open.streamId, open.group), open];
    });
  }

  private review(): void {
    const { registers, auditor, link, violate } = this.parts;
    if (registers.isSet(GSTS.TES)) this.require('SRTP');
    if (registers.isSet(GSTS.IRES)) this.require('SIRTP');
    if (registers.isSet(PRS.PRO)) {
      violate('unanswered-request', '§7.4.1', 'PRS.PRO is still set after an overflow, so no page request is queued');
    }
    for (const { device, streamId, group, page, pasid } of this.openGroups.values()) {
      // A device that has been removed waits for nothing.
      if (link?.physicalFunction?.(streamId) === undefined) continue;
      auditor.violation('unanswered-request', 'VT-d §7.6', 'a page request', () => ({
        message: `${device} has had no answer to page request group ${group}, for ${hex(addressOf(page))}.`,
        needed:
          `a page group response (RID ${hex(streamId)}, PRGI ${group}${pasid === NO_PASID ? '' : `, PASID ${hex(pasid)}`}), ` +
          'also for a request that is refused',
        facts: { device },
      }));
    }
  }
}

function keyOf(streamId: number, group: number): number {
  return streamId * GROUPS + group;
}
