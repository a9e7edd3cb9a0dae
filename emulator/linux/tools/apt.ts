/** Finds, downloads and unpacks Debian packages. */
import { mkdirSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { MissingToolError, messageOf } from '../../../devices/core/errors.js';
import { AptState, sourcesOf } from './apt-state.js';
import type { Arch } from './arch.js';
import { withLock } from './cache.js';
import { suiteName } from './release.js';
import { progress, run, which } from './run.js';

export interface PackageSet {
  arch: Arch;
  packages: string[];
  /** Which of the packages and their dependencies to take. The default is all. */
  wanted?: (name: string) => boolean;
  /** Prefers the release's backports. */
  backports?: boolean;
}

export interface Package {
  name: string;
  version: string;
}

/** Does some work with package lists that are up to date, and with the packages that they give for a set. */
async function withPackages<T>(set: PackageSet, work: (chosen: Package[], apt: AptState) => Promise<T>): Promise<T> {
  const what = set.packages.join(', ');
  if (!which('apt-get') || !which('dpkg-deb')) {
    throw new MissingToolError(
      `Getting ${what} from Debian takes apt-get and dpkg-deb. Install your distribution's apt and dpkg packages, ` +
        'or set IOMMULAB_CACHE to a copy of a filled cache.',
    );
  }
  const [release, backports] = [await suiteName('stable'), await suiteName('backports')];
  const sources = await sourcesOf([release, backports]);
  return withLock(`apt/${set.arch}`, async () => {
    const apt = new AptState(set.arch, set.arch);
    const attempt = async (): Promise<T> => {
      const preference = set.backports ? ['-t', backports] : [];
      const plan = await apt.get(['install', '--simulate', ...preference, '--', ...set.packages]);
      const all = [...plan.matchAll(/^Inst (\S+) \((\S+)/gm)].map(([, name, version]) => ({ name, version }));
      const chosen = all.filter(({ name }) => set.wanted?.(name) ?? true);
      if (chosen.length === 0) throw new Error('None of the packages that this brings has a name that we know.');
      return work(chosen, apt);
    };
    const anew = async (): Promise<T> => {
      progress(`reading Debian's list of ${set.arch} packages`);
      await apt.update(sources.join('')).catch((error: unknown) => {
        if (set.backports) throw error;
        // Debian takes a release's backports off its mirrors years before the release itself.
        return apt.update(sources[0]);
      });
      return attempt();
    };
    // Even fresh lists can name a version that a point release has just replaced.
    return (apt.isFresh(sources.join('')) ? attempt().catch(anew) : anew()).catch((error: unknown) => {
      throw new MissingToolError(
        `Cannot get ${what} from Debian ${release}. To use another mirror, newer keys or a newer release, ` +
          `set IOMMULAB_MIRROR, IOMMULAB_KEYRING or IOMMULAB_RELEASE.\n${messageOf(error)}`,
      );
    });
  });
}

/** The first package that a set would bring. That tells what a metapackage such as `gcc` stands for. */
export function findPackage(set: PackageSet): Promise<Package> {
  return withPackages(set, ([first]) => Promise.resolve(first));
}

function download(set: PackageSet, folder: string): Promise<string> {
  return withPackages(set, (chosen, apt) => {
    progress(`downloading ${set.packages.join(', ')} for ${set.arch} (${chosen.length} of Debian's packages)`);
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder);
    return apt.get(['download', ...chosen.map(({ name, version }) => `${name}=${version}`)], folder);
  });
}

/** Unpacks packages into `root`, running none of their scripts. `scratch` holds the downloads meanwhile. */
export async function unpackPackages(set: PackageSet, root: string, scratch: string): Promise<void> {
  const downloads = join(scratch, 'packages');
  await download(set, downloads);
  const files = readdirSync(downloads).map((name) => join(downloads, name));
  progress(`unpacking ${Math.ceil(files.reduce((sum, file) => sum + statSync(file).size, 0) / 1e6)} MB`);
  mkdirSync(root, { recursive: true });
  const script = 'for package; do dpkg-deb -x "$package" . || exit; done';
  await run('/bin/sh', ['-c', script, 'sh', ...files], { cwd: root });
}
