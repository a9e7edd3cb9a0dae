import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { unpackPackages } from '../tools/apt.js';
import { ARCHES, type Arch } from '../tools/arch.js';
import { cached } from '../tools/cache.js';
import { unpackPrograms } from '../tools/debian.js';
import { suiteName, type Suite } from '../tools/release.js';
import { debianUapi } from '../tools/uapi.js';

export interface Kernel {
  /** As `uname -r` prints it. */
  version: string;
  /** The file for QEMU's `-kernel`. */
  image: string;
  /** Its `lib/modules/VERSION` folder, without modules.dep. Debian's modules are compressed: `.ko.xz`. */
  modules: string;
  /** The path of its `.config`. */
  config: string;
  /** What modules are built against. */
  buildTree: string;
  /** The folder of the headers that programs are built against. */
  uapi: string;
}

/** Older kernels come in one package, and newer ones in several. */
const KERNEL_PACKAGE = /^linux-(image|headers|base|binary|modules)-(unsigned-)?\d/;

function versionIn(root: string): string {
  return readdirSync(join(root, 'usr/lib/modules'))[0];
}

/** Debian's unmodified kernel. Its headers come with it, since the next point release takes them off the mirror. */
export async function debianKernel(arch: Arch, suite: Suite = 'stable'): Promise<Kernel> {
  const { flavour } = ARCHES[arch];
  const backports = suite === 'backports';
  const root = await cached(`${await suiteName(suite)}/kernel-${arch}`, async (folder, scratch) => {
    const packages = [`linux-image-${flavour}`, `linux-headers-${flavour}`];
    await unpackPackages({ arch, packages, backports, wanted: (name) => KERNEL_PACKAGE.test(name) }, folder, scratch);
    const kbuild = `linux-kbuild-${versionIn(folder).slice(0, -`-${flavour}`.length)}`;
    const wanted = (name: string): boolean => /^(linux-kbuild-|lib(c6|elf|dw1|zstd|lzma|bz2)|zlib)/.test(name);
    await unpackPrograms({ packages: [kbuild], backports, wanted }, folder, scratch);
  });
  const version = versionIn(root);
  const modules = join(root, 'usr/lib/modules', version);
  const bootFile = (name: string): string =>
    existsSync(join(modules, name)) ? join(modules, name) : join(root, 'boot', `${name}-${version}`);
  return {
    version,
    image: bootFile('vmlinuz'),
    modules,
    config: bootFile('config'),
    buildTree: join(root, 'usr/src', `linux-headers-${version}`),
    uapi: await debianUapi(arch, suite),
  };
}
