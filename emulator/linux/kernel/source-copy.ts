/**
 * A user's tree is built from a copy in the cache, so no build can touch it, and it may hold a build of its own.
 *
 * Make goes by dates, which mislead in both directions: a checkout dates files anew that have not changed, and `cp -p`
 * brings back old text with its old date. A file of the copy is written when its text changes and at no other time, so
 * there the dates are right. A new copy shares the files that Debian's source of the same series has too, as hard links.
 * That saves space, and their old dates let a build of Debian's source serve as the start of this one.
 */
import {
  constants,
  copyFileSync,
  linkSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { statsOf } from '../../util/files.js';
import { cachePath } from '../../util/paths.js';
import { cached, readIfThere, withLock } from '../tools/cache.js';
import { walk } from '../tools/relocate.js';
import { progress, run } from '../tools/run.js';
import { LINK, listSource, type Listing } from './source-files.js';

/** The listing that a copy was last made from. It is missing while the copy changes. */
const LISTING_FILE = '.listing';
const EXECUTABLE = 0o100;

function isSameFile(source: string, other: string): boolean {
  if (!statsOf(other)?.isFile()) return false;
  const [one, two] = [statSync(source), lstatSync(other)];
  if (!two.isFile() || one.size !== two.size || (one.mode ^ two.mode) & EXECUTABLE) return false;
  return (one.ino === two.ino && one.dev === two.dev) || readFileSync(source).equals(readFileSync(other));
}

function share(source: string, shared: string, to: string): boolean {
  if (!isSameFile(source, shared)) return false;
  try {
    linkSync(shared, to);
    return true;
  } catch {
    // This file system has no hard links.
    return false;
  }
}

function place(source: string, state: string, to: string): void {
  if (state.startsWith(LINK)) symlinkSync(state.slice(LINK.length), to);
  else copyFileSync(source, to, constants.COPYFILE_FICLONE);
}

function writeListing(copy: string, text: string): void {
  writeFileSync(join(copy, `${LISTING_FILE}.new`), text);
  renameSync(join(copy, `${LISTING_FILE}.new`), join(copy, LISTING_FILE));
}

/** The paths of a folder's files and links, from its top. */
function filesIn(folder: string): string[] {
  return [...walk(folder)].flatMap(([path, entry]) => (entry.isDirectory() ? [] : path.slice(folder.length + 1)));
}

function fill(source: string, listing: Listing, copy: string, debian: string | undefined): void {
  for (const folder of new Set([...listing.keys()].map(dirname))) mkdirSync(join(copy, folder), { recursive: true });
  for (const [path, state] of listing) {
    const [from, to] = [join(source, path), join(copy, path)];
    if (debian === undefined || state.startsWith(LINK) || !share(from, join(debian, path), to)) place(from, state, to);
  }
}

function update(source: string, listing: Listing, copy: string, earlierText: string): void {
  const earlier: Listing = new Map(
    earlierText ? (JSON.parse(earlierText) as [string, string][]) : filesIn(copy).map((path) => [path, '']),
  );
  rmSync(join(copy, LISTING_FILE), { force: true });
  for (const path of earlier.keys()) if (!listing.has(path)) rmSync(join(copy, path), { force: true });
  for (const [path, state] of listing) {
    if (earlier.get(path) === state) continue;
    const [from, to] = [join(source, path), join(copy, path)];
    if (!state.startsWith(LINK) && isSameFile(from, to)) continue;
    // The old file may be shared, so it is never written to.
    rmSync(to, { recursive: true, force: true });
    mkdirSync(dirname(to), { recursive: true });
    place(from, state, to);
  }
}

/** Whether someone has edited a file of Debian's source that the copy shares. */
async function sharesAnEdit(copy: string): Promise<boolean> {
  return (await run('find', [copy, '-type', 'f', '-newer', join(copy, LISTING_FILE), '-links', '+1'])) !== '';
}

/** Brings the copy in a cache entry up to date, and returns its path. `debian` is a tree to share files with. */
export async function copySource(source: string, entry: string, debian?: string): Promise<string> {
  return withLock(`${entry}-update`, async () => {
    const listing = await listSource(source);
    const text = JSON.stringify([...listing]);
    await cached(entry, (partial) => {
      progress(`copying the ${listing.size} files of ${source}`);
      fill(source, listing, partial, debian);
      return Promise.resolve(writeListing(partial, text));
    });
    const copy = cachePath(entry);
    let earlierText = readIfThere(join(copy, LISTING_FILE)).toString();
    if (earlierText && (await sharesAnEdit(copy))) earlierText = '';
    if (earlierText !== text) {
      update(source, listing, copy, earlierText);
      writeListing(copy, text);
    }
    return copy;
  });
}

/** Makes the files that a copy does not share with Debian's source newer than any build of that, and returns them. */
export function dateOwnFiles(copy: string, debian: string): string[] {
  const now = new Date();
  const own = filesIn(copy).filter((path) => {
    const stats = lstatSync(join(copy, path));
    return stats.isFile() && stats.ino !== statsOf(join(debian, path))?.ino;
  });
  for (const path of own) {
    const file = join(copy, path);
    // It may still be shared with other copies of a source that Debian's newer one has replaced.
    if (lstatSync(file).nlink > 1) {
      copyFileSync(file, `${file}.new`);
      renameSync(`${file}.new`, file);
    }
    utimesSync(file, now, now);
  }
  return own;
}
