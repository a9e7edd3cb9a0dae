import { createRequire } from 'node:module';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';

/** The package finds itself by its name, since this module lies at another depth in dist/ than in the source. */
const ROOT = dirname(createRequire(import.meta.url).resolve('iommulab/package.json'));

/** A file that ships with the package. */
export function packagePath(...parts: string[]): string {
  return join(ROOT, ...parts);
}

/** A place in the user's cache folder, which holds downloads and whatever is built from them. */
export function cachePath(...parts: string[]): string {
  const { IOMMULAB_CACHE, XDG_CACHE_HOME } = process.env;
  return resolve(IOMMULAB_CACHE || join(XDG_CACHE_HOME || join(homedir(), '.cache'), 'iommulab'), ...parts);
}
