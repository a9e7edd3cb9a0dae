import { join } from 'node:path';
import { findPackage } from './apt.js';
import { ARCHES, hostArch, type Arch } from './arch.js';
import { hostPrograms } from './debian.js';
import { remembered, suiteName, TRIXIE } from './release.js';

/** Run-time libraries that neither a static guest program nor a kernel links with. */
const UNUSED = /^lib(asan|hwasan|lsan|tsan|ubsan|gomp|itm|quadmath|gprofng|cc1)/;

export interface Toolchain {
  /** Holds the C library and its headers, for `--sysroot`. */
  root: string;
  /** Holds the compiler, binutils and make. It must be on PATH. */
  bin: string;
  /** The compiler's name in `bin`. */
  gcc: string;
}

/** The release's own compiler, such as `gcc-14`. */
async function defaultGcc(): Promise<string> {
  const release = await suiteName();
  if (release === TRIXIE.codename) return TRIXIE.gcc;
  const set = { arch: hostArch(), packages: ['gcc'], wanted: (name: string) => /^gcc-\d+$/.test(name) };
  return remembered(`${release}/default-gcc`, async () => (await findPackage(set)).name);
}

/** Debian's compiler for a guest, with binutils, a C library and make. `major` chooses another than its default gcc. */
export async function debianToolchain(arch: Arch, major?: number): Promise<Toolchain> {
  const gcc = major === undefined ? await defaultGcc() : `gcc-${major}`;
  const { triplet } = ARCHES[arch];
  // A native gcc looks for `as` and `ld` without a prefix, and must not find the host's.
  const rest = arch === hostArch() ? ['libc6-dev', 'binutils'] : [`libc6-dev-${arch}-cross`];
  const root = await hostPrograms({
    packages: [`${gcc}-${triplet.replace('_', '-')}`, ...rest, 'make'],
    wanted: (name) => !UNUSED.test(name),
  });
  return { root, bin: join(root, 'usr/bin'), gcc: `${triplet}-${gcc}` };
}

/** What a user's shell or an outer make may have set, and that would steer our build. */
export function withoutBuildSettings(): NodeJS.ProcessEnv {
  const steering =
    /^(KBUILD_|KCONFIG_|MAKE|INSTALL_|HOST[A-Z]+FLAGS$|K[A-Z]+FLAGS$|(LLVM|LOCALVERSION|CFLAGS|LDFLAGS|CPATH|C_INCLUDE_PATH|LIBRARY_PATH)$)/;
  const names = Object.keys(process.env).filter((name) => steering.test(name));
  return Object.fromEntries(names.map((name) => [name, undefined]));
}
