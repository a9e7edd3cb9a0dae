/** Questions about paths that users give, and words for what goes wrong with them. */
import { statSync, type Stats } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { messageOf } from '../../devices/core/errors.js';

const NOT_THERE = ['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG'];

/** Undefined if the path leads nowhere. */
export function statsOf(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (NOT_THERE.includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    throw error;
  }
}

export function isFile(path: string): boolean {
  return statsOf(path)?.isFile() ?? false;
}

export function isFolder(path: string): boolean {
  return statsOf(path)?.isDirectory() ?? false;
}

/** Why a file operation failed, without the call and the path that Node puts into its message. */
export function causeOf(error: unknown): string {
  const { errno = 0, code, syscall } = error as NodeJS.ErrnoException;
  if (syscall === 'mkdir' && code === 'EEXIST') return 'not a directory';
  return getSystemErrorMap().get(errno)?.[1] ?? messageOf(error);
}
