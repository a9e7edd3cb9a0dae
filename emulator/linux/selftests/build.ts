/** Builds a folder of the kernel's tools/testing/selftests with its own Makefile, outside the source tree. */
import { mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { isFile } from '../../util/files.js';
import { type Arch, ARCHES } from '../tools/arch.js';
import { cached, digest } from '../tools/cache.js';
import { debianFiles } from '../tools/debian.js';
import { pathWith, progress, run } from '../tools/run.js';
import { debianToolchain, withoutBuildSettings } from '../tools/toolchain.js';

export const SELFTESTS_IN_TREE = 'tools/testing/selftests';

/** Those that the Makefiles link with, by the name after `-l`. */
const LIBRARIES = [
  { name: 'cap', debianPackage: 'libcap-dev', header: 'sys/capability.h' },
  { name: 'uuid', debianPackage: 'uuid-dev', header: 'uuid/uuid.h' },
];

/** The harness kills a case after 30 s, which an emulated CPU can overrun. Our own time-out takes its place. */
const PATIENT_HARNESS = `#include "kselftest_harness.h"
#undef TEST_TIMEOUT_DEFAULT
#define TEST_TIMEOUT_DEFAULT 86400
`;

/** Without warnings, since one Makefile makes them errors and our compiler may be newer than the tree. */
const COMPILER_FLAGS = '-static -s -w -fmax-errors=4 -ftrack-macro-expansion=0';
const ERROR_SUFFIX = '.error';

type Make = (...targets: string[]) => Promise<string>;

/** A static program, or why there is none. */
export type Program = { readonly name: string } & ({ readonly path: string } | { readonly error: string });

export interface SelftestSources {
  readonly arch: Arch;
  /** The kernel's source tree. */
  readonly tree: string;
  /** The folder of its installed UAPI headers. */
  readonly uapi: string;
  /** The folder below tools/testing/selftests. */
  readonly collection: string;
}

function filesIn(folder: string, recursive: boolean): string[] {
  return readdirSync(folder, { recursive, encoding: 'utf8' })
    .sort()
    .map((name) => join(folder, name))
    .filter(isFile);
}

/** The Makefiles do not list the headers that a program depends on, so a change to any of these builds all anew. */
function inputsOf({ tree, uapi, collection }: SelftestSources): string[] {
  const selftests = join(tree, SELFTESTS_IN_TREE);
  return [
    ...['Makefile', 'drivers/iommu/iommufd/iommufd_test.h'].map((path) => join(tree, path)),
    ...['linux/iommufd.h', 'linux/vfio.h'].map((path) => join(uapi, path)),
    ...filesIn(selftests, false),
    ...filesIn(join(selftests, collection), true),
  ].filter(isFile);
}

/** Links just the library and its header into `folder`, since the package also brings a second C library. */
async function linkLibrary(arch: Arch, library: (typeof LIBRARIES)[number], folder: string): Promise<void> {
  const root = await debianFiles(arch, [library.debianPackage]);
  const archive = `lib${library.name}.a`;
  mkdirSync(dirname(join(folder, library.header)), { recursive: true });
  symlinkSync(join(root, 'usr/include', library.header), join(folder, library.header));
  symlinkSync(join(root, 'usr/lib', ARCHES[arch].triplet, archive), join(folder, archive));
}

async function makeFor(sources: SelftestSources, output: string, scratch: string): Promise<Make> {
  const { arch, tree, uapi, collection } = sources;
  const folder = join(tree, SELFTESTS_IN_TREE, collection);
  const makefiles = filesIn(folder, true).filter((path) => /(Makefile|\.mk)$/.test(path));
  const rules = makefiles.map((path) => readFileSync(path, 'utf8')).join('\n');
  for (const library of LIBRARIES) if (rules.includes(`-l${library.name}`)) await linkLibrary(arch, library, scratch);
  const harness = join(scratch, 'patient-harness.h');
  writeFileSync(harness, PATIENT_HARNESS);
  const { root, bin, gcc } = await debianToolchain(arch);
  const variables = {
    OUTPUT: output,
    ARCH: ARCHES[arch].kernelArch,
    CC: `${gcc} --sysroot=${root} ${COMPILER_FLAGS} -idirafter ${scratch} -L${scratch}`,
    KHDR_INCLUDES: `-isystem ${uapi}`,
    // VFIO's cases are quick, and its library is not written to include the harness.
    USERCFLAGS: collection === 'iommu' ? `-iquote ${dirname(folder)} -include ${harness}` : '',
  };
  const args = [`-j${availableParallelism()}`, ...Object.entries(variables).map((pair) => pair.join('='))];
  const env = { ...withoutBuildSettings(), PATH: pathWith(bin), TMPDIR: scratch };
  return (...targets) => run('make', [...args, ...targets], { cwd: folder, env });
}

/** Puts a program into `folder`, or the compiler's message. One that does not compile must not cost the others. */
async function buildProgram(make: Make, path: string, folder: string): Promise<void> {
  try {
    await make(path);
    renameSync(path, join(folder, basename(path)));
  } catch (error) {
    const message = messageOf(error);
    const firstError = /^.*:\d+:(\d+:)? (fatal )?error: .*/m.exec(message)?.[0];
    // Any other cause, such as a full disk, may pass, and is not kept.
    if (!firstError) throw new InputError(`The selftest ${basename(path)} cannot be built. ${message}`);
    writeFileSync(join(folder, basename(path) + ERROR_SUFFIX), `it does not compile: ${firstError}\n${message}`);
  }
}

export async function buildSelftests(sources: SelftestSources): Promise<Program[]> {
  const { arch, collection } = sources;
  const key = digest(COMPILER_FLAGS, PATIENT_HARNESS, ...inputsOf(sources).map((path) => readFileSync(path)));
  const entry = await cached(`programs/${arch}-selftests-${collection}-${key}`, async (folder, scratch) => {
    progress(`compiling the kernel's ${SELFTESTS_IN_TREE}/${collection} for ${arch}`);
    const output = join(scratch, 'output');
    mkdirSync(output);
    const make = await makeFor(sources, output, scratch);
    const listing = await make('-s', 'emit_tests', `COLLECTION=${collection}`);
    // The list also has the scripts, which are in the tree and need no build.
    for (const [, name] of listing.matchAll(/^\w+:([\w-]+)$/gm)) await buildProgram(make, join(output, name), folder);
  });
  return filesIn(entry, false).map((path) =>
    path.endsWith(ERROR_SUFFIX)
      ? { name: basename(path, ERROR_SUFFIX), error: readFileSync(path, 'utf8') }
      : { name: basename(path), path },
  );
}
