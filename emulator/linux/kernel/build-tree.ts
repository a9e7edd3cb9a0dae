/**
 * Where a kernel is built. A build tree is the folder `build` among symbolic links to the top of its source. Kbuild then
 * names every source file as `../PATH`, so a copy of the tree is valid beside any other source, and can start its build.
 */
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { cachePath } from '../../util/paths.js';
import { walk } from '../tools/relocate.js';
import { run } from '../tools/run.js';
import type { Make } from './kbuild.js';

const BUILD_FOLDER = 'build';
const OBJTOOL = 'tools/objtool';

export function buildTreeIn(entry: string): string {
  return cachePath(entry, 'linux', BUILD_FOLDER);
}

/** Makes the links around a build tree lead to a source. */
export function linkSource(source: string, buildTree: string): void {
  const top = dirname(buildTree);
  const names = new Set(readdirSync(source).filter((name) => !name.startsWith('.') && name !== BUILD_FOLDER));
  mkdirSync(top, { recursive: true });
  for (const entry of readdirSync(top, { withFileTypes: true })) {
    if (entry.name === BUILD_FOLDER) continue;
    const path = join(top, entry.name);
    const isRight = entry.isSymbolicLink() && readlinkSync(path) === join(source, entry.name);
    if (!isRight || !names.delete(entry.name)) rmSync(path, { recursive: true });
  }
  for (const name of names) symlinkSync(join(source, name), join(top, name));
}

/** Copies a build tree with its dates. The copy appears whole or not at all. */
export async function copyBuildTree(from: string, to: string): Promise<void> {
  const partial = `${to}.partial`;
  rmSync(partial, { recursive: true, force: true });
  await run('cp', ['-a', from, partial]);
  renameSync(partial, to);
}

/** objtool is built anew in a tree that has moved, and every object file that is older than it would follow. */
export async function keepObjtoolOld(make: Make, buildTree: string): Promise<void> {
  const program = join(buildTree, OBJTOOL, 'objtool');
  if (!existsSync(program)) return;
  const { mtime } = statSync(program);
  await make(OBJTOOL);
  for (const [path, entry] of walk(dirname(program))) if (entry.isFile()) utimesSync(path, mtime, mtime);
}

export function isObjtoolSource(path: string): boolean {
  return path.startsWith(`${OBJTOOL}/`);
}
