/** What can be found out about a kernel that the user built: from its image, its modules and its build tree. */
import { existsSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { isFile, isFolder } from '../../util/files.js';
import { imageInTree, type Arch } from '../tools/arch.js';
import { readIfThere } from '../tools/cache.js';
import { entriesIn, suiteName, SUITES } from '../tools/release.js';
import { debianUapi, exportedUapi, uapiSeries } from '../tools/uapi.js';
import { debianKernel, type Kernel } from './debian-kernel.js';
import { isElf } from './elf.js';
import { startOf, versionInImage } from './image.js';
import { missingFromSource } from './source.js';
import type { TestKernel } from './test-kernel.js';

/** The paths of a kernel's parts, as far as they are known. */
export type KernelFiles = Pick<Kernel, 'image' | 'uapi'> & Partial<TestKernel>;

/** The guest tests need the UAPI of this version, and probe for what later ones add. */
const OLDEST_UAPI = '6.12';

function isOlder(version: string, other: string): boolean {
  const series = (text: string): string => /^\d+\.\d+/.exec(text)?.[0] ?? '';
  return series(version).localeCompare(series(other), 'en', { numeric: true }) < 0;
}

/** The build tree in whose arch/ARCH/boot an image still lies. */
function treeAround(image: string): string | undefined {
  const trees = [resolve(image), realpathSync(image)].map((path) => /^(.*)\/arch\/\w+\/boot\/[^/]+$/.exec(path)?.[1]);
  return trees.find((tree) => tree !== undefined && existsSync(join(tree, '.config')));
}

/** What an installed kernel's modules are built against: its `build` link, or Debian's headers if it is Debian's. */
async function headersFor(arch: Arch, modules: string, version = ''): Promise<string | undefined> {
  if (existsSync(join(modules, 'build/.config'))) return join(modules, 'build');
  if (!/\+deb\d+-/.test(version)) return undefined;
  for (const suite of SUITES) {
    // A second kernel is too much to download on the chance that it is the same.
    if (suite !== 'stable' && !entriesIn(await suiteName(suite)).includes(`kernel-${arch}`)) continue;
    const debian = await debianKernel(arch, suite);
    if (debian.version === version) return debian.buildTree;
  }
  return undefined;
}

/** The folder with a build tree's headers: the tree itself, its source, or the common part of a distribution's. */
function sourceOf(tree: string): string | undefined {
  const included = /^include (\/\S+)\/Makefile$/m.exec(readIfThere(join(tree, 'Makefile')).toString())?.[1];
  const others = included === undefined ? [] : [included, join(dirname(tree), basename(included))];
  const found = [tree, join(tree, 'source'), ...others].find((folder) => isFolder(join(folder, 'include/uapi/linux')));
  return found && realpathSync(found);
}

/** Debian's headers that are nearest to a version, for a kernel that comes without its own. */
async function nearestUapi(arch: Arch, version: string | undefined): Promise<string> {
  const stable = await debianUapi(arch);
  if (version === undefined || !isOlder(uapiSeries(stable), version)) return stable;
  // Such a run worked offline before it had a use for these.
  return debianUapi(arch, 'backports').catch(() => stable);
}

export async function ownKernel(arch: Arch, image: string, modules?: string, named?: string): Promise<KernelFiles> {
  const built = named ?? treeAround(image);
  const inNames = [modules && basename(resolve(modules)), basename(image).replace('vmlinuz-', '')];
  const version =
    versionInImage(image) ??
    (readIfThere(join(built ?? image, 'include/config/kernel.release'))
      .toString()
      .trim() ||
      inNames.find((name) => name && /^\d+\.\d+/.test(name)));
  const tree = built ?? (modules && (await headersFor(arch, modules, version)));
  const elf = isElf(startOf(image)) ? image : undefined;
  if (!tree) return { image, version, modules, vmlinux: elf, uapi: await nearestUapi(arch, version) };

  const buildTree = realpathSync(tree);
  const source = sourceOf(buildTree);
  const hasOwnUapi = source !== undefined && !(version && isOlder(version, OLDEST_UAPI));
  // The symbols of another build would name the wrong lines.
  const isItsImage = readIfThere(join(buildTree, imageInTree(arch))).equals(readIfThere(image));
  const besideImage = basename(image) === 'image' ? join(dirname(image), 'vmlinux') : undefined;
  return {
    image,
    version,
    modules: modules ?? (built && buildTree),
    buildTree,
    config: [join(buildTree, '.config')].find(isFile),
    vmlinux: [elf, isItsImage ? join(buildTree, 'vmlinux') : besideImage].find((path) => path && isFile(path)),
    source: source && missingFromSource(source) === undefined ? source : undefined,
    uapi: (hasOwnUapi && (await exportedUapi(arch, source, buildTree))) || (await nearestUapi(arch, version)),
  };
}
