import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { addon, POLL, systemError, WOULD_BLOCK } from '../native/addon.js';
import { READABLE, Watcher, WRITABLE } from '../native/watcher.js';
import { HEADER_SIZE, HeaderFlag, LIMITS, NO_PAYLOAD, RegionAccess } from './wire.js';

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
  private input = Buffer.allocUnsafe(4096);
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
    const bytes = Buffer.allocUnsafe(HEADER_SIZE + payload.length);
    bytes.writeUInt16LE(header.id, 0);
    bytes.writeUInt16LE(header.command, 2);
    bytes.writeUInt32LE(bytes.length, 4);
    bytes.writeUInt32LE(header.flags, 8);
    bytes.writeUInt32LE(header.error, 12);
    bytes.set(payload, HEADER_SIZE);
    const message: Outgoing = { bytes, fds, sent: 0, isReply: (header.flags & HeaderFlag.reply) !== 0 };
    if (!this.head && this.transmit(message)) return;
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

  /** Returns whether nothing is left to send. */
  private transmit(message: Outgoing): boolean {
    const { bytes, sent, fds } = message;
    const count = this.native.send(this.socket, bytes, sent, bytes.length, sent === 0 ? fds : NO_FDS);
    if (count >= 0) return (message.sent += count) === bytes.length;
    if (count === WOULD_BLOCK) return false;
    this.fail(problemOf(count));
    return true;
  }

  private flush(): void {
    while (this.head && this.state === 'open' && this.transmit(this.head)) {
      const message = this.head;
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
    while (this.state === 'open' && this.replyBacklog < REPLY_BACKLOG) {
      const complete = this.fill(spinUs);
      if (spinUs > 0) this.spinsToSkip = this.spinPenalty = complete ? 0 : Math.min(2 * this.spinPenalty + 1, 64);
      if (!complete) return;
      this.deliver();
      if (performance.now() >= deadline) return;
      // Polling is wasted on a peer that is slow or shares our core, so each miss makes the next try rarer.
      spinUs = this.spinsToSkip-- > 0 ? 0 : (this.options.spinUs ?? 0);
    }
  }

  /** Returns whether a whole message is in. It reads no further, so that descriptors stay with their message. */
  private fill(spinUs: number): boolean {
    const before = this.filled;
    for (;;) {
      const size = this.filled < HEADER_SIZE ? HEADER_SIZE : this.input.readUInt32LE(4);
      if (size < HEADER_SIZE || size > MAX_MESSAGE) {
        this.close(`a message claims ${size} bytes; the range is ${HEADER_SIZE} to ${MAX_MESSAGE}`);
        return false;
      }
      if (this.filled === size) return true;
      if (size > this.input.length) this.input = Buffer.concat([this.input], size);
      const count = this.native.receive(this.socket, this.input, this.filled, size, this.fds, spinUs);
      if (count === WOULD_BLOCK) {
        if (before === 0 && this.filled > 0) this.watchForStall();
        return false;
      }
      if (count <= 0) {
        this.close(problemOf(count));
        return false;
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

  private deliver(): void {
    const { input, filled, fds } = this;
    this.filled = 0;
    if (this.stallTimer) clearTimeout(this.stallTimer);
    this.stallTimer = undefined;
    this.options.onMessage({
      id: input.readUInt16LE(0),
      command: input.readUInt16LE(2),
      flags: input.readUInt32LE(8),
      error: input.readUInt32LE(12),
      payload: input.subarray(HEADER_SIZE, filled),
      fds,
    });
    if (fds.length > 0) this.closeFds();
  }

  private closeFds(keep = 0): void {
    for (const fd of this.fds.splice(keep)) closeSync(fd);
  }
}

function problemOf(result: number): string | undefined {
  const hungUp = result === 0 || result === -constants.errno.EPIPE || result === -constants.errno.ECONNRESET;
  return hungUp ? undefined : systemError(result, 'the socket failed').message;
}
