/**
 * vfio-user messages on a socket that never blocks. A read takes the header, and then the size that the header names;
 * it runs ahead by so little that any descriptors belong to its last message. After a message the channel may poll
 * briefly for the next, and does so more rarely after each miss. What cannot be sent at once waits in a queue. While
 * too many replies wait there, no more commands are read, and a peer that lets the queue grow further is dropped.
 */
import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { addon, POLL, systemError, WOULD_BLOCK } from '../native/addon.js';
import { READABLE, Watcher, WRITABLE } from '../native/watcher.js';
import { HEADER_SIZE, HeaderFlag, IrqSet, LIMITS, NO_PAYLOAD, RegionAccess } from './wire.js';

const MAX_MESSAGE = HEADER_SIZE + RegionAccess.size + LIMITS.transfer;
/** How long a peer may take over the rest of a message. */
export const STALL_MS = 10_000;
/** One peer's messages are served for this long before the event loop, and with it every other peer, gets a turn. */
const TURN_MS = 1;
/** With this much of our replies unread, the peer's commands wait. */
const REPLY_BACKLOG = 1 << 20;
/** With this much unread in all, the peer is dropped. */
const MAX_BACKLOG = 64 << 20;
/** What a queued message costs beside its bytes. */
const QUEUE_OVERHEAD = 256;
/**
 * The size of the smallest message that may carry descriptors, SET_IRQS. A read of no more takes a register access in
 * one system call, and any descriptors in it still belong to its last message.
 */
const READ_AHEAD = HEADER_SIZE + IrqSet.size;
const SMALL_MESSAGE = 4096;
const NO_FDS: readonly number[] = [];

export interface Header {
  readonly id: number;
  readonly command: number;
  readonly flags: number;
  readonly error: number;
}

export interface Message extends Header {
  /** Valid only until the handler returns. */
  readonly payload: Buffer;
  /** The handler removes those that it keeps. The rest are closed when it returns. */
  readonly fds: number[];
}

export interface ChannelOptions {
  onMessage(message: Message): void;
  /** Called once, from the event loop or from `close`, never from `send`. No problem means that the peer hung up. */
  onClose(problem?: string): void;
  /** How long to poll for the next message before sleeping, which saves the peer the cost of waking us. */
  readonly spinUs?: number;
  readonly stallMs?: number;
}

interface Outgoing {
  readonly bytes: Buffer;
  readonly isReply: boolean;
  /** Sent with the first byte. */
  readonly fds: readonly number[];
  sent: number;
  next?: Outgoing;
}

/** Frames messages on a socket that it owns. It never blocks, and holds bounded memory whatever the peer does. */
export class Channel {
  private readonly native = addon();
  private readonly watcher: Watcher;
  private input = Buffer.allocUnsafe(SMALL_MESSAGE);
  private readonly output = Buffer.allocUnsafe(SMALL_MESSAGE);
  private filled = 0;
  private readonly fds: number[] = [];
  private stallTimer: NodeJS.Timeout | undefined;
  private head: Outgoing | undefined;
  private tail: Outgoing | undefined;
  private backlog = 0;
  private replyBacklog = 0;
  private spinPenalty = 0;
  private spinsToSkip = 0;
  private state: 'open' | 'failing' | 'closed' = 'open';

  constructor(
    readonly socket: number,
    private readonly options: ChannelOptions,
  ) {
    this.watcher = new Watcher(socket, (events) => {
      if (events & WRITABLE) this.flush();
      if (events & READABLE) this.serve(TURN_MS);
    });
  }

  /** Sends a message in one piece, as QEMU and SPDK need. `fds` must stay open until it has left. */
  send(header: Header, payload: Uint8Array = NO_PAYLOAD, fds: readonly number[] = NO_FDS): void {
    if (this.state !== 'open') return;
    const size = HEADER_SIZE + payload.length;
    const bytes = size <= SMALL_MESSAGE ? this.output : Buffer.allocUnsafe(size);
    bytes.writeUInt16LE(header.id, 0);
    bytes.writeUInt16LE(header.command, 2);
    bytes.writeUInt32LE(size, 4);
    bytes.writeUInt32LE(header.flags, 8);
    bytes.writeUInt32LE(header.error, 12);
    bytes.set(payload, HEADER_SIZE);
    const sent = this.head ? 0 : this.transmit(bytes, 0, size, fds);
    if (sent === size) return;
    const kept = bytes === this.output ? Buffer.from(bytes.subarray(0, size)) : bytes;
    const message: Outgoing = { bytes: kept, fds, sent, isReply: (header.flags & HeaderFlag.reply) !== 0 };
    if (this.tail) this.tail.next = message;
    else this.head = message;
    this.tail = message;
    this.account(message, 1);
    if (this.backlog > MAX_BACKLOG) this.fail('the peer does not read its messages');
  }

  /** Answers a command, unless it asked for no reply. An errno replaces the payload. */
  reply({ id, command, flags }: Header, result: Uint8Array | number, fds?: readonly number[]): void {
    if (flags & HeaderFlag.noReply) return;
    if (typeof result === 'number')
      this.send({ id, command, flags: HeaderFlag.reply | HeaderFlag.error, error: result });
    else this.send({ id, command, flags: HeaderFlag.reply, error: 0 }, result, fds);
  }

