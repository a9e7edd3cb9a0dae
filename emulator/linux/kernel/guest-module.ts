import { copyFileSync, cpSync, existsSync, readFileSync, readdirSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join, relative, resolve } from 'node:path';
import { InputError, MissingToolError } from '../../../devices/core/errors.js';
import { cachePath } from '../../util/paths.js';
import { ARCHES, type Arch } from '../tools/arch.js';
import { cached, digest } from '../tools/cache.js';
import { parseConfig } from './kconfig.js';
import { walk } from '../tools/relocate.js';
import { pathWith, progress, run, which } from '../tools/run.js';
import { debianToolchain, withoutBuildSettings } from '../tools/toolchain.js';

const ARCH_OPTIONS: Record<Arch, string> = { arm64: 'ARM64', amd64: 'X86_64', armhf: 'ARM' };

/** Variables for make that choose a compiler, and the PATH that has it. */
interface Compiler {
  variables: string[];
  path: string;
}

async function versionOf(compiler: string): Promise<string> {
  return (await run(compiler, ['--version']).catch(() => '')).split('\n')[0];
}

async function debianCompiler(arch: Arch): Promise<Compiler & { command: string }> {
  const { bin, gcc } = await debianToolchain(arch);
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

/** Changes with each build of the kernel, since a header may have changed though no option or symbol did. */
function identityOf(tree: string): (string | Buffer)[] {
  const linked = statSync(join(tree, 'vmlinux'), { throwIfNoEntry: false })?.mtimeMs;
  const files = ['.config', 'Module.symvers', 'include/generated/utsrelease.h'].map((name) => join(tree, name));
  return [String(linked), ...files.filter(existsSync).map((file) => readFileSync(file))];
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

/**
 * Builds the one kernel module that the Kbuild file in `sourceDir` describes, and returns the path of its .ko file.
 * `against` is Debian's kernel, a test kernel, or the path of a user's build tree. The build sees only `sourceDir`.
 */
export async function buildGuestModule(
  arch: Arch,
  sourceDir: string,
  against: { buildTree: string } | string,
): Promise<string> {
  const tree = resolve(typeof against === 'string' ? against : against.buildTree);
  const config = readConfig(arch, tree);
  const files = [...walk(sourceDir)].map(([path]) => path).filter((path) => statSync(path).isFile());
  const contents = files.sort().flatMap((file) => [relative(sourceDir, file), readFileSync(file)]);
  const modulesIn = (folder: string): string[] => readdirSync(folder).filter((name) => name.endsWith('.ko'));

  const entry = await cached(`modules/${arch}-${digest(...contents, ...identityOf(tree))}`, async (folder, scratch) => {
    // Kbuild splits paths at these.
    const awkward = [tree, scratch].find((path) => /[\s:]/.test(path));
    if (awkward) throw new InputError(`Linux cannot build with a space or colon in a path, as in ${awkward}.`);
    const ours = tree.startsWith(`${cachePath()}/`);
    const { variables, path } = ours ? await debianCompiler(arch) : await matchingCompiler(arch, tree, config);
    progress(`building the module in ${sourceDir} for ${arch}`);
    for (const file of files) cpSync(file, join(scratch, relative(sourceDir, file)), { dereference: true });
    const where = ['-C', tree, ...makefileOf(tree), `M=${scratch}`, `ARCH=${ARCHES[arch].kernelArch}`];
    // Type information for BPF would need pahole, and nothing here reads it.
    await run(
      'make',
      [`-j${availableParallelism()}`, ...where, ...variables, 'CONFIG_DEBUG_INFO_BTF_MODULES=', 'modules'],
      {
        env: { ...withoutBuildSettings(), PATH: path },
      },
    );
    const modules = modulesIn(scratch);
    if (modules.length !== 1) throw new InputError(`${sourceDir} must build one module, not ${modules.length}.`);
    copyFileSync(join(scratch, modules[0]), join(folder, modules[0]));
  });
  return join(entry, modulesIn(entry)[0]);
}
