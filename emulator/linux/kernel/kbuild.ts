/** Linux's build system, run with Debian's tools. */
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { ARCHES, hostArch, type Arch } from '../tools/arch.js';
import { hostPrograms } from '../tools/debian.js';
import { pathWith, progress, run } from '../tools/run.js';
import { debianToolchain, withoutBuildSettings } from '../tools/toolchain.js';

export type Make = (...targets: string[]) => Promise<string>;

/** Kbuild's own helpers use Debian's C library, as the host's may be older. */
export async function kbuild(arch: Arch, source: string, buildTree: string): Promise<Make> {
  const [target, native] = [await debianToolchain(arch), await debianToolchain(hostArch())];
  const tools = await hostPrograms({ packages: ['bc', 'bison', 'flex', 'libelf-dev', 'libc6-dev'] });
  const nativePrefix = `${ARCHES[hostArch()].triplet}-`;
  const libraries = join(tools, 'usr/lib', ARCHES[hostArch()].triplet);
  const [loader] = readdirSync(libraries).filter((name) => name.startsWith('ld-linux'));
  const variables = {
    O: buildTree,
    ARCH: ARCHES[arch].kernelArch,
    CROSS_COMPILE: `${ARCHES[arch].triplet}-`,
    CC: target.gcc,
    HOSTCC: `${native.gcc} --sysroot=${tools}`,
    HOSTLDFLAGS: `-L${libraries} -Wl,--dynamic-linker=${libraries}/${loader},-rpath=${libraries},--disable-new-dtags`,
    HOSTLD: `${nativePrefix}ld`,
    HOSTAR: `${nativePrefix}ar`,
    HOSTPKG_CONFIG: 'false',
    DEPMOD: 'true',
  };
  const env = {
    ...withoutBuildSettings(),
    PATH: pathWith(target.bin, native.bin, join(tools, 'usr/bin')),
    BISON_PKGDATADIR: join(tools, 'usr/share/bison'),
    M4: join(tools, 'usr/bin/m4'),
    KBUILD_BUILD_USER: 'iommulab',
    KBUILD_BUILD_HOST: 'iommulab',
  };
  const args = [`-j${availableParallelism()}`, ...Object.entries(variables).map(([name, value]) => `${name}=${value}`)];
  return (...targets) => run('make', [...args, ...targets], { cwd: source, env, onOutput: objectCounter() });
}

function objectCounter(): (output: string) => void {
  let count = 0;
  return (output) => {
    for (let more = output.split('  CC  ').length - 1; more > 0; more--) {
      if (++count % 100 === 0) progress(`compiled ${count} files`);
    }
  };
}
