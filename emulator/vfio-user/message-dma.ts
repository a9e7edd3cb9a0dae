import type { DmaCallback } from './backend.js';
import type { Channel, Message } from './channel.js';
import { Command, DmaAccess, HeaderFlag } from './wire.js';

/** Unanswered requests keep their message IDs, of which there are 65,536. Past this many, transfers fail. */
const MAX_UNANSWERED = 16_384;

interface Transfer {
  readonly command: number;
  readonly address: number;
  readonly data: Uint8Array;
  /** Gone once the transfer is cancelled. */
  done: DmaCallback | undefined;
  /** Where the part that awaits its reply begins. */
  position: number;
}

/** DMA to memory that the client did not share: DMA_READ and DMA_WRITE, in parts of the size that the client takes. */
export class MessageDma {
  private readonly unanswered = new Map<number, Transfer>();
  private lastId = 0;
  private closed = false;

  constructor(
    private readonly channel: Channel,
    private readonly maxTransfer: number,
  ) {}

  start(command: number, address: number, data: Uint8Array, done: DmaCallback): void {
    if (this.closed || this.unanswered.size >= MAX_UNANSWERED) queueMicrotask(() => done(false));
    else this.request({ command, address, data, done, position: 0 });
  }

  post(address: number, data: Uint8Array): void {
    for (let position = 0; position < data.length; position += this.maxTransfer) {
      this.sendPart(Command.DMA_WRITE, HeaderFlag.noReply, address + position, this.partOf(data, position));
    }
  }

  /** Takes a reply from the client. One that nothing awaits is dropped. */
  onReply({ id, command, flags, payload }: Message): void {
    const transfer = this.unanswered.get(id);
    if (transfer?.command !== command) return;
    this.unanswered.delete(id);
    const { done, data, position } = transfer;
    if (!done) return;
    const part = this.partOf(data, position);
    // The payload of DMA_WRITE's reply differs from client to client, and says nothing new.
    const malformed = command === Command.DMA_READ && payload.length !== DmaAccess.size + part.length;
    if (flags & HeaderFlag.error || malformed) return done(false);
    if (command === Command.DMA_READ) part.set(payload.subarray(DmaAccess.size));
    transfer.position += part.length;
    if (transfer.position < data.length) this.request(transfer);
    else done(true);
  }

  /** Fails the transfers that touch a range. Their replies, when they come, are dropped. */
  cancel(address: number, size: number): void {
    for (const transfer of [...this.unanswered.values()]) {
      const { done } = transfer;
      if (transfer.address >= address + size || transfer.address + transfer.data.length <= address) continue;
      transfer.done = undefined;
      done?.(false);
    }
  }

  close(): void {
    this.closed = true;
    this.cancel(0, Infinity);
  }

  private partOf(data: Uint8Array, position: number): Uint8Array {
    return data.subarray(position, position + this.maxTransfer);
  }

  private request(transfer: Transfer): void {
    const { command, address, data, position } = transfer;
    this.unanswered.set(this.sendPart(command, 0, address + position, this.partOf(data, position)), transfer);
  }

  private sendPart(command: number, flags: number, address: number, part: Uint8Array): number {
    do this.lastId = (this.lastId + 1) & 0xffff;
    while (this.unanswered.has(this.lastId));
    const payload = DmaAccess.encode({ address, count: part.length }, command === Command.DMA_WRITE ? part : undefined);
    this.channel.send({ id: this.lastId, command, flags, error: 0 }, payload);
    return this.lastId;
  }
}
