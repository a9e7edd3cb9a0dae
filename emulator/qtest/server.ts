import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { createServer, type Server } from 'node:net';
import { isMainThread } from 'node:worker_threads';
import { claimSocketPath } from '../util/socket-path.js';
import type { QtestTarget } from './commands.js';
import { Session } from './session.js';

const MAX_CLIENTS = 16;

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
  /** While held, commands wait, and none is lost. */
  hold(held: boolean): void;
  /** While held, carries out one command. False if none waits. */
  step(): boolean;
  /** Drops the clients, stops listening and removes the socket. */
  close(): void;
}

/** Lets the clients of a new socket play the board's CPU. */
export async function serveQtest(path: string, target: QtestTarget): Promise<QtestServer> {
  const sessions = new Set<Session>();
  const gate = { held: false };
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    const session = new Session(socket, target, gate);
    sessions.add(session);
    socket.on('close', () => sessions.delete(session));
  });
  server.maxConnections = MAX_CLIENTS;
  const removeSocket = await claimSocketPath(path, (address) => listenPrivately(server, address));
  // A failed accept costs one client its connection, and no more.
  server.on('error', () => undefined);
  return {
    hold(held) {
      gate.held = held;
      if (!held) for (const session of sessions) session.serveSoon();
    },
    step() {
      const stepped = [...sessions].find((session) => session.step());
      // It goes to the back, so that clients take turns.
      if (stepped && sessions.delete(stepped)) sessions.add(stepped);
      return stepped !== undefined;
    },
    close() {
      removeSocket();
      server.close();
      for (const { socket } of sessions) socket.destroy();
    },
  };
}
