import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** A file that ships with the package. This module lies one folder below the root, as source and in dist/ alike. */
export function packagePath(...parts: string[]): string {
  return join(fileURLToPath(new URL('..', import.meta.url)), ...parts);
}

/** A place in the user's cache folder, which holds downloads and whatever is built from them. */
export function cachePath(...parts: string[]): string {
  const { IOMMULAB_CACHE, XDG_CACHE_HOME } = process.env;
  return resolve(IOMMULAB_CACHE || join(XDG_CACHE_HOME || join(homedir(), '.cache'), 'iommulab'), ...parts);
}
