/** Builds a kernel module against a build tree, with the compiler that built the tree. */
import { cpSync, existsSync, readFileSync, readdirSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { dirname, isAbsolute, join, relative } from 'node:path';
import { InputError, MissingToolError } from '../../../devices/core/errors.js';
import { isFile } from '../../util/files.js';
import { cachePath } from '../../util/paths.js';
import { ARCHES, type Arch } from '../tools/arch.js';
import { cached, digest, readIfThere, withLock } from '../tools/cache.js';
import { walk } from '../tools/relocate.js';
import { pathWith, progress, run, which } from '../tools/run.js';
import { debianToolchain } from '../tools/toolchain.js';
import { LINE_TABLES, prerequisitesIn, refuseAwkwardPaths, runMake } from './kbuild.js';
import { parseConfig } from './kconfig.js';

const ARCH_OPTIONS: Record<Arch, string> = { arm64: 'ARM64', amd64: 'X86_64', armhf: 'ARM' };

/** Variables for make that choose a compiler, and the PATH that has it. */
interface Compiler {
  variables: string[];
  path: string;
}

async function versionOf(compiler: string): Promise<string> {
  return (await run(compiler, ['--version']).catch(() => '')).split('\n')[0];
}

async function debianCompiler(arch: Arch, major?: number): Promise<Compiler & { command: string }> {
  const { bin, gcc } = await debianToolchain(arch, major);
  const variables = [`CROSS_COMPILE=${ARCHES[arch].triplet}-`, `CC=${gcc}`];
  return { variables, path: pathWith(bin), command: join(bin, gcc) };
}

/** The compiler that built a user's kernel, by the version line that its .config records. */
async function matchingCompiler(arch: Arch, tree: string, config: Map<string, string>): Promise<Compiler> {
  const recorded = (config.get('CC_VERSION_TEXT') ?? '').slice(1, -1);
  const clang = config.get('CC_IS_CLANG') === 'y';
  const { CC, CROSS_COMPILE } = process.env;
  const major = /clang version (\d+)/.exec(recorded)?.[1];
  const names = clang ? [CC, 'clang', `clang-${major}`] : [CC, `${CROSS_COMPILE ?? ''}gcc`, recorded.split(' ')[0]];
  for (const name of names) {
    if (!name || (await versionOf(name)) !== recorded) continue;
    if (!which('make')) throw new MissingToolError(`Building a module against ${tree} takes make. Install it.`);
    const prefix = CROSS_COMPILE ?? (clang ? `${ARCHES[arch].triplet}-` : name.replace(/g?cc(-[\d.]+)?$/, ''));
    const llvm = config.get('LD_IS_LLD') === 'y' ? [`LLVM=${/-\d+$/.exec(name)?.[0] ?? 1}`] : [];
    return { variables: [`CROSS_COMPILE=${prefix}`, `CC=${name}`, ...llvm], path: pathWith() };
  }
  if (recorded.includes('(Debian ')) {
    const debian = await debianCompiler(arch);
    const release = (line: string): string | undefined => line.split(' ').at(-1);
    if (release(await versionOf(debian.command)) === release(recorded)) return debian;
  }
  throw new MissingToolError(
    `${tree} was built with "${recorded}", and a module needs the same compiler. ` +
      'Put it on PATH, or set CC or CROSS_COMPILE as for that build.',
  );
}

function readConfig(arch: Arch, tree: string): Map<string, string> {
  const missing = ['.config', 'Makefile'].find((name) => !existsSync(join(tree, name)));
  if (missing) throw new InputError(`${tree} is not a kernel build tree: it has no ${missing}.`);
  const config = parseConfig(readFileSync(join(tree, '.config'), 'utf8'));
  if (config.get(ARCH_OPTIONS[arch]) !== 'y') throw new InputError(`The kernel in ${tree} is not for ${arch}.`);
  if (config.get('MODULES') !== 'y') throw new InputError(`The kernel in ${tree} lacks CONFIG_MODULES.`);
  if (!existsSync(join(tree, 'Module.symvers'))) {
    throw new InputError(`${tree} has no Module.symvers. Run \`make modules\` there.`);
  }
  return config;
}

/** What a module depends on in a build tree, other than headers. */
function settingsOf(tree: string): (string | Buffer)[] {
  const files = ['.config', 'Module.symvers', 'include/generated/utsrelease.h', 'scripts/module.lds'];
  const compilerFlags = readIfThere(join(tree, 'init/.main.o.cmd')).toString().split('\n')[0];
  return [tree, compilerFlags, ...files.map((name) => readIfThere(join(tree, name)))];
}

/**
 * Make's arguments for a tree's Makefile. Debian's only names the common one and, from 6.13, its own folder, by the
 * absolute paths that they would have if they were installed.
 */
function makefileOf(tree: string): string[] {
  const own = readFileSync(join(tree, 'Makefile'), 'utf8');
  const common = /^include \/usr\/src\/(linux-headers-\S+)$/m.exec(own)?.[1];
  if (!common || !existsSync(join(dirname(tree), common))) return [];
  return ['-f', join(dirname(tree), common), ...(own.includes('KBUILD_OUTPUT') ? [`KBUILD_OUTPUT=${tree}`] : [])];
}

/** Builds the module whose sources are in `folder`, and returns the kernel's headers that it included. */
async function compile(arch: Arch, tree: string, config: Map<string, string>, folder: string): Promise<string[]> {
  refuseAwkwardPaths(tree, folder);
  const ours = tree.startsWith(`${realpathSync(cachePath())}/`);
  const gcc = Math.floor(Number(config.get('GCC_VERSION')) / 10000) || undefined;
  const { variables, path } = ours ? await debianCompiler(arch, gcc) : await matchingCompiler(arch, tree, config);
  const where = ['-C', tree, ...makefileOf(tree), `M=${folder}`, `ARCH=${ARCHES[arch].kernelArch}`];
  // Type information for BPF would need pahole, and nothing here reads it.
  const settings = [...variables, `KCFLAGS=${LINE_TABLES}`, 'CONFIG_DEBUG_INFO_BTF_MODULES='];
  const failure = `The guest module does not build against ${tree}`;
  await runMake(failure, [...where, ...settings, 'modules'], { env: { PATH: path } });
  // A path from the build tree, as before Linux 6.13, or from the module's folder, where it is one of our own files.
  const named = [...walk(folder)].flatMap(([file]) => (file.endsWith('.o.cmd') ? prerequisitesIn(file) : []));
  const headers = [...new Set(named)].map((name) => (isAbsolute(name) ? name : `${tree}/${name}`));
  return headers.filter((header) => !header.startsWith(`${folder}/`) && isFile(header));
}

/**
 * Builds the one kernel module that the Kbuild file in `sourceDir` describes, and returns the path of its .ko file.
 * `against` is Debian's kernel, a test kernel, or the path of a user's build tree. The build sees only `sourceDir`.
 *
 * The cache keeps the list of headers that the last build included. While those have the same text the module is not
 * built again, however often the kernel is.
 */
export async function buildGuestModule(
  arch: Arch,
  sourceDir: string,
  against: { buildTree: string } | string,
): Promise<string> {
  const tree = realpathSync(typeof against === 'string' ? against : against.buildTree);
  const config = readConfig(arch, tree);
  const files = [...walk(sourceDir)].map(([path]) => path).filter(isFile);
  const contents = files.sort().flatMap((file) => [relative(sourceDir, file), readFileSync(file)]);
  const entry = `modules/${arch}-${digest(...contents, ...settingsOf(tree))}`;
  const [headerList, scratch] = [cachePath(entry, 'headers'), cachePath(entry, 'build')];
  const modulesIn = (folder: string): string[] => readdirSync(folder).filter((name) => name.endsWith('.ko'));
  const current = (): string => {
    const headers = readIfThere(headerList).toString().split('\n');
    return `${entry}/${digest(...headers.map(readIfThere))}`;
  };

  const build = async (): Promise<string> => {
    if (existsSync(cachePath(current()))) return cachePath(current());
    progress(`building the module in ${sourceDir} for ${arch}`);
    rmSync(scratch, { recursive: true, force: true });
    try {
      for (const file of files) cpSync(file, join(scratch, relative(sourceDir, file)), { dereference: true });
      const headers = await compile(arch, tree, config, scratch);
      const modules = modulesIn(scratch);
      if (modules.length !== 1) throw new InputError(`${sourceDir} must build one module, not ${modules.length}.`);
      writeFileSync(headerList, headers.join('\n'));
      return await cached(current(), (folder) => copyFile(join(scratch, modules[0]), join(folder, modules[0])));
    } finally {
      rmSync(scratch, { recursive: true, force: true });
    }
  };
  const known = cachePath(current());
  const folder = existsSync(known) ? known : await withLock(entry, build);
  return join(folder, modulesIn(folder)[0]);
}
