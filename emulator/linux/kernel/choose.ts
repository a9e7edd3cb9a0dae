/** Which kernel to boot. */
import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { InputError, messageOf, MissingToolError } from '../../../devices/core/errors.js';
import { suggest } from '../../../devices/core/suggest.js';
import { isFolder } from '../../util/files.js';
import { packagePath } from '../../util/paths.js';
import { type Arch, imageInTree } from '../tools/index.js';
import { isSuite, SUITES } from '../tools/release.js';
import { checkersIn, type Checker } from './checkers.js';
import { debianKernel } from './debian-kernel.js';
import { buildGuestModule } from './guest-module.js';
import { checkImage } from './image.js';
import { parseConfig, type Config } from './kconfig.js';
import { Modules } from './modules.js';
import { ownKernel, type KernelFiles } from './own-kernel.js';
import { RECIPES, testKernelName } from './recipes.js';
import { testKernel } from './test-kernel.js';

export interface KernelOptions {
  readonly kernel?: string;
  readonly modules?: string;
  readonly kernelBuild?: string;
  readonly debianKernel?: string;
  readonly kernelSource?: string;
  readonly testKernel?: string;
  readonly debugKernel?: boolean;
  readonly kconfig?: readonly string[];
}

/** A kernel to boot. What is optional is unknown for some kernels, such as a bare image. */
export interface GuestKernel {
  readonly arch: Arch;
  readonly image: string;
  readonly modules: Modules;
  /** As `uname -r` prints it. */
  readonly version?: string;
  readonly config?: Config;
  /** The same kernel with its symbols. */
  readonly vmlinux?: string;
  /** The top of its source tree. */
  readonly source?: string;
  /** What modules are built against. */
  readonly buildTree?: string;
  /** The folder of the headers that guest programs are built against. */
  readonly uapi: string;
  /** Those of its own checkers that are built in. */
  readonly checkers: readonly Checker[];
  /**
   * Builds our guest module and adds it to `modules`, once. The only obstacle is that there is no tree to build against.
   * If the module does not build this throws an InputError, which for a compile error is a KernelBuildError.
   */
  guestModule(): Promise<{ name: string } | { obstacle: string }>;
}

function checkFolder(option: string, path: string | undefined): void {
  if (path !== undefined && !isFolder(path)) {
    throw new InputError(`${option}: there is no folder ${path}.`);
  }
}

function kernelOf(arch: Arch, files: KernelFiles, isUsers: boolean): GuestKernel {
  const { version, vmlinux, source, buildTree, uapi } = files;
  const config = files.config === undefined ? undefined : parseConfig(readFileSync(files.config, 'utf8'));
  const modules = new Modules(files.modules);
  const build: GuestKernel['guestModule'] = async () => {
    if (!buildTree) return { obstacle: "the guest module needs the kernel's build tree: name it with --kernel-build" };
    const file = await buildGuestModule(arch, packagePath('guest-tests/linux/module'), buildTree).catch(
      (error: unknown) => {
        // The lack of a user's compiler fails the tests that need the module, but must not stop the others.
        throw isUsers && error instanceof MissingToolError ? new InputError(messageOf(error)) : error;
      },
    );
    return { name: modules.addFile(file) };
  };
  let built: ReturnType<typeof build> | undefined;
  return {
    arch,
    image: resolve(files.image),
    modules,
    version,
    config,
    vmlinux,
    source,
    buildTree,
    uapi,
    checkers: checkersIn(config),
    guestModule: () => (built ??= build()),
  };
}

function ourKernel(arch: Arch, options: KernelOptions): Promise<KernelFiles> {
  const { debianKernel: suite = 'stable', kernelSource: source, debugKernel: debug, kconfig } = options;
  if (source === undefined && options.testKernel === undefined) {
    if (isSuite(suite)) return debianKernel(arch, suite);
    throw new InputError(`--debian-kernel: there is no suite ${JSON.stringify(suite)}; ${suggest(suite, SUITES)}`);
  }
  const name = testKernelName(options.testKernel ?? arch);
  if (RECIPES[name].arch !== arch) {
    throw new InputError(`--test-kernel: ${name} is a kernel for ${RECIPES[name].arch}, and this machine is ${arch}.`);
  }
  return testKernel(name, { source, debug, kconfig });
}

export async function chooseKernel(arch: Arch, options: KernelOptions): Promise<GuestKernel> {
  const { kernel, modules, kernelBuild } = options;
  checkFolder('--modules', modules);
  checkFolder('--kernel-build', kernelBuild);
  if ((options.debugKernel || options.kconfig) && (options.kernelSource ?? options.testKernel) === undefined) {
    const option = options.debugKernel ? '--debug-kernel' : '--kconfig';
    throw new InputError(`${option} is for a kernel that is built here: add --kernel-source or --test-kernel.`);
  }
  const image = kernel ?? (kernelBuild && join(kernelBuild, imageInTree(arch)));
  if (image !== undefined) {
    checkImage(image, arch);
    return kernelOf(arch, await ownKernel(arch, image, modules, kernelBuild), true);
  }
  const ours = await ourKernel(arch, options);
  return kernelOf(arch, { ...ours, modules: modules ?? ours.modules }, false);
}
