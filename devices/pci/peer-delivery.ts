/** DMA that ends in a BAR. It is delivered from a timer, so that no model is entered while it is running. */
import { PAGE_SIZE } from '../core/bits.js';
import type { Board } from '../core/board.js';
import type { Timer } from '../core/clock.js';
import type { DmaRequest, DmaStatus, PendingDma } from '../core/dma.js';
import { copyRegisters } from '../core/mmio.js';
import type { PciBus } from './bus.js';

export class PeerDelivery {
  private readonly queue: { ticket: number; bus: PciBus }[] = [];
  private readonly pending: PendingDma;
  private readonly timer: Timer;

  constructor({ clock, pending }: Board) {
    this.pending = pending;
    this.timer = clock.timer('pci.peer-delivery', () => this.deliver());
  }

  /** Sends a request down from a bus. */
  send(request: DmaRequest, bus: PciBus): DmaStatus {
    this.queue.push({ ticket: this.pending.hold(request), bus });
    if (!this.timer.armed) this.timer.arm();
    return 'pending';
  }

  private deliver(): void {
    for (const { ticket, bus } of this.queue.splice(0)) {
      const request = this.pending.get(ticket);
      if (!request) continue;
      const { requester, length, write, bytes } = request;
      const address = request.page * PAGE_SIZE + request.offset;
      const target = bus.claimAt(address)?.resolve({ requester, address, length, write });
      if (target) copyRegisters(target.handler, target.offset, write, bytes);
      if (target) this.pending.complete(ticket);
      else this.pending.abort(ticket, 'no-target');
    }
  }
}
