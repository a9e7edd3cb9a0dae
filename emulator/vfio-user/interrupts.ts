import { EventFd, isEventfd } from '../native/eventfd.js';
import type { DeviceBackend } from './backend.js';
import type { Message } from './channel.js';
import { IrqSet, IrqSetFlag, VfioUserError } from './wire.js';

const DATA_KINDS: readonly number[] = [IrqSetFlag.none, IrqSetFlag.bool, IrqSetFlag.eventfd];
const ACTIONS: readonly number[] = [IrqSetFlag.mask, IrqSetFlag.unmask, IrqSetFlag.trigger];
const DATA_MASK = IrqSetFlag.none | IrqSetFlag.bool | IrqSetFlag.eventfd;

/** One client's DEVICE_SET_IRQS, and the eventfds that it gave. */
export class Interrupts {
  /** For each index, by vector and action. */
  private readonly eventfds: Map<number, EventFd>[];

  constructor(
    private readonly backend: DeviceBackend,
    private readonly onError: (error: unknown) => void,
  ) {
    this.eventfds = backend.irqs.map(() => new Map<number, EventFd>());
  }

  signal(index: number, vector: number): void {
    const eventfds = this.eventfds.at(index);
    eventfds?.get(keyOf(vector, IrqSetFlag.trigger))?.signal();
    eventfds?.get(keyOf(vector, IrqSetFlag.mask))?.signal();
  }

  set({ payload, fds }: Message): void {
    const { flags, index, start, count } = IrqSet.decode(payload);
    const kind = flags & DATA_MASK;
    const action = flags & ~DATA_MASK;
    const irq = this.backend.irqs.at(index);
    if (!DATA_KINDS.includes(kind) || !ACTIONS.includes(action)) {
      throw new VfioUserError('EINVAL', 'the flags must name one kind of data and one action');
    }
    if (!irq || start + count > irq.count) {
      throw new VfioUserError('EINVAL', `interrupt index ${index} has ${irq?.count ?? 0} vectors`);
    }
    if (fds.length > 0 && (kind !== IrqSetFlag.eventfd || fds.length !== count)) {
      throw new VfioUserError('EINVAL', `${fds.length} descriptors do not fit the flags and the count`);
    }
    if (action !== IrqSetFlag.trigger && !irq.level) {
      throw new VfioUserError('EINVAL', `interrupt index ${index} cannot be masked`);
    }

    if (count === 0) {
      if (kind !== IrqSetFlag.none || start !== 0) throw new VfioUserError('EINVAL', 'the count is 0');
      if (action !== IrqSetFlag.trigger) return;
      this.backend.interrupts?.disable(index);
      this.closeIndex(index);
    } else if (kind === IrqSetFlag.eventfd) {
      this.bind(index, start, count, action, fds);
    } else {
      const chosen = kind === IrqSetFlag.bool ? payload.subarray(IrqSet.size) : undefined;
      if (chosen && chosen.length < count) throw new VfioUserError('EINVAL', 'fewer booleans came than the count says');
      for (let i = 0; i < count; i++) if (!chosen || chosen[i]) this.act(index, start + i, action);
    }
  }

  close(): void {
    this.eventfds.forEach((_, index) => this.closeIndex(index));
  }

  private act(index: number, vector: number, action: number): void {
    if (action !== IrqSetFlag.trigger)
      return this.backend.interrupts?.setMasked(index, vector, action === IrqSetFlag.mask);
    this.eventfds[index].get(keyOf(vector, action))?.signal();
  }

  private bind(index: number, start: number, count: number, action: number, fds: number[]): void {
    if (!fds.every(isEventfd)) throw new VfioUserError('EINVAL', 'a descriptor is not an eventfd');
    const given = fds.splice(0).map((fd) => new EventFd(fd));
    // They are in place before the backend hears, since an interrupt that is already raised fires at once.
    const replaced = this.exchange(index, start, count, action, given);
    try {
      if (action === IrqSetFlag.trigger) this.backend.interrupts?.enable(index, start, count, given.length > 0);
      // The specification has the server write this eventfd. QEMU, like Linux, has it read.
      if (action === IrqSetFlag.unmask)
        given.forEach((eventfd, i) => eventfd.listen(() => this.unmask(index, start + i)));
    } catch (error) {
      this.exchange(index, start, count, action, replaced).forEach((eventfd) => eventfd?.close());
      throw error;
    }
    replaced.forEach((eventfd) => eventfd?.close());
  }

  private exchange(
    index: number,
    start: number,
    count: number,
    action: number,
    next: readonly (EventFd | undefined)[],
  ): (EventFd | undefined)[] {
    const eventfds = this.eventfds[index];
    return Array.from({ length: count }, (_, i) => {
      const key = keyOf(start + i, action);
      const [old, eventfd] = [eventfds.get(key), next.at(i)];
      if (eventfd) eventfds.set(key, eventfd);
      else eventfds.delete(key);
      return old;
    });
  }

  private unmask(index: number, vector: number): void {
    try {
      this.act(index, vector, IrqSetFlag.unmask);
    } catch (error) {
      this.onError(error);
    }
  }

  private closeIndex(index: number): void {
    for (const eventfd of this.eventfds[index].values()) eventfd.close();
    this.eventfds[index].clear();
  }
}

function keyOf(vector: number, action: number): number {
  return vector * 0x40 + action;
}
