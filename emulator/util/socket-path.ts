import { lstatSync, rmSync, type Stats } from 'node:fs';
import { connect } from 'node:net';
import { dirname, resolve } from 'node:path';
import { InputError } from '../../devices/core/errors.js';
import { onExit } from './cleanup.js';
import { causeOf, isFolder } from './files.js';

/** `sun_path` holds 108 bytes, the last of them a NUL. */
const MAX_PATH_BYTES = 107;

function isAbandoned(path: string): Promise<boolean> {
  return new Promise((settle) => {
    const probe = connect({ path });
    probe.on('connect', () => {
      probe.destroy();
      settle(false);
    });
    probe.on('error', (error: NodeJS.ErrnoException) => settle(error.code === 'ECONNREFUSED'));
  });
}

function isSameFile(path: string, file: Stats): boolean {
  const now = lstatSync(path, { throwIfNoEntry: false });
  return now?.ino === file.ino && now.dev === file.dev && now.birthtimeMs === file.birthtimeMs;
}

/**
 * Has `listen` create a socket at `path`. A socket that a dead process left there is removed first; a live one, or
 * any other file, is an InputError. The new socket's file goes at exit, or when the returned function is called.
 */
export async function claimSocketPath(
  path: string,
  listen: (path: string) => void | Promise<void>,
): Promise<() => void> {
  // Node takes a path that looks like a number for a TCP port.
  const address = path.includes('/') ? path : `./${path}`;
  try {
    if (Buffer.byteLength(address) > MAX_PATH_BYTES) throw new Error(`the path is longer than ${MAX_PATH_BYTES} bytes`);
    if (path === '') throw new Error('the path is empty');
    if (!isFolder(dirname(address))) throw new Error(`there is no folder ${dirname(path)}`);
    const old = lstatSync(address, { throwIfNoEntry: false });
    if (old) {
      if (!old.isSocket()) throw new Error('a file that is not a socket is in the way');
      if (!(await isAbandoned(address))) throw new Error('the socket is in use');
      if (isSameFile(address, old)) rmSync(address, { force: true });
    }
    await listen(address);
  } catch (error) {
    throw new InputError(`Cannot listen on ${path}: ${causeOf(error)}`);
  }
  const absolute = resolve(path);
  const file = lstatSync(absolute);
  return onExit(() => {
    if (isSameFile(absolute, file)) rmSync(absolute, { force: true });
  });
}
