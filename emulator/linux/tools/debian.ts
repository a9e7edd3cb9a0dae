/** Debian's packages as folders in the cache. */
import { join } from 'node:path';
import { InputError, MissingToolError } from '../../../devices/core/errors.js';
import { unpackPackages, type PackageSet } from './apt.js';
import { hostArch, type Arch } from './arch.js';
import { cached, digest } from './cache.js';
import { suiteName, type Suite } from './release.js';
import { relocateLinks, wrapPrograms } from './relocate.js';
import { isProgram, type Tool } from './run.js';

/** The cache entry for a list of packages. */
async function entryFor(kind: string, arch: Arch, packages: string[], suite?: Suite): Promise<string> {
  if (packages.length === 0 || !packages.every((name) => /^[a-z0-9][a-z0-9+.-]+$/.test(name))) {
    throw new InputError(`${JSON.stringify(packages)} is not a list of Debian package names.`);
  }
  const sorted = packages.toSorted();
  return `${await suiteName(suite)}/${kind}-${arch}-${sorted[0]}${sorted.length > 1 ? `-${digest(...sorted)}` : ''}`;
}

/** A folder with the files of some packages and of all that they depend on, laid out as under `/`. */
export async function debianFiles(arch: Arch, packages: string[], suite: Suite = 'stable'): Promise<string> {
  return cached(await entryFor('files', arch, packages, suite), async (root, scratch) => {
    await unpackPackages({ arch, packages, backports: suite === 'backports' }, root, scratch);
    relocateLinks(root);
  });
}

type HostPackages = Omit<PackageSet, 'arch'>;

/** Unpacks packages so that their programs run on this host. */
export async function unpackPrograms(set: HostPackages, root: string, scratch: string): Promise<void> {
  await unpackPackages({ ...set, arch: hostArch() }, root, scratch);
  relocateLinks(root);
  wrapPrograms(root);
}

/** Like `debianFiles`, for programs that run on this host. */
export async function hostPrograms(set: HostPackages): Promise<string> {
  return cached(await entryFor('host', hostArch(), set.packages), (root, scratch) =>
    unpackPrograms(set, root, scratch),
  );
}

/** One of Debian's programs, to run on this host: `debianTool('pciutils', 'lspci')`. */
export async function debianTool(packageName: string, binary: string): Promise<Tool> {
  const root = await hostPrograms({ packages: [packageName] });
  const command = ['usr/bin', 'usr/sbin'].map((folder) => join(root, folder, binary)).find(isProgram);
  if (!command) throw new MissingToolError(`Debian's package ${packageName} has no program ${binary}.`);
  return { command, args: [], env: {} };
}

/** The path of a statically linked busybox for a guest. */
export async function busybox(arch: Arch): Promise<string> {
  return join(await debianFiles(arch, ['busybox-static']), 'usr/bin/busybox');
}
