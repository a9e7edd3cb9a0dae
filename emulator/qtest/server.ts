import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { isMainThread } from 'node:worker_threads';
import { MiB } from '../../devices/core/bits.js';
import { claimSocketPath } from '../socket-path.js';
import { Interpreter, MAX_DATA, type QtestTarget } from './commands.js';

const MAX_LINE = 2 * MAX_DATA + 256;
const MAX_CLIENTS = 16;
/** After this much work, other sockets and signals get a turn. */
const WORK_PER_TURN = 2 * MiB;
/** Unread `IRQ` lines beyond a reply of the largest size end the connection. */
const MAX_BACKLOG = MAX_LINE + 16 * MiB;

/** One client. Its commands wait while it does not read its replies. */
class Session {
  private readonly interpreter: Interpreter;
  private text = '';
  private position = 0;
  /** The start of a line whose end has yet to come. */
  private partial: string[] = [];
  private partialLength = 0;
  private output = '';
  private serving = false;
  private waiting = false;
  private ended = false;

  constructor(
    private readonly socket: Socket,
    target: QtestTarget,
  ) {
    this.interpreter = new Interpreter(target, (line) => this.notify(line));
    socket.on('data', (chunk) => {
      this.text = chunk.toString('latin1');
      this.position = 0;
      this.serve();
    });
    socket.on('end', () => {
      this.ended = true;
      if (!this.waiting) socket.end();
    });
    socket.on('error', () => socket.destroy());
    socket.on('close', () => this.interpreter.close());
  }

  private serve(): void {
    const { socket, interpreter, text } = this;
    if (socket.destroyed) return;
    this.serving = true;
    for (interpreter.work = 0; this.position < text.length && interpreter.work < WORK_PER_TURN;) {
      const start = this.position;
      const end = text.indexOf('\n', start);
      this.position = end < 0 ? text.length : end + 1;
      if (end < 0) {
        this.keep(text.slice(start));
      } else {
        // Not in one statement: the command may add IRQ lines to the output.
        const reply =
          this.partialLength > 0 ? this.finishLine(text.slice(start, end)) : interpreter.execute(text, start, end);
        this.output += reply;
      }
    }
    this.serving = false;

    const flowing = this.output === '' || socket.write(this.output, 'latin1');
    this.output = '';
    this.waiting = !flowing || this.position < text.length;
    if (this.waiting) socket.pause();
    if (!flowing) socket.once('drain', () => setImmediate(() => this.serve()));
    else if (this.waiting) setImmediate(() => this.serve());
    else if (this.ended) socket.end();
    else socket.resume();
  }

  private keep(piece: string): void {
    this.partialLength += piece.length;
    if (this.partialLength <= MAX_LINE) this.partial.push(piece);
    else this.partial = [];
  }

  private finishLine(piece: string): string {
    this.keep(piece);
    const line = this.partialLength <= MAX_LINE ? this.partial.join('') : undefined;
    this.partial = [];
    this.partialLength = 0;
    return line === undefined
      ? `FAIL The line is over ${MAX_LINE} bytes\n`
      : this.interpreter.execute(line, 0, line.length);
  }

  private notify(line: string): void {
    if (this.serving) this.output += line;
    else if (this.socket.writableLength > MAX_BACKLOG) this.socket.destroy();
    else if (this.socket.writable) this.socket.write(line);
  }
}

/** Node has no mode for a new socket, but binds within the call, so a umask makes it private from the start. */
async function listenPrivately(server: Server, path: string): Promise<void> {
  const umask = isMainThread ? process.umask(0o177) : undefined;
  try {
    server.listen({ path });
  } finally {
    if (umask !== undefined) process.umask(umask);
  }
  await once(server, 'listening');
  chmodSync(path, 0o600);
}

export interface QtestServer {
  /** Drops the clients, stops listening and removes the socket. */
  close(): void;
}

/** Lets the clients of a new socket play the board's CPU. */
export async function serveQtest(path: string, target: QtestTarget): Promise<QtestServer> {
  const sockets = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    sockets.add(socket.on('close', () => sockets.delete(socket)));
    new Session(socket, target);
  });
  server.maxConnections = MAX_CLIENTS;
  const removeSocket = await claimSocketPath(path, (address) => listenPrivately(server, address));
  // A failed accept costs one client its connection, and no more.
  server.on('error', () => undefined);
  return {
    close() {
      removeSocket();
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
