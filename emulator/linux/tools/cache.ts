import { createHash } from 'node:crypto';
import { closeSync, existsSync, mkdirSync, openSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { MissingToolError, messageOf } from '../../../devices/core/errors.js';
import { onExit } from '../../util/cleanup.js';
import { isFile } from '../../util/files.js';
import { cachePath } from '../../util/paths.js';
import { progress, run, which } from './run.js';

/** A short name for some content. */
export function digest(...parts: (string | Buffer)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest('hex').slice(0, 16);
}

/** A file's contents, which are empty if there is no such file. */
export function readIfThere(path: string): Buffer {
  return isFile(path) ? readFileSync(path) : Buffer.alloc(0);
}

function openLock(entry: string): number {
  try {
    mkdirSync(cachePath('locks'), { recursive: true });
    return openSync(cachePath('locks', entry.replaceAll('/', '-')), 'a');
  } catch (error) {
    throw new MissingToolError(
      `Cannot write to the cache (${messageOf(error)}). Set IOMMULAB_CACHE to another folder.`,
    );
  }
}

const PATIENCE_MS = 5000;

/**
 * Does some work on a cache entry while no other run does. The lock belongs to our open file and not to the flock
 * program, so the kernel lets go of it however we end.
 */
export async function withLock<T>(entry: string, work: () => Promise<T>): Promise<T> {
  if (!which('flock')) throw new MissingToolError('The download cache needs flock. Install util-linux.');
  const descriptor = openLock(entry);
  const notice = setTimeout(() => progress(`waiting for ${entry}, which is in use`), PATIENCE_MS);
  try {
    await run('flock', ['4'], { descriptor }).finally(() => clearTimeout(notice));
    return await work();
  } finally {
    closeSync(descriptor);
  }
}

/**
 * The folder of a cache entry, filled on first use. `fill` works in a folder that takes the entry's name only when it
 * is whole, and has a second one for files that are not kept.
 */
export async function cached(entry: string, fill: (folder: string, scratch: string) => Promise<void>): Promise<string> {
  const path = cachePath(entry);
  if (existsSync(path)) return path;
  return withLock(entry, async () => {
    if (existsSync(path)) return path;
    const partial = `${path}.partial`;
    const [folder, scratch] = [join(partial, 'entry'), join(partial, 'scratch')];
    const clear = (): void => rmSync(partial, { recursive: true, force: true, maxRetries: 5 });
    const finish = onExit(clear);
    try {
      clear();
      for (const each of [folder, scratch]) mkdirSync(each, { recursive: true });
      await fill(folder, scratch);
      renameSync(folder, path);
      return path;
    } finally {
      finish();
    }
  });
}
