/** Makes unpacked Debian packages work where they lie, whatever C library the host has. */
import {
  closeSync,
  existsSync,
  openSync,
  readSync,
  readdirSync,
  readlinkSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
  type Dirent,
} from 'node:fs';
import { dirname, isAbsolute, join, relative } from 'node:path';
import { ARCHES, hostArch } from './arch.js';

/** Everything below a folder, without following links. */
export function* walk(folder: string): Generator<[path: string, entry: Dirent]> {
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    yield [path, entry];
    if (entry.isDirectory()) yield* walk(path);
  }
}

/** Points absolute links into `root`, and adds the links of a merged /usr, which no ordinary package ships. */
export function relocateLinks(root: string): void {
  for (const [path, entry] of walk(root)) {
    const target = entry.isSymbolicLink() ? readlinkSync(path) : '';
    if (!isAbsolute(target)) continue;
    rmSync(path);
    symlinkSync(relative(dirname(path), join(root, target)) || '.', path);
  }
  for (const name of ['bin', 'sbin', 'lib', 'lib64']) {
    if (existsSync(join(root, 'usr', name)) && !existsSync(join(root, name))) {
      symlinkSync(join('usr', name), join(root, name));
    }
  }
}

/** The file name of the loader that a program asks for. Its path lies in the first page, after the ELF headers. */
function loaderOf(path: string): string | undefined {
  const status = statSync(path, { throwIfNoEntry: false });
  if (!status?.isFile() || !(status.mode & 0o100) || /\.so(\.|$)/.test(path)) return undefined;
  const page = Buffer.alloc(4096);
  const file = openSync(path, 'r');
  readSync(file, page);
  closeSync(file);
  const text = page.toString('latin1');
  return text.startsWith('\x7fELF') ? /\/lib(?:64)?\/(ld-linux[\w-]*\.so\.\d)/.exec(text)?.[1] : undefined;
}

/**
 * Replaces each program by a script that starts it with the unpacked loader and libraries. Unlike LD_LIBRARY_PATH,
 * that holds when one of them starts another, as gcc does, and does not reach the host's programs.
 */
export function wrapPrograms(folder: string): void {
  const root = realpathSync(folder);
  const libraries = `$root/usr/lib/${ARCHES[hostArch()].triplet}`;
  const programs = [...walk(root)].flatMap(([path]) => {
    const loader = loaderOf(path);
    return loader ? [{ path, loader, real: realpathSync(path) }] : [];
  });
  for (const { path, loader, real } of programs) {
    if (path === real) renameSync(path, `${path}.elf`);
    else rmSync(path);
    const script = [
      '#!/bin/sh',
      `root="\${0%/*}/${relative(dirname(path), root)}"`,
      `exec "${libraries}/${loader}" --library-path "${libraries}:$root/usr/lib" --argv0 "$0" \\`,
      `  "$root/${relative(root, real)}.elf" "$@"\n`,
    ];
    writeFileSync(path, script.join('\n'), { mode: 0o755 });
  }
}
