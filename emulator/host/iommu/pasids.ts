import { MAX_PASID } from '../../../devices/core/dma.js';
import { HostError } from '../errno.js';
import { IdPool } from '../id-pool.js';

/** One space of PASIDs for all IOMMUs, since a PASID may name one process to several devices. */
export class Pasids extends IdPool {
  /** The numbers of the groups that have a domain attached to each. */
  private readonly groups = new Map<number, Set<number>>();

  constructor() {
    super('PASIDs', 1, MAX_PASID);
  }

  attached(pasid: number, group: number): void {
    this.groups.set(pasid, (this.groups.get(pasid) ?? new Set<number>()).add(group));
  }

  detached(pasid: number, group: number): void {
    const groups = this.groups.get(pasid);
    if (groups?.delete(group) && groups.size === 0) this.groups.delete(pasid);
  }

  override free(pasid: number): void {
    const [group] = this.groups.get(pasid) ?? [];
    if (group !== undefined) throw new HostError('EBUSY', `PASID ${pasid} is attached in group ${group}`);
    super.free(pasid);
  }
}
