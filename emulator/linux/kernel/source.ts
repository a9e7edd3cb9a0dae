/** The source trees that test kernels are built from. */
import { realpathSync } from 'node:fs';
import { basename, join } from 'node:path';
import { InputError } from '../../../devices/core/errors.js';
import { nearest } from '../../../devices/core/suggest.js';
import { isFile, isFolder } from '../../util/files.js';
import { cachePath } from '../../util/paths.js';
import { findPackage, unpackPackages } from '../tools/apt.js';
import { hostArch } from '../tools/arch.js';
import { cached, digest, readIfThere } from '../tools/cache.js';
import { hostPrograms } from '../tools/debian.js';
import { entriesIn, isSuite, suiteName, SUITES, type Suite } from '../tools/release.js';
import { pathWith, run } from '../tools/run.js';

export interface Source {
  /** The top of the tree, with no symbolic link in its path. */
  readonly folder: string;
  /** What its builds are kept under in the cache. */
  readonly key: string;
  /** Debian's source is not expected to change. */
  readonly isDebian: boolean;
}

const SOURCE_PACKAGE = /^linux-source-[\d.]+$/;

async function debianSource(suite: Suite): Promise<Source> {
  const key = await suiteName(suite);
  const set = {
    arch: hostArch(),
    backports: suite === 'backports',
    wanted: (name: string) => SOURCE_PACKAGE.test(name),
  };
  const name = entriesIn(key).find(set.wanted) ?? (await findPackage({ ...set, packages: ['linux-source'] })).name;
  const folder = await cached(`${key}/${name}`, async (partial, scratch) => {
    await unpackPackages({ ...set, packages: [name] }, scratch, scratch);
    const tools = await hostPrograms({ packages: ['xz-utils'] });
    const archive = join(scratch, 'usr/src', `${name}.tar.xz`);
    // Today's date on each file outdates the builds of an earlier point release.
    await run('tar', ['-xJf', archive, '--touch', '--strip-components=1', '--no-same-owner', '-C', partial], {
      env: { PATH: pathWith(join(tools, 'usr/bin')) },
    });
  });
  return { folder: realpathSync(folder), key, isDebian: true };
}

function seriesOf(folder: string): string | undefined {
  return /^VERSION = \d+\nPATCHLEVEL = \d+$/m.exec(readIfThere(join(folder, 'Makefile')).toString())?.[0];
}

/** Debian's source of the same series as a tree, such as 6.12, if the cache has it. */
export async function debianSourceLike(folder: string): Promise<Source | undefined> {
  for (const suite of SUITES) {
    const key = await suiteName(suite);
    const name = entriesIn(key).find((each) => SOURCE_PACKAGE.test(each));
    if (name && seriesOf(cachePath(key, name)) === seriesOf(folder)) return debianSource(suite);
  }
  return undefined;
}

/** What a folder lacks to be the top of Linux's source, if anything. */
export function missingFromSource(folder: string): string | undefined {
  return ['Makefile', 'Kconfig', 'init/main.c'].find((name) => !isFile(join(folder, name)));
}

/** The source that a user names: a folder, or one of Debian's suites. */
export async function findSource(name: string): Promise<Source> {
  if (isSuite(name)) return debianSource(name);
  if (!isFolder(name)) {
    const meant = nearest(name, SUITES);
    const hint = meant ? `did you mean ${meant}?` : `name a Linux source tree, ${SUITES.join(' or ')}.`;
    throw new InputError(`There is no folder ${name}; ${hint}`);
  }
  const missing = missingFromSource(name);
  if (missing) throw new InputError(`${name} is not the top of a Linux source tree: it has no ${missing}.`);
  const folder = realpathSync(name);
  const label = basename(folder).replace(/[^\w.-]/g, '_');
  return { folder, key: `${label.slice(0, 40)}-${digest(folder)}`, isDebian: false };
}
