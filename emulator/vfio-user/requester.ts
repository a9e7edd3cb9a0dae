import { addon, checked } from '../native/addon.js';
import { Channel, type Message } from './channel.js';
import { commandName, errnoCode, errnoOf, HeaderFlag, NO_PAYLOAD, VfioUserError } from './wire.js';

export interface RequesterOptions {
  readonly timeoutMs: number;
  /** Answers a command of the server with a payload, or throws. */
  onCommand(message: Message): Buffer;
  onClose?(error: Error): void;
}

interface Waiter {
  readonly command: number;
  readonly timer: NodeJS.Timeout;
  resolve(reply: Message): void;
  reject(error: Error): void;
}

/** The client's end of a socket: it pairs commands with their replies. */
export class Requester {
  private readonly channel: Channel;
  private readonly waiting = new Map<number, Waiter>();
  private lastId = 0;
  private closed: Error | undefined;

  constructor(
    path: string,
    private readonly options: RequesterOptions,
  ) {
    this.channel = new Channel(checked(addon().connect(path), `cannot connect to ${path}`), {
      onMessage: (message) => this.receive(message),
      onClose: (problem) => this.abandon(problem ?? 'the server hung up'),
    });
  }

  /** `fds` must stay open until the promise settles. An error reply rejects it with the reply's errno. */
  request(command: number, payload: Uint8Array = NO_PAYLOAD, fds?: readonly number[]): Promise<Buffer> {
    if (this.closed) return Promise.reject(this.closed);
    if (this.waiting.size > 0xffff) return Promise.reject(new VfioUserError('EBUSY', 'every message ID is in use'));
    do this.lastId = (this.lastId + 1) & 0xffff;
    while (this.waiting.has(this.lastId));
    const id = this.lastId;
    const { timeoutMs } = this.options;
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => this.close(`${commandName(command)} got no reply in ${timeoutMs} ms`), timeoutMs);
      this.waiting.set(id, { command, timer, reject, resolve: (reply) => resolve(Buffer.from(reply.payload)) });
      this.channel.send({ id, command, flags: HeaderFlag.command, error: 0 }, payload, fds);
    });
  }

  close(reason: string): void {
    this.channel.close(reason);
  }

  private receive(message: Message): void {
    if ((message.flags & HeaderFlag.typeMask) === HeaderFlag.command) {
      try {
        this.channel.reply(message, this.options.onCommand(message));
      } catch (error) {
        this.channel.reply(message, errnoOf(error));
      }
      return;
    }
    const waiter = this.waiting.get(message.id);
    if (waiter?.command !== message.command) return this.close('the server sent a reply to no command');
    this.waiting.delete(message.id);
    clearTimeout(waiter.timer);
    if (!(message.flags & HeaderFlag.error)) return waiter.resolve(message);
    const code = errnoCode(message.error);
    waiter.reject(new VfioUserError(code, `the server refused ${commandName(message.command)} with ${code}`));
  }

  private abandon(reason: string): void {
    const error = (this.closed = new VfioUserError('ECONNRESET', reason));
    for (const { timer, reject } of this.waiting.values()) {
      clearTimeout(timer);
      reject(error);
    }
    this.waiting.clear();
    this.options.onClose?.(error);
  }
}
