/**
 * The page request groups that software has not answered yet. A group opens when its last request is queued, and closes
 * with the response that names its stream and index. Each group that is still open at a checkpoint is a finding.
 */
import { GROUP_INDICES, type PageRequest } from '../../devices/core/ats.js';
import { addressOf, hex, PAGE_COUNT } from '../../devices/core/bits.js';
import { MAX_PASID, NO_PASID } from '../../devices/core/dma.js';
import type { AnyRegister } from '../../devices/core/register.js';
import type { State } from '../../devices/core/state.js';
import type { Auditor } from './auditor.js';

/** Past this many, further groups are not followed. */
const MAX_OPEN_GROUPS = 2 ** 16;

export type OpenGroup = Pick<PageRequest, 'device' | 'streamId' | 'group' | 'page' | 'pasid'>;

export interface PageGroupRules {
  readonly section: string;
  /** The register with which software takes requests from the queue. */
  readonly consumer: AnyRegister;
  /** Whether a response that has a PASID must have the group's. Only then is that PASID kept and stored. */
  readonly matchesPasid: boolean;
  /** The response that would have been right, with its arguments. */
  remedy(group: OpenGroup): string;
  /** False for a device that waits for nothing any more. */
  isWaiting?(group: OpenGroup): boolean;
}

export class OpenPageGroups {
  private readonly groups = new Map<string, OpenGroup>();

  constructor(
    private readonly auditor: Auditor,
    private readonly rules: PageGroupRules,
  ) {
    auditor.atCheckpoint(() => this.review());
  }

  /** Call it for each request that reaches the queue, unless it is a stop marker. */
  queued({ device, streamId, group, page, pasid, last }: PageRequest): void {
    if (!last || this.groups.size >= MAX_OPEN_GROUPS) return;
    const open = { device, streamId, group, page, pasid: this.rules.matchesPasid ? pasid : NO_PASID };
    this.groups.set(keyOf(streamId, group), open);
  }

  answered(streamId: number, group: number, pasid = NO_PASID): void {
    const key = keyOf(streamId, group);
    if (pasid === NO_PASID || pasid === this.groups.get(key)?.pasid) this.groups.delete(key);
  }

  clear(): void {
    this.groups.clear();
  }

  persist(state: State): void {
    state.map('openGroups', this.groups, MAX_OPEN_GROUPS, (each, entry) => {
      const open = {
        device: each.string('device', entry?.[1].device),
        streamId: each.integer('streamId', entry?.[1].streamId, 2 ** 32 - 1),
        group: each.integer('group', entry?.[1].group, GROUP_INDICES - 1),
        page: each.integer('page', entry?.[1].page, PAGE_COUNT - 1),
        pasid: this.rules.matchesPasid ? each.integer('pasid', entry?.[1].pasid, MAX_PASID, NO_PASID) : NO_PASID,
      };
      return [keyOf(open.streamId, open.group), open];
    });
  }

  private review(): void {
    const { section, consumer, remedy, isWaiting } = this.rules;
    for (const open of this.groups.values()) {
      if (isWaiting?.(open) === false) continue;
      const { device, group, page } = open;
      this.auditor.violation(
        'unanswered-request',
        section,
        'a page request',
        () => ({
          message: `${device} has had no answer to page request group ${group}, for ${hex(addressOf(page))}.`,
          needed: `${remedy(open)}, also for a request that is refused`,
          facts: { device },
        }),
        this.auditor.culprits.write(consumer),
      );
    }
  }
}

function keyOf(streamId: number, group: number): string {
  return `${streamId} ${group}`;
}
