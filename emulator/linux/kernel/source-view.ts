/**
 * A view of a source tree: a folder of symbolic links into it, with the build tree in the view's `build/`.
 *
 * Kbuild refuses to build outside a tree that holds a build of its own, and would otherwise pick up that build's files.
 * So a view leaves out whatever the tree's .gitignore files call a product. A folder without products is one link, and
 * any other is a real folder with a link for each of its sources. Since the build tree lies directly below the view,
 * Kbuild names every source as `../PATH`, and a copy of the build tree is valid below any other view.
 */
import { existsSync, mkdirSync, readdirSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { MissingToolError } from '../../../devices/core/errors.js';
import { isFolder } from '../../util/files.js';
import { cached } from '../tools/cache.js';
import { run, which } from '../tools/run.js';

export const BUILD_FOLDER = 'build';
const TOP_FILES = /^(Makefile|Kbuild|Kconfig|localversion.*)$/;
const GENERATED_FOLDER = /^(include\/config|(arch\/[^/]+\/)?include\/generated)$/;

function generatedFolders(source: string): string[] {
  const arches = isFolder(join(source, 'arch')) ? readdirSync(join(source, 'arch')) : [];
  const folders = ['include/config', 'include/generated', ...arches.map((arch) => `arch/${arch}/include/generated`)];
  return folders.filter((folder) => existsSync(join(source, folder)));
}

/** Git runs with an empty repository of ours, so the tree need not have one, and its own is not read or written. */
async function ignoredFiles(source: string): Promise<string[]> {
  if (!which('git')) {
    throw new MissingToolError(`${source} holds a build, and it takes git to tell that from the source. Install git.`);
  }
  const env = Object.fromEntries(
    Object.keys(process.env).flatMap((name) => (/^GIT_/.test(name) ? [[name, undefined]] : [])),
  );
  const repository = await cached('empty.git', async (folder) => {
    await run('git', ['init', '--quiet', '--bare', folder], { env });
  });
  const where = ['-c', 'core.fsmonitor=false', `--git-dir=${repository}`, `--work-tree=${source}`];
  // Debian's source ignores everything at its top.
  const rules = ['--exclude-per-directory=.gitignore', '--exclude=!/*/'];
  const list = await run('git', [...where, 'ls-files', '-z', '--others', '--ignored', ...rules], { cwd: source, env });
  return list.split('\0').filter(Boolean);
}

/** Makes `view` show the sources that `source` has now. Nothing is written through a link. */
export async function updateView(source: string, view: string): Promise<void> {
  const generated = generatedFolders(source);
  const products = new Set(generated.length > 0 ? [...generated, ...(await ignoredFiles(source))] : []);
  const withProducts = new Set<string>();
  for (const product of products) {
    for (let folder = dirname(product); !withProducts.has(folder); folder = dirname(folder)) withProducts.add(folder);
  }
  const isShown = (folder: string, name: string): boolean => {
    const path = join(folder, name);
    if (name.startsWith('.') || path === BUILD_FOLDER || GENERATED_FOLDER.test(path)) return false;
    return folder === '.' ? TOP_FILES.test(name) || isFolder(join(source, name)) : !products.has(path);
  };

  const update = (folder: string): void => {
    const names = new Set(readdirSync(join(source, folder)).filter((name) => isShown(folder, name)));
    const present = new Set<string>();
    mkdirSync(join(view, folder), { recursive: true });
    for (const entry of readdirSync(join(view, folder), { withFileTypes: true })) {
      const path = join(folder, entry.name);
      const isRight = withProducts.has(path)
        ? entry.isDirectory()
        : entry.isSymbolicLink() && readlinkSync(join(view, path)) === join(source, path);
      if (isRight && names.has(entry.name)) present.add(entry.name);
      else if (path !== BUILD_FOLDER) rmSync(join(view, path), { recursive: true, force: true });
    }
    for (const name of names) {
      const path = join(folder, name);
      if (withProducts.has(path)) update(path);
      else if (!present.has(name)) symlinkSync(join(source, path), join(view, path));
    }
  };
  update('.');
}
