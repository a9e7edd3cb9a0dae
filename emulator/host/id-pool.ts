import { Heap } from '../../devices/core/heap.js';
import { HostError } from './errno.js';

/** Small numbers that are handed out and come back: domain IDs, ASIDs, PASIDs, object IDs. The lowest free one first. */
export class IdPool {
  private next: number;
  private readonly returned = new Set<number>();
  /** The same numbers, lowest first. */
  private readonly heap = new Heap<number>((a, b) => a < b);

  /** @param what For the message when none is left, in the plural. */
  constructor(
    private readonly what: string,
    private readonly first: number,
    private readonly last: number,
  ) {
    this.next = first;
  }

  get inUse(): number {
    return this.next - this.first - this.returned.size;
  }

  allocate(last = this.last): number {
    const id = this.heap.first ?? this.next;
    if (id > Math.min(last, this.last)) throw new HostError('ENOSPC', `all ${this.what} are in use`);
    if (this.returned.delete(id)) this.heap.removeAt(0);
    else this.next++;
    return id;
  }

  free(id: number): void {
    if (!Number.isInteger(id) || id < this.first || id >= this.next || this.returned.has(id)) {
      throw new HostError('EINVAL', `${id} is not among the ${this.what} in use`);
    }
    this.returned.add(id);
    this.heap.add(id);
  }
}