  /** If the peer has hung up, serves its last messages and closes now, ahead of the event loop. */
  reap(): void {
    if (this.state === 'closed' || this.native.poll(this.socket, POLL.peerClosed, 0) === 0) return;
    this.serve(Infinity);
    this.close();
  }

  close(problem?: string): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    clearTimeout(this.stallTimer);
    this.head = this.tail = undefined;
    this.watcher.close();
    this.closeFds();
    try {
      this.options.onClose(problem);
    } finally {
      closeSync(this.socket);
    }
  }

  /** The sender may be a device in the middle of a DMA, under which its memory must not vanish. */
  private fail(problem?: string): void {
    this.state = 'failing';
    queueMicrotask(() => this.close(problem));
  }

  /** Returns how far the message has been sent. After a failure nothing is left to send. */
  private transmit(bytes: Buffer, sent: number, size: number, fds: readonly number[]): number {
    const count = this.native.send(this.socket, bytes, sent, size, sent === 0 ? fds : NO_FDS);
    if (count >= 0) return sent + count;
    if (count === WOULD_BLOCK) return sent;
    this.fail(problemOf(count));
    return size;
  }

  private flush(): void {
    while (this.head && this.state === 'open') {
      const message = this.head;
      message.sent = this.transmit(message.bytes, message.sent, message.bytes.length, message.fds);
      if (message.sent < message.bytes.length) return;
      this.head = message.next;
      if (!this.head) this.tail = undefined;
      this.account(message, -1);
    }
  }

  private account(message: Outgoing, sign: 1 | -1): void {
    const cost = sign * (message.bytes.length + QUEUE_OVERHEAD);
    this.backlog += cost;
    if (message.isReply) this.replyBacklog += cost;
    this.watcher.watchFor((this.replyBacklog < REPLY_BACKLOG ? READABLE : 0) | (this.head ? WRITABLE : 0));
  }

  private serve(turnMs: number): void {
    const deadline = performance.now() + turnMs;
    let spinUs = 0;
    // What has been read ahead is seen to whatever else holds, since the socket will not announce it again.
    while (this.state === 'open' && (this.replyBacklog < REPLY_BACKLOG || this.filled > 0)) {
      const size = this.fill(spinUs);
      if (spinUs > 0) this.spinsToSkip = this.spinPenalty = size > 0 ? 0 : Math.min(2 * this.spinPenalty + 1, 64);
      if (size === 0) return;
      this.deliver(size);
      if (this.filled === 0 && performance.now() >= deadline) return;
      // Polling is wasted on a peer that is slow or shares our core, so each miss makes the next try rarer.
      spinUs = this.spinsToSkip-- > 0 ? 0 : (this.options.spinUs ?? 0);
    }
  }

  /** Returns the size of the first message once all of it is in, and else 0. */
  private fill(spinUs: number): number {
    // Only the start of a message reads ahead, so that what is left over soon runs out.
    for (let isNew = this.filled === 0; ; isNew = false) {
      const size = this.filled < HEADER_SIZE ? HEADER_SIZE : this.input.readUInt32LE(4);
      if (size < HEADER_SIZE || size > MAX_MESSAGE) {
        this.close(`a message claims ${size} bytes; the range is ${HEADER_SIZE} to ${MAX_MESSAGE}`);
        return 0;
      }
      if (this.filled >= size) return size;
      if (size > this.input.length) this.input = Buffer.concat([this.input], size);
      const count = this.native.receive(
        this.socket,
        this.input,
        this.filled,
        isNew ? READ_AHEAD : size,
        this.fds,
        spinUs,
      );
      if (count <= 0) {
        if (count !== WOULD_BLOCK) this.close(problemOf(count));
        else if (this.filled > 0 && !this.stallTimer) this.watchForStall();
        return 0;
      }
      this.filled += count;
      // One beyond the limit is kept, for the handler to see and refuse.
      if (this.fds.length > LIMITS.fds) this.closeFds(LIMITS.fds + 1);
    }
  }

  private watchForStall(): void {
    const timer = setTimeout(() => {
      // The delay may have been ours.
      this.serve(TURN_MS);
      if (this.stallTimer === timer) this.close('the peer stalled in the middle of a message');
    }, this.options.stallMs ?? STALL_MS);
    this.stallTimer = timer;
  }

  private deliver(size: number): void {
    const { input, filled } = this;
    const fds = filled === size ? this.fds : [];
    this.filled -= size;
    if (this.stallTimer) clearTimeout(this.stallTimer);
    this.stallTimer = undefined;
    this.options.onMessage({
      id: input.readUInt16LE(0),
      command: input.readUInt16LE(2),
      flags: input.readUInt32LE(8),
      error: input.readUInt32LE(12),
      payload: input.subarray(HEADER_SIZE, size),
      fds,
    });
    if (fds.length > 0) this.closeFds();
    for (let at = size; at < filled; at++) input[at - size] = input[at];
  }

  private closeFds(keep = 0): void {
    for (const fd of this.fds.splice(keep)) closeSync(fd);
  }
}

function problemOf(result: number): string | undefined {
  const hungUp = result === 0 || result === -constants.errno.EPIPE || result === -constants.errno.ECONNRESET;
  return hungUp ? undefined : systemError(result, 'the socket failed').message;
}
