/** Which kernel to boot. */
import { closeSync, existsSync, openSync, readSync, realpathSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { isFile, isFolder } from '../../util/files.js';
import { isElf } from './elf.js';
import { GUEST_SOURCES } from '../image/guest-test.js';
import { Modules } from './modules.js';
import { type Arch, imageInTree } from '../tools/index.js';
import { buildGuestModule } from './guest-module.js';
import { debianKernel } from './debian-kernel.js';
import { testKernel, type TestKernelName } from './test-kernel.js';
import { progress } from '../tools/run.js';

export interface KernelOptions {
  readonly kernel?: string;
  readonly modules?: string;
  readonly kernelBuild?: string;
  readonly testKernel?: string;
}

export interface GuestKernel {
  readonly arch: Arch;
  readonly image: string;
  readonly vmlinux?: string;
  readonly config?: ReadonlyMap<string, string>;
  readonly modules: Modules;
  /** Builds our guest module and adds it to `modules`, once. */
  guestModule(): Promise<{ name: string } | { obstacle: string }>;
}

const PE_MACHINES: Partial<Record<number, Arch>> = { 0xaa64: 'arm64', 0x1c2: 'armhf', 0x8664: 'amd64' };
/** The series of the kernel that we download. */
const DEBIAN_VERSION = /^6\.12\.\d+\+deb13-/;
const ELF_X86_64 = 62;
/** Smaller than any kernel. */
const MIN_IMAGE_SIZE = 0x10000;

/** The architecture that an image's header names, by the boot protocols in Linux's documentation. */
function archOf(image: Buffer): Arch | undefined {
  if (image.length < MIN_IMAGE_SIZE) return undefined;
  const has = (offset: number, magic: string): boolean =>
    image.toString('latin1', offset, offset + magic.length) === magic;
  if (has(0x38, 'ARMd') || has(0, '\x1f\x8b')) return 'arm64';
  if (has(0x24, '\x18\x28\x6f\x01')) return 'armhf';
  if (has(0x202, 'HdrS') || (isElf(image) && image.readUInt16LE(18) === ELF_X86_64)) return 'amd64';
  return has(4, 'zimg') ? PE_MACHINES[image.readUInt16LE(image.readUInt16LE(0x3c) + 4)] : undefined;
}

function startOf(path: string): Buffer {
  const start = Buffer.alloc(2 * MIN_IMAGE_SIZE);
  const descriptor = openSync(path, 'r');
  try {
    return start.subarray(0, readSync(descriptor, start));
  } finally {
    closeSync(descriptor);
  }
}

function checkImage(path: string, arch: Arch): void {
  if (!isFile(path)) throw new InputError(`There is no kernel image ${path}.`);
  const found = archOf(startOf(path));
  if (found === arch) return;
  const problem = found ? `is a kernel for ${found}` : 'is not a kernel image';
  throw new InputError(`${path} ${problem}. This machine boots a file like ${imageInTree(arch)}.`);
}

function checkFolder(option: string, path: string | undefined): void {
  if (path !== undefined && !isFolder(path)) {
    throw new InputError(`${option}: there is no folder ${path}.`);
  }
}

/** The build tree in whose arch/ARCH/boot an image still lies. */
function treeAround(image: string): string | undefined {
  const tree = /^(.*)\/arch\/\w+\/boot\/[^/]+$/.exec(resolve(image))?.[1];
  return tree !== undefined && existsSync(join(tree, '.config')) ? tree : undefined;
}

/** What an installed kernel's modules are built against: its `build` link, or Debian's headers if it is Debian's. */
async function headersFor(arch: Arch, image: string, modules: string | undefined): Promise<string | undefined> {
  if (modules === undefined) return undefined;
  if (existsSync(join(modules, 'build/.config'))) return realpathSync(join(modules, 'build'));
  const versions = [basename(resolve(modules)), basename(image).replace('vmlinuz-', '')];
  if (!existsSync(image) || !versions.some((version) => DEBIAN_VERSION.test(version))) return undefined;
  const debian = await debianKernel(arch);
  return versions.includes(debian.version) ? debian.buildTree : undefined;
}

/** A user's tree may be one that our module does not build against, which must not stop the other tests. */
function kernelOf(arch: Arch, image: string, folder?: string, tree?: string, ours = false): GuestKernel {
  checkImage(image, arch);
  const modules = new Modules(folder);
  const build: GuestKernel['guestModule'] = async () => {
    if (!tree) return { obstacle: "the guest module needs the kernel's build tree: name it with --kernel-build" };
    try {
      return { name: modules.addFile(await buildGuestModule(arch, join(GUEST_SOURCES, 'module'), tree)) };
    } catch (error) {
      if (ours) throw error;
      progress(messageOf(error));
      return { obstacle: `the guest module does not build against ${tree}` };
    }
  };
  let built: ReturnType<typeof build> | undefined;
  return { arch, image: resolve(image), modules, guestModule: () => (built ??= build()) };
}

export async function chooseKernel(arch: Arch, options: KernelOptions): Promise<GuestKernel> {
  const { kernel, modules, kernelBuild } = options;
  checkFolder('--modules', modules);
  checkFolder('--kernel-build', kernelBuild);
  const image = kernel ?? (kernelBuild && join(kernelBuild, imageInTree(arch)));
  if (image !== undefined) {
    const tree = kernelBuild ?? treeAround(image);
    return kernelOf(arch, image, modules ?? tree, tree ?? (await headersFor(arch, image, modules)));
  }
  const name = options.testKernel as TestKernelName | undefined;
  const ours = await (name === undefined ? debianKernel(arch) : testKernel(name));
  return kernelOf(arch, ours.image, modules ?? ours.modules, ours.buildTree, true);
}
