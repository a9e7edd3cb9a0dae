/**
 * Which of Debian's releases a cache follows. A new cache asks the mirror what `stable` is, and then keeps to that
 * release, so that its programs, compilers and kernels suit each other and it works offline.
 */
import { existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { InputError } from '../../../devices/core/errors.js';
import { cachePath } from '../../util/paths.js';
import { stableCodename } from './apt-state.js';
import { cached } from './cache.js';

export const SUITES = ['stable', 'backports'] as const;
export type Suite = (typeof SUITES)[number];

/** Caches that record no release are of this one, and it serves for a mirror that has no `stable`. */
export const TRIXIE = { codename: 'trixie', gcc: 'gcc-14' };

export function isSuite(name: string): name is Suite {
  return SUITES.some((suite) => suite === name);
}

/** The names of the whole entries in a folder of the cache. */
export function entriesIn(folder: string): string[] {
  const path = cachePath(folder);
  return existsSync(path) ? readdirSync(path).filter((name) => !name.endsWith('.partial')) : [];
}

/** An answer of the mirror's that is asked for once, and then kept in the cache. */
export async function remembered(entry: string, ask: () => Promise<string>): Promise<string> {
  const folder = await cached(entry, async (partial) => writeFileSync(join(partial, 'name'), await ask()));
  return readFileSync(join(folder, 'name'), 'utf8');
}

async function codename(): Promise<string> {
  const setting = process.env.IOMMULAB_RELEASE;
  if (setting && (!/^[a-z]+$/.test(setting) || /stable|testing/.test(setting))) {
    throw new InputError(`IOMMULAB_RELEASE must be a codename, such as trixie, not ${JSON.stringify(setting)}.`);
  }
  if (setting) return setting;
  if (!existsSync(cachePath('release')) && entriesIn(TRIXIE.codename).length > 0) return TRIXIE.codename;
  // Whatever else is wrong with the mirror, the download that follows will say.
  return remembered('release', stableCodename).catch(() => TRIXIE.codename);
}

/** A suite as the mirror names it, such as `trixie-backports`. Its folder in the cache has that name too. */
export async function suiteName(suite: Suite = 'stable'): Promise<string> {
  return `${await codename()}${suite === 'backports' ? '-backports' : ''}`;
}
