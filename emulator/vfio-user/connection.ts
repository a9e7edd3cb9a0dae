import { closeSync } from 'node:fs';
import { messageOf } from '../../devices/core/errors.js';
import { addon } from '../native/addon.js';
import type { DeviceBackend } from './backend.js';
import { Channel, type Message, STALL_MS } from './channel.js';
import { DEVICE_COMMANDS } from './device-commands.js';
import { Interrupts } from './interrupts.js';
import { MappedFiles } from './mapped-files.js';
import { Mappings } from './mappings.js';
import { MessageDma } from './message-dma.js';
import { decodeVersion, encodeVersionReply } from './version.js';
import { Command, commandName, errnoOf, HeaderFlag, LIMITS, NO_PAYLOAD, VfioUserError } from './wire.js';

/** Enough for a client's next register access, and short enough that an idle server is idle. */
const SPIN_US = 100;

export interface ConnectionOptions {
  /** Hears of refused commands and dropped clients. */
  report?(problem: string): void;
  /** How long a client may take over its first message, and over the rest of any that it has begun. */
  readonly stallMs?: number;
}

/** The descriptors that a command may carry. SPDK sends one with DMA_UNMAP. */
function maxFds(command: number): number {
  if (command === Command.DEVICE_SET_IRQS) return LIMITS.fds;
  return command === Command.DMA_MAP || command === Command.DMA_UNMAP ? 1 : 0;
}

/** The server's side of one client, from VERSION to the release of all that it held. */
export class Connection {
  readonly channel: Channel;
  private twin: Channel | undefined;
  private readonly files: MappedFiles;
  private readonly mappings: Mappings;
  private readonly interrupts: Interrupts;
  /** Present once the version is agreed and the backend knows of the client. */
  private dma: MessageDma | undefined;
  private readonly versionTimer: NodeJS.Timeout;

  constructor(
    socket: number,
    private readonly backend: DeviceBackend,
    private readonly options: ConnectionOptions,
    private readonly onClosed: () => void,
  ) {
    this.channel = new Channel(socket, {
      onMessage: (message) => this.receive(message),
      onClose: (problem) => this.release(problem),
      spinUs: SPIN_US,
      stallMs: options.stallMs,
    });
    this.files = new MappedFiles(socket);
    this.mappings = new Mappings(backend, this.files, (address, size) => this.dma?.cancel(address, size));
    this.interrupts = new Interrupts(backend, (error) =>
      this.report(`refused an UNMASK eventfd's signal: ${messageOf(error)}`),
    );
    // The immediate lets the event loop read the socket first, in case the delay was ours.
    const giveUp = (): void => (this.dma ? undefined : this.channel.close('no VERSION message came'));
    this.versionTimer = setTimeout(() => setImmediate(giveUp), options.stallMs ?? STALL_MS);
  }

  private receive(message: Message): void {
    const type = message.flags & HeaderFlag.typeMask;
    if (type === HeaderFlag.reply && this.dma) return this.receiveDmaReply(message);
    try {
      if (type !== HeaderFlag.command) throw new VfioUserError('EINVAL', `the message has type ${type}`);
      if (message.fds.length > maxFds(message.command)) throw new VfioUserError('EINVAL', 'too many descriptors came');
      if (this.dma) this.channel.reply(message, this.execute(message) ?? NO_PAYLOAD);
      else this.negotiate(message);
    } catch (error) {
      this.channel.reply(message, errnoOf(error));
      const problem = `refused ${commandName(message.command)}: ${messageOf(error)}`;
      if (this.dma) this.report(problem);
      else this.channel.close(problem);
    }
  }

  private receiveDmaReply(message: Message): void {
    try {
      this.dma?.onReply(message);
    } catch (error) {
      this.report(`while a DMA reply came: ${messageOf(error)}`);
    }
  }

  private execute(message: Message): Buffer | undefined {
    const { backend } = this;
    const stateless = DEVICE_COMMANDS[message.command];
    if (stateless) return stateless(backend, message.payload);
    switch (message.command) {
      case Command.DMA_UNMAP:
        return this.mappings.unmap(message);
      case Command.DMA_MAP:
        this.mappings.map(message);
        return undefined;
      case Command.DEVICE_SET_IRQS:
        this.interrupts.set(message);
        return undefined;
      case Command.DEVICE_RESET:
        backend.reset();
        return undefined;
      case Command.VERSION:
        throw new VfioUserError('EINVAL', 'the version is already agreed');
      default:
        throw new VfioUserError('ENOTSUP', 'the server has no such command');
    }
  }

  private negotiate(message: Message): void {
    if (message.command !== Command.VERSION) throw new VfioUserError('EINVAL', 'VERSION must come first');
    const peer = decodeVersion(message.payload);
    const pair: number[] = [];
    if (peer.twinSocket && peer.maxFds > 0) addon().socketPair(pair);
    const clientEnd = pair.slice(1);
    try {
      if (pair.length > 0) this.twin = this.openTwin(pair[0]);
      const dma = new MessageDma(this.twin ?? this.channel, peer.maxTransfer);
      this.backend.connect({
        dmaRead: (address, data, done) => dma.start(Command.DMA_READ, address, data, done),
        dmaWrite: (address, data, done) =>
          done ? dma.start(Command.DMA_WRITE, address, data, done) : dma.post(address, data),
        mappingAt: (address) => this.mappings.at(address),
        interrupt: (index, vector) => this.interrupts.signal(index, vector),
      });
      this.dma = dma;
      this.mappings.allowSweeps = peer.isQemu;
      clearTimeout(this.versionTimer);
      // The first message on a socket leaves at once, so the client's end can be closed below.
      this.channel.reply(message, encodeVersionReply(peer, this.twin !== undefined), clientEnd);
    } finally {
      for (const fd of clientEnd) closeSync(fd);
    }
  }

  private openTwin(socket: number): Channel {
    return new Channel(socket, {
      onMessage: (message) => {
        if ((message.flags & HeaderFlag.typeMask) === HeaderFlag.reply) this.receiveDmaReply(message);
        else this.channel.close('a command came on the twin socket');
      },
      onClose: (problem) => this.channel.close(problem),
      stallMs: this.options.stallMs,
    });
  }

  private release(problem: string | undefined): void {
    clearTimeout(this.versionTimer);
    const steps = [
      () => this.twin?.close(),
      () => this.interrupts.close(),
      () => this.dma?.close(),
      () => this.dma && this.mappings.clear(),
      () => this.dma && this.backend.disconnect(),
    ];
    for (const step of steps) {
      try {
        step();
      } catch (error) {
        this.report(`while the client left: ${messageOf(error)}`);
      }
    }
    const cause = this.files.shrank ? 'a file that it had mapped shrank' : problem;
    if (cause) this.report(`dropped the client: ${cause}`);
    this.onClosed();
  }

  private report(problem: string): void {
    this.options.report?.(problem);
  }
}
