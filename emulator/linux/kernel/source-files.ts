/** Which files of a user's tree are Linux's source. */
import { existsSync, lstatSync, readdirSync, realpathSync, type Stats } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { MissingToolError } from '../../../devices/core/errors.js';
import { isFolder, statsOf } from '../../util/files.js';
import { cached } from '../tools/cache.js';
import { run, which } from '../tools/run.js';

const BUILD_FILES = ['Makefile', 'Kbuild', 'Kconfig'];
/** Marks a symbolic link in a listing. Its target follows. */
export const LINK = '-> ';

/**
 * For each file, by its path from the top of the tree, a text that changes whenever the file does. It has the time of
 * the inode's last change, which moves even when a file is restored with its old date.
 */
export type Listing = Map<string, string>;

/** Git runs with an empty repository of ours, so the tree need not have one, and its own is not read or written. */
async function ignoredFiles(source: string): Promise<string[]> {
  if (!which('git')) {
    throw new MissingToolError(`${source} holds a build, and it takes git to tell that from the source. Install git.`);
  }
  const settings = Object.keys(process.env).filter((name) => name.startsWith('GIT_'));
  const env = Object.fromEntries(settings.map((name) => [name, undefined]));
  const repository = await cached('empty.git', async (folder) => {
    await run('git', ['init', '--quiet', '--bare', folder], { env });
  });
  const where = ['-c', 'core.fsmonitor=false', `--git-dir=${repository}`, `--work-tree=${source}`];
  // Debian's source ignores everything at its top, where we choose for ourselves.
  const rules = ['--exclude-per-directory=.gitignore', '--exclude=!/*'];
  const list = await run('git', [...where, 'ls-files', '-z', '--others', '--ignored', ...rules], { cwd: source, env });
  return list.split('\0');
}

/** What a build within the tree has left there. Kbuild would refuse to build beside it, or else pick its files up. */
async function productsIn(source: string): Promise<Set<string>> {
  const arches = isFolder(join(source, 'arch')) ? readdirSync(join(source, 'arch')) : [];
  const folders = ['include/config', 'include/generated', ...arches.map((arch) => `arch/${arch}/include/generated`)];
  const generated = folders.filter((folder) => existsSync(join(source, folder)));
  return new Set(generated.length > 0 ? [...generated, ...(await ignoredFiles(source))] : []);
}

/** People keep patches, disk images and much else at the top of a tree. */
function belongsAtTop(source: string, name: string): boolean {
  if ([...BUILD_FILES, 'include', 'arch'].includes(name) || name.startsWith('localversion')) return true;
  return BUILD_FILES.some((file) => existsSync(join(source, name, file)));
}

/** Lists a tree without its hidden files, the products of a build in it, and any build tree below it. */
export async function listSource(source: string): Promise<Listing> {
  const products = await productsIn(source);
  const listing: Listing = new Map();
  const add = (path: string, stats: Stats, followed: string[]): void => {
    if (stats.isFile()) listing.set(path, `${stats.ino} ${stats.size} ${stats.ctimeMs}`);
    else if (stats.isDirectory()) {
      const names = readdirSync(`${source}/${path}`);
      if (!names.includes('.config')) for (const name of names) visit(`${path}/${name}`, followed);
    }
  };
  const visit = (path: string, followed: string[]): void => {
    if (path.includes('/.') || products.has(path)) return;
    const stats = lstatSync(`${source}/${path}`, { throwIfNoEntry: false });
    if (!stats?.isSymbolicLink()) return stats && add(path, stats, followed);
    const target = statsOf(join(source, path));
    if (!target) return;
    const real = realpathSync(join(source, path));
    if (`${real}/`.startsWith(`${source}/`))
      listing.set(path, LINK + (relative(dirname(join(source, path)), real) || '.'));
    else if (!followed.includes(real) && !source.startsWith(`${real}/`)) add(path, target, [...followed, real]);
  };
  for (const name of readdirSync(source)) if (!name.startsWith('.') && belongsAtTop(source, name)) visit(name, []);
  return listing;
}
