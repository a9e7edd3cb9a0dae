import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { RELEASE, unpackPackages } from '../tools/apt.js';
import { ARCHES, type Arch } from '../tools/arch.js';
import { cached } from '../tools/cache.js';
import { unpackPrograms } from '../tools/debian.js';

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
}

function versionIn(root: string): string {
  return readdirSync(join(root, 'usr/lib/modules'))[0];
}

/** Debian's unmodified kernel. Its headers come with it, since the next point release takes them off the mirror. */
export async function debianKernel(arch: Arch): Promise<Kernel> {
  const { flavour } = ARCHES[arch];
  const root = await cached(`${RELEASE}/kernel-${arch}`, async (folder, scratch) => {
    const packages = [`linux-image-${flavour}`, `linux-headers-${flavour}`];
    await unpackPackages({ arch, packages, wanted: (name) => /^linux-(image|headers)-\d/.test(name) }, folder, scratch);
    const kbuild = `linux-kbuild-${versionIn(folder).slice(0, -`-${flavour}`.length)}`;
    const wanted = (name: string): boolean => /^(linux-kbuild-|lib(c6|elf|zstd)|zlib)/.test(name);
    await unpackPrograms({ packages: [kbuild], wanted }, folder, scratch);
  });
  const version = versionIn(root);
  return {
    version,
    image: join(root, 'boot', `vmlinuz-${version}`),
    modules: join(root, 'usr/lib/modules', version),
    config: join(root, 'boot', `config-${version}`),
    buildTree: join(root, 'usr/src', `linux-headers-${version}`),
  };
}
