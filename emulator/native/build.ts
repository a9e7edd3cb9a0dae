import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import { messageOf, MissingToolError } from '../../devices/core/errors.js';
import { cachePath, packagePath } from '../util/paths.js';

const FLAGS = ['-std=gnu11', '-O2', '-Wall', '-Wextra', '-shared', '-fPIC', '-fvisibility=hidden', '-pthread'];

function words(text: string | undefined): string[] {
  return text?.split(/\s+/).filter(Boolean) ?? [];
}

const ADDON = { folder: 'emulator/native', suffix: '.node', purpose: 'vfio-user needs a small addon' };

export function compile(sources: string[], flags: string[], output: string, purpose = ADDON.purpose): void {
  const headers = createRequire(import.meta.url)('node-api-headers') as { include_dir: string };
  const [compiler = 'cc', ...compilerFlags] = words(process.env.CC);
  const { status, error, stderr } = spawnSync(
    compiler,
    [...compilerFlags, ...flags, '-I', headers.include_dir, '-o', output, ...sources],
    { encoding: 'utf8' },
  );
  if (status === 0) return;
  throw new MissingToolError(
    `${purpose}, and the C compiler '${compiler}' could not build it. Install a compiler with ` +
      `the C library's headers (Debian: apt-get install gcc libc6-dev), or name one in CC.\n${error?.message ?? stderr}`,
  );
}

export function buildAddon(): string {
  if (process.platform !== 'linux') throw new MissingToolError('vfio-user needs a Linux host.');
  return buildLibrary(ADDON);
}

/** The path of a folder's C files as a library. It is built on first use, and cached under a digest of its inputs. */
export function buildLibrary({ folder, suffix, purpose }: typeof ADDON): string {
  const files = readdirSync(packagePath(folder))
    .filter((name) => /\.[ch]$/.test(name))
    .sort()
    .map((name) => packagePath(folder, name));
  const flags = [...FLAGS, ...words(process.env.IOMMULAB_CFLAGS)];
  const digest = files.reduce((sum, file) => crc32(readFileSync(file), sum), crc32(flags.join(' ')));
  const path = cachePath('native', `${process.arch}-${digest.toString(16)}${suffix}`);
  if (existsSync(path)) return path;

  try {
    mkdirSync(dirname(path), { recursive: true });
  } catch (error) {
    throw new MissingToolError(`Cannot create the cache folder; IOMMULAB_CACHE names another. ${messageOf(error)}`);
  }
  // Another process may be building too. Each renames a finished file into place, so neither loads half of one.
  const partial = `${path}.${randomUUID()}`;
  try {
    const sources = files.filter((file) => file.endsWith('.c'));
    compile(sources, flags, partial, purpose);
    renameSync(partial, path);
  } finally {
    rmSync(partial, { force: true });
  }
  return path;
}
