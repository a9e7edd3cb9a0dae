/** The monitor: its clients, its machines, and the way of a message between them. */
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { InputError, messageOf, MissingToolError } from '../../devices/core/errors.js';
import { quote } from '../../devices/core/properties.js';
import { suggest } from '../../devices/core/suggest.js';
import { isDictionary, type Dictionary } from '../machine/file/source.js';
import { Budget } from './budget.js';
import { decode } from './codec.js';
import { Connection } from './connection.js';
import type { Controls } from './controls.js';
import { type HttpServer, listen, refuseUpgrade } from './http.js';
import type { Change, ErrorCode, Id, Reply, RequestName, ResultOf, Status } from './protocol.js';
import { HANDLERS } from './requests.js';
import { Watched } from './watched.js';

const MAX_CLIENTS = 32;
const MAX_MESSAGE = 64 * 1024;
const MAX_ID_LENGTH = 100;

function idOf({ id }: Dictionary): Id | null {
  if (id === undefined || id === null) return null;
  // Some MessagePack libraries write every whole number in 64 bits.
  if (typeof id === 'bigint' && Number.isSafeInteger(Number(id))) return Number(id);
  if (typeof id === 'string' ? id.length <= MAX_ID_LENGTH : Number.isFinite(id)) return id as Id;
  throw new InputError(`id: expected a number, or text of at most ${MAX_ID_LENGTH} characters`);
}

export class Monitor {
  private http: HttpServer | undefined;
  private readonly machines = new Map<string, Watched>();
  private readonly connections = new Set<Connection>();

  constructor(private readonly budget = new Budget()) {}

  /** Resolves with the address, token included. */
  async listen(port: number): Promise<string> {
    const sockets = new WebSocketServer({ noServer: true, maxPayload: MAX_MESSAGE, autoPong: false });
    this.http = await listen({
      port,
      upgrade: (request, socket, head) => {
        if (this.connections.size < MAX_CLIENTS) {
          sockets.handleUpgrade(request, socket, head, (ws) => this.accept(ws, socket));
        } else refuseUpgrade(socket, [503, `The monitor has ${MAX_CLIENTS} clients already.`]);
      },
    });
    return this.http.url;
  }

  /** Puts a machine under the monitor, and returns the function that takes it away. */
  watch(id: string, controls: Controls, paused = false): () => void {
    const watched = new Watched(id, controls, (what) => this.announce(id, what));
    this.machines.set(id, watched);
    if (paused) watched.setPaused(true).catch(() => undefined);
    this.announce(id, 'machines');
    return () => {
      watched.close();
      this.machines.delete(id);
      this.announce(id, 'machines');
    };
  }

  close(): void {
    this.http?.close();
    for (const watched of this.machines.values()) watched.close();
    for (const connection of this.connections) connection.close();
  }

  private get statuses(): Status[] {
    return [...this.machines.values()].map(({ status }) => status);
  }

  private announce(machine: string, what: Change): void {
    for (const connection of this.connections) connection.announce(machine, what);
  }

  private accept(ws: WebSocket, socket: Duplex): void {
    const connection: Connection = new Connection(ws, socket, this.budget, (bytes, binary) =>
      this.answer(connection, bytes, binary),
    );
    this.connections.add(connection);
    ws.on('close', () => {
      this.connections.delete(connection);
      for (const watched of this.machines.values()) watched.leave(connection);
    });
    connection.send({ notice: 'hello', version: 1, machines: this.statuses });
  }

  private async answer(connection: Connection, bytes: Buffer, binary: boolean): Promise<Reply> {
    let id: Id | null = null;
    let complaint: ErrorCode = 'invalid';
    try {
      const message = decode(bytes, binary);
      if (!isDictionary(message)) {
        throw new InputError('a message is a mapping, such as {"request": "status"}');
      }
      id = idOf(message);
      const run = this.prepare(message, connection);
      complaint = 'refused';
      return { id, result: await run() };
    } catch (error) {
      const code = error instanceof InputError ? complaint : error instanceof MissingToolError ? 'missing' : 'failed';
      return { id, error: { code, message: messageOf(error) } };
    }
  }

  private prepare(message: Dictionary, connection: Connection): () => Promise<ResultOf<RequestName>> {
    const { request, machine } = message;
    const args = Object.fromEntries(Object.entries(message).filter(([key]) => !/^(id|request|machine)$/.test(key)));
    const names = ['machines', ...Object.keys(HANDLERS)];
    if (typeof request !== 'string') throw new InputError(`request: expected one of ${names.join(', ')}`);
    if (!names.includes(request))
      throw new InputError(`there is no request ${quote(request)}; ${suggest(request, names)}`);
    if (machine !== undefined && typeof machine !== 'string') throw new InputError('machine: expected text');
    if (request === 'machines') {
      HANDLERS.status(args);
      return async () => ({ machines: this.statuses });
    }
    const run = HANDLERS[request as keyof typeof HANDLERS](args);
    return async () => {
      const watched = this.find(machine);
      const reason = watched.status.refused[request];
      if (reason !== undefined) throw new InputError(reason);
      watched.controls.catchUp();
      return run(watched, connection);
    };
  }

  private find(id: string | undefined): Watched {
    const ids = [...this.machines.keys()];
    const watched = this.machines.get(id ?? ids[0]);
    if (watched) return watched;
    if (id === undefined || ids.length === 0) throw new InputError('no machine is running at the moment');
    throw new InputError(`there is no machine ${quote(id)}; ${suggest(id, ids)}`);
  }
}
