/** DMA that ends in a BAR. It is delivered from a timer, so that no model is entered while it is running. */
import { PAGE_SIZE } from '../core/bits.js';
import type { Board } from '../core/board.js';
import type { Timer } from '../core/clock.js';
import type { DmaRequest, DmaStatus, PendingDma } from '../core/dma.js';
import type { PciBus, Target } from './bus.js';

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
      if (target) copy(target, write, Buffer.from(bytes.buffer, bytes.byteOffset, length));
      if (target) this.pending.complete(ticket);
      else this.pending.abort(ticket, 'no-target');
    }
  }
}

/** Registers see aligned accesses of up to 4 bytes. */
function copy({ handler, offset }: Target, write: boolean, data: Buffer): void {
  for (let done = 0; done < data.length;) {
    const at = offset + done;
    const left = data.length - done;
    const size = left >= 4 && at % 4 === 0 ? 4 : left >= 2 && at % 2 === 0 ? 2 : 1;
    if (write) handler.write(at, size, data.readUIntLE(done, size));
    else data.writeUIntLE((handler.read(at, size) >>> 0) % 256 ** size, done, size);
    done += size;
  }
}
