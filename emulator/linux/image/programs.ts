/** Programs for the guest: ours, compiled from C, and Debian's with their libraries. */
import { existsSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { InputError } from '../../../devices/core/errors.js';
import { isFile } from '../../util/files.js';
import type { Cpio } from './cpio.js';
import { neededLibraries, sectionStrings } from '../kernel/elf.js';
import { GUEST_SOURCES } from './guest-test.js';
import { ARCHES } from '../tools/arch.js';
import { type Arch, compileGuestProgram, debianFiles } from '../tools/index.js';

const LIBRARY = join(GUEST_SOURCES, 'lib');
const INCLUDE_DIRS = [GUEST_SOURCES, LIBRARY];

/** For each header NAME.h that a program reaches, the NAME.c beside it. */
function linkedSources(program: string): string[] {
  const files = new Set([program]);
  for (const file of files) {
    for (const [, name] of readFileSync(file, 'utf8').matchAll(/^\s*#\s*include\s*"([^"]+\.h)"/gm)) {
      const header = [dirname(file), ...INCLUDE_DIRS].map((folder) => join(folder, name)).find(existsSync);
      if (header) for (const path of [header, header.replace(/h$/, 'c')].filter(existsSync)) files.add(path);
    }
  }
  return [...files].slice(1).filter((file) => file.endsWith('.c'));
}

/** Compiles a C program, and returns it. Libraries are compiled once for all programs. */
export async function compileProgram(arch: Arch, source: string, uapi?: string): Promise<Buffer> {
  const objects: string[] = [];
  for (const library of linkedSources(source)) {
    const options = { name: `${basename(library, '.c')}.o`, includeDirs: INCLUDE_DIRS, flags: ['-c'], uapi };
    objects.push(await compileGuestProgram(arch, [library], options));
  }
  return readFileSync(await compileGuestProgram(arch, [source], { includeDirs: INCLUDE_DIRS, flags: objects, uapi }));
}

/** Puts a program of a Debian package in /usr/local/bin, with the shared libraries that it needs. */
export async function addDebianProgram(archive: Cpio, arch: Arch, packageName: string, name: string): Promise<void> {
  const root = await debianFiles(arch, [packageName]);
  const libraries = join('/usr/lib', ARCHES[arch].triplet);
  const read = (folders: string[], file: string): Buffer => {
    const paths = folders.map((folder) => join(root, folder, file));
    const path = paths.find(isFile);
    if (!path) throw new InputError(`Debian's package ${packageName} brings no ${file}.`);
    return readFileSync(path);
  };
  const program = read(['usr/bin', 'usr/sbin'], name);
  archive.file(`/usr/local/bin/${name}`, program, 0o755);
  for (const loader of sectionStrings(program, '.interp') ?? []) {
    archive.file(loader, read([libraries], basename(loader)), 0o755);
  }
  const needed = new Set(neededLibraries(program));
  for (const file of needed) {
    const library = read([libraries], file);
    archive.file(join(libraries, file), library, 0o755);
    for (const further of neededLibraries(library)) needed.add(further);
  }
}
