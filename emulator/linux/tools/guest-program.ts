import { readFileSync } from 'node:fs';
import { basename, dirname, extname, join, relative, resolve } from 'node:path';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { isFile } from '../../util/files.js';
import { cachePath } from '../../util/paths.js';
import { ARCHES, type Arch } from './arch.js';
import { cached, digest } from './cache.js';
import { pathWith, progress, run, which, type Tool } from './run.js';
import { debianToolchain, withoutBuildSettings } from './toolchain.js';
import { debianUapi } from './uapi.js';

export interface ProgramOptions {
  /** The program's file name. The default is that of the first source. */
  name?: string;
  includeDirs?: string[];
  /** More arguments for gcc. They follow the sources, so libraries work too. */
  flags?: string[];
  /** A folder in the cache with the kernel's UAPI headers. The default is that of Debian's stable kernel. */
  uapi?: string;
}

const FLAGS = ['-static', '-O2', '-Wall', '-pthread', '-pipe', '-s'];

/** The contents of some sources and of every header of the caller's that they reach. */
function contentsOf(sources: string[], includeDirs: string[]): Buffer[] {
  const files = new Set(sources);
  const contents: Buffer[] = [];
  for (const file of files) {
    const content = readFileSync(file);
    contents.push(content);
    for (const [, name] of content.toString().matchAll(/^\s*#\s*include\s*["<]([^">]+)/gm)) {
      const places = [dirname(file), ...includeDirs].map((folder) => resolve(folder, name));
      for (const place of places.filter(isFile)) files.add(place);
    }
  }
  return contents;
}

/** The host's compiler if it has a static C library for the guest, or else Debian's. */
async function findCompiler(arch: Arch): Promise<Tool> {
  const command = which(`${ARCHES[arch].triplet}-gcc`);
  const libc = command && (await run(command, ['-print-file-name=libc.a']).catch(() => ''));
  if (command && libc?.startsWith('/')) return { command, args: [], env: {} };
  const { root, bin, gcc } = await debianToolchain(arch);
  return { command: join(bin, gcc), args: [`--sysroot=${root}`], env: { PATH: pathWith(bin) } };
}

/** Compiles C sources into a static program for a guest, and returns its path. */
export async function compileGuestProgram(
  arch: Arch,
  sources: string[],
  options: ProgramOptions = {},
): Promise<string> {
  const { name = basename(sources[0], extname(sources[0])), flags = [] } = options;
  const files = sources.map((source) => resolve(source));
  const includeDirs = (options.includeDirs ?? []).map((folder) => resolve(folder));
  const missing = files.find((file) => !isFile(file));
  if (missing) throw new InputError(`There is no source file ${missing}.`);
  const uapi = options.uapi ?? (await debianUapi(arch));
  // What such a folder holds never changes, so its name stands for its headers.
  const key = digest(relative(cachePath(), uapi), ...FLAGS, ...flags, ...contentsOf(files, includeDirs));
  const entry = await cached(`programs/${arch}-${name}-${key}`, async (folder, scratch) => {
    const compiler = await findCompiler(arch);
    const includes = [...includeDirs.flatMap((include) => ['-I', include]), '-isystem', uapi];
    progress(`compiling ${name} for ${arch}`);
    await run(
      compiler.command,
      [...compiler.args, ...FLAGS, ...includes, ...files, ...flags, '-o', join(folder, name)],
      {
        env: { ...withoutBuildSettings(), ...compiler.env, TMPDIR: scratch },
      },
    ).catch((error: unknown) => {
      throw new InputError(`${name} does not compile for ${arch}. ${messageOf(error)}`);
    });
  });
  return join(entry, name);
}
