/** Linux's build system, run with Debian's tools. */
import { readFileSync, readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { InputError, MissingToolError, messageOf } from '../../../devices/core/errors.js';
import { ARCHES, hostArch, type Arch } from '../tools/arch.js';
import { hostPrograms } from '../tools/debian.js';
import { pathWith, progress, run } from '../tools/run.js';
import { debianToolchain, withoutBuildSettings } from '../tools/toolchain.js';

/** A kernel or module does not build because of its source. The message ends with what the compiler said. */
export class KernelBuildError extends InputError {
  override readonly name: string = 'KernelBuildError';
}

/** Runs make, and returns its warnings. */
export type Make = (...targets: string[]) => Promise<string>;

/** Line tables with inlined frames, unless the configuration asks for all debug information. */
export const LINE_TABLES = '$(if $(CONFIG_DEBUG_INFO),,-g1)';
/** Code that two lines or functions share has the line number of only one. */
const DISTINCT_LINES = '-fno-ipa-icf -fno-crossjumping -fno-tree-tail-merge';
const HOST_TROUBLE = /No space left on device|Disk quota exceeded|Killed signal|out of memory|\] Error 127$/m;
const MAX_MESSAGE_LINES = 200;
const PROGRESS_INTERVAL_MS = 10_000;

export function compilerFlags(arch: Arch): string {
  return [LINE_TABLES, DISTINCT_LINES, ARCHES[arch].frameFlags].join(' ');
}

/** Kbuild splits paths at these characters. */
export function refuseAwkwardPaths(...paths: string[]): void {
  const awkward = paths.find((path) => /[\s:]/.test(path));
  if (awkward) throw new InputError(`Linux cannot build with a space or colon in a path, as in ${awkward}.`);
}

/** The source file and the headers that one of Kbuild's `.NAME.cmd` files lists for its target. */
export function prerequisitesIn(commandFile: string): string[] {
  return readFileSync(commandFile, 'latin1').match(/(?<=^ {2}|^source_\S+ := )[^\s$]\S*/gm) ?? [];
}

/** Warnings may precede the first error, and other errors follow from it. */
function aroundFirstError(output: string): string {
  const lines = output.trimEnd().split('\n');
  if (lines.length <= MAX_MESSAGE_LINES) return lines.join('\n');
  const first = lines.findIndex((line) => /\berror\b|undefined reference|\*\*\*/i.test(line));
  const start = Math.max(0, first - MAX_MESSAGE_LINES / 10);
  const shown = lines.slice(start, start + MAX_MESSAGE_LINES);
  return [...shown, `(${lines.length - shown.length} more lines are left out)`].join('\n');
}

function objectCounter(): (output: string) => void {
  let [count, shown] = [0, Date.now()];
  return (output) => {
    const objects: string[] = output.match(/(?<=^ {2}CC .* )\S+\.o$/gm) ?? [];
    count += objects.length;
    if (objects.length === 0 || Date.now() - shown < PROGRESS_INTERVAL_MS) return;
    shown = Date.now();
    const place = /^[^/].*(?=\/)/.exec(objects[0])?.[0];
    progress(`compiled ${count} file${count === 1 ? '' : 's'}${place ? `, now in ${place}` : ''}`);
  };
}

/** Runs make on all cores, and returns its warnings. `failure` opens the message if it fails. */
export async function runMake(
  failure: string,
  args: string[],
  { cwd, env }: { cwd?: string; env: NodeJS.ProcessEnv },
): Promise<string> {
  let errors = '';
  await run('make', [`-j${availableParallelism()}`, ...args], {
    cwd,
    env: { ...withoutBuildSettings(), ...env },
    onOutput: objectCounter(),
    onErrorOutput: (text) => (errors += text),
  }).catch((error: unknown) => {
    const message = `${failure}:\n${aroundFirstError(errors || messageOf(error))}`;
    const killed = messageOf(error).startsWith('make failed (SIG');
    throw killed || HOST_TROUBLE.test(errors) ? new MissingToolError(message) : new KernelBuildError(message);
  });
  return errors;
}

/**
 * Make for a build tree that lies directly below its source. `name` is what a message calls that source. Kbuild's own
 * helpers use Debian's C library, as the host's may be older.
 */
export async function kbuild(arch: Arch, buildTree: string, name: string): Promise<Make> {
  const [target, native] = [await debianToolchain(arch), await debianToolchain(hostArch())];
  const tools = await hostPrograms({ packages: ['bc', 'bison', 'flex', 'libelf-dev', 'libc6-dev'] });
  const nativePrefix = `${ARCHES[hostArch()].triplet}-`;
  const libraries = join(tools, 'usr/lib', ARCHES[hostArch()].triplet);
  const [loader] = readdirSync(libraries).filter((file) => file.startsWith('ld-linux'));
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
    KCFLAGS: compilerFlags(arch),
    KAFLAGS: '-g',
  };
  const env = {
    PATH: pathWith(target.bin, native.bin, join(tools, 'usr/bin')),
    BISON_PKGDATADIR: join(tools, 'usr/share/bison'),
    M4: join(tools, 'usr/bin/m4'),
    KBUILD_BUILD_USER: 'iommulab',
    KBUILD_BUILD_HOST: 'iommulab',
    PYTHONDONTWRITEBYTECODE: '1',
  };
  const args = Object.entries(variables).map(([variable, value]) => `${variable}=${value}`);
  const failure = `${name} does not build for ${arch}`;
  return (...targets) => runMake(failure, [...args, ...targets], { cwd: dirname(buildTree), env });
}
