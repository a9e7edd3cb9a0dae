import { closeSync } from 'node:fs';
import { addon, checked, WOULD_BLOCK } from '../native/addon.js';
import { READABLE, Watcher } from '../native/watcher.js';
import { claimSocketPath } from '../util/socket-path.js';
import type { DeviceBackend } from './backend.js';
import { Connection, type ConnectionOptions } from './connection.js';

/** How long to leave a waiting client be when the process has no descriptor for it. */
const ACCEPT_RETRY_MS = 100;

export interface VfioUserServer {
  /** Drops the client, stops listening and removes the socket. */
  close(): void;
}

/** Serves a device on a new socket, to one client at a time. */
export async function serveVfioUser(
  path: string,
  backend: DeviceBackend,
  options: ConnectionOptions = {},
): Promise<VfioUserServer> {
  const native = addon();
  let listener = -1;
  const removeSocket = await claimSocketPath(path, (address) => {
    listener = checked(native.listen(address), 'bind');
  });
  let connection: Connection | undefined;

  const watcher = new Watcher(listener, () => {
    const socket = native.accept(listener);
    if (socket === WOULD_BLOCK) return;
    if (socket < 0) {
      watcher.watchFor(0);
      setTimeout(() => watcher.watchFor(READABLE), ACCEPT_RETRY_MS).unref();
      return;
    }
    // A client that closes and connects again can be quicker than the news of its leaving.
    connection?.channel.reap();
    if (connection) closeSync(socket);
    else connection = new Connection(socket, backend, options, () => (connection = undefined));
  });

  return {
    close() {
      if (listener < 0) return;
      watcher.close();
      closeSync(listener);
      listener = -1;
      removeSocket();
      connection?.channel.close();
    },
  };
}
