/** Small kernels built from Debian's linux-source, with what Debian's own kernels lack. */
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { InputError } from '../../../devices/core/errors.js';
import { suggest } from '../../../devices/core/suggest.js';
import { cachePath, packagePath } from '../../util/paths.js';
import { RELEASE, unpackPackages } from '../tools/apt.js';
import { ARCHES, hostArch, imageInTree, type Arch } from '../tools/arch.js';
import { cached, digest, withLock } from '../tools/cache.js';
import type { Kernel } from './debian-kernel.js';
import { hostPrograms } from '../tools/debian.js';
import { kbuild, type Make } from './kbuild.js';
import { unmetOptions } from './kconfig.js';
import { pathWith, progress, run } from '../tools/run.js';

const SOURCE_PACKAGE = 'linux-source-6.12';
const COPY_LIFETIME_MS = 24 * 60 * 60 * 1000;

export const RECIPES = {
  arm64: { arch: 'arm64', fragments: ['common', 'arm64', 'pages-4k', 'mediatek'] },
  amd64: { arch: 'amd64', fragments: ['common', 'amd64'] },
  armhf: { arch: 'armhf', fragments: ['armhf'] },
  'arm64-16k': { arch: 'arm64', fragments: ['common', 'arm64', 'pages-16k'] },
  'arm64-64k': { arch: 'arm64', fragments: ['common', 'arm64', 'pages-64k'] },
} satisfies Record<string, { arch: Arch; fragments: string[] }>;

export type TestKernelName = keyof typeof RECIPES;
export const TEST_KERNELS = Object.keys(RECIPES) as TestKernelName[];

export interface TestKernel extends Kernel {
  /** The source tree, which all test kernels share. */
  source: string;
}

function kernelSource(): Promise<string> {
  return cached(`${RELEASE}/${SOURCE_PACKAGE}`, async (folder, scratch) => {
    const wanted = (name: string): boolean => name === SOURCE_PACKAGE;
    await unpackPackages({ arch: hostArch(), packages: [SOURCE_PACKAGE], wanted }, scratch, scratch);
    const tools = await hostPrograms({ packages: ['xz-utils'] });
    const archive = join(scratch, 'usr/src', `${SOURCE_PACKAGE}.tar.xz`);
    await run('tar', ['-xJf', archive, '--strip-components=1', '--no-same-owner', '-C', folder], {
      env: { PATH: pathWith(join(tools, 'usr/bin')) },
    });
  });
}

async function configure(make: Make, buildTree: string, wanted: string): Promise<void> {
  const [file, applied] = [join(buildTree, 'wanted.config'), join(buildTree, 'applied.config')];
  if (existsSync(applied) && readFileSync(applied, 'utf8') === wanted) return;
  rmSync(applied, { force: true });
  mkdirSync(buildTree, { recursive: true });
  writeFileSync(file, wanted);
  await make(`KCONFIG_ALLCONFIG=${file}`, 'allnoconfig');
  const unmet = unmetOptions(wanted, readFileSync(join(buildTree, '.config'), 'utf8'));
  if (unmet.length > 0) {
    throw new InputError(`Kconfig did not take these options; look at what they depend on:\n${unmet.join('\n')}`);
  }
  writeFileSync(applied, wanted);
}

/** Builds a kernel and copies it out of its build tree, so that a later build cannot disturb a run that boots it. */
async function build(name: TestKernelName, wanted: string, source: string, buildTree: string): Promise<string> {
  const { arch } = RECIPES[name];
  const make = await kbuild(arch, source, buildTree);
  progress(`building the ${name} test kernel in ${buildTree}`);
  await configure(make, buildTree, wanted);
  await make(ARCHES[arch].image, 'modules');
  const [image, config] = [join(buildTree, imageInTree(arch)), join(buildTree, '.config')];
  const modules = readFileSync(join(buildTree, 'modules.order'), 'utf8').match(/\S+(?=\.o$)/gm) ?? [];
  const outputs = [image, config, ...modules.map((module) => join(buildTree, `${module}.ko`))];
  const id = digest(...outputs.map((file) => readFileSync(file)));
  await cached(`test-kernels/${name}/${id}`, async (folder) => {
    copyFileSync(image, join(folder, 'image'));
    copyFileSync(config, join(folder, 'config'));
    await make(`INSTALL_MOD_PATH=${folder}`, 'modules_install');
  });
  return id;
}

/** Drops the stamp of a tree that is about to change, and the copies that are too old for any run to be using. */
function forgetBuilds(folder: string): void {
  mkdirSync(folder, { recursive: true });
  for (const name of readdirSync(folder).filter((each) => each !== 'build')) {
    const path = join(folder, name);
    const old = Date.now() - statSync(path).mtimeMs > COPY_LIFETIME_MS;
    if (old || name.startsWith('built-')) rmSync(path, { recursive: true });
  }
}

/**
 * A test kernel, built on first use and whenever its fragments change. `rebuild` also picks up changes to its source.
 */
export async function testKernel(name: TestKernelName, options: { rebuild?: boolean } = {}): Promise<TestKernel> {
  if (!TEST_KERNELS.includes(name)) {
    throw new InputError(`There is no test kernel ${JSON.stringify(name)}; ${suggest(name, TEST_KERNELS)}`);
  }
  const wanted = RECIPES[name].fragments
    .map((fragment) => readFileSync(packagePath('emulator/linux/tools/kernel-config', `${fragment}.config`), 'utf8'))
    .join('\n');
  const entry = `test-kernels/${name}`;
  const buildTree = cachePath(entry, 'build');
  const source = await kernelSource();

  // The stamp exists while the build tree holds a finished build of these fragments, and names its copy.
  const stamp = cachePath(entry, `built-${digest(...(wanted.match(/CONFIG_\w+(=.*| is not set)/g) ?? []))}`);
  const built = (): string => (!options.rebuild && existsSync(stamp) ? readFileSync(stamp, 'utf8') : '');
  const id =
    built() ||
    (await withLock(entry, async () => {
      if (built()) return built();
      forgetBuilds(cachePath(entry));
      const made = await build(name, wanted, source, buildTree);
      writeFileSync(stamp, made);
      return made;
    }));

  const [version] = readdirSync(cachePath(entry, id, 'lib/modules'));
  return {
    version,
    image: cachePath(entry, id, 'image'),
    modules: cachePath(entry, id, 'lib/modules', version),
    config: cachePath(entry, id, 'config'),
    buildTree,
    source,
  };
}
