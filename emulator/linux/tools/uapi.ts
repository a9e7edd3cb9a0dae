/**
 * The headers that a kernel offers to programs, as one folder for `-isystem`. A folder never changes once it is made.
 *
 * A build tree's headers are exported here and not by `make headers_install`, which would write to the tree and needs
 * rsync. That takes only the removal of a few annotations that mean nothing outside the kernel.
 */
import { existsSync, mkdirSync, readFileSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { isFolder } from '../../util/files.js';
import { cachePath } from '../../util/paths.js';
import { ARCHES, hostArch, type Arch } from './arch.js';
import { cached, digest } from './cache.js';
import { debianFiles } from './debian.js';
import { suiteName, type Suite } from './release.js';
import { walk } from './relocate.js';

/** Those of Debian's linux-libc-dev. */
export async function debianUapi(arch: Arch, suite: Suite = 'stable'): Promise<string> {
  const entry = `${await suiteName(suite)}/uapi-${arch}`;
  return cached(entry, async (folder) => {
    // This one package has the headers of every architecture.
    const all = join(await debianFiles(hostArch(), ['linux-libc-dev'], suite), 'usr/include');
    const shared = readdirSync(all).filter((name) => !name.includes('-linux-'));
    const link = (path: string, name: string): void =>
      symlinkSync(relative(cachePath(entry), path), join(folder, name));
    for (const name of shared) link(join(all, name), name);
    link(join(all, ARCHES[arch].triplet, 'asm'), 'asm');
  });
}

/** The major and minor version of the kernel that a folder of headers is from. */
export function uapiSeries(uapi: string): string {
  const code = Number(/LINUX_VERSION_CODE (\d+)/.exec(readFileSync(join(uapi, 'linux/version.h'), 'utf8'))?.[1]);
  return `${code >> 16}.${(code >> 8) & 0xff}`;
}

export function withoutKernelAnnotations(header: string): string {
  return header
    .replace(/^#include <linux\/compiler(_types)?\.h>.*$/gm, '')
    .replace(/(?<=[\s(])(__user|__force|__iomem|__attribute_const__)\b[ \t]?/g, '')
    .replace(/\b__packed\b/g, '__attribute__((packed))')
    .replace(/(?<=^|[\s(])(inline|asm|volatile)(?=[\s(])/gm, '__$1__')
    .replace(/^(#\s*(?:ifndef|define)\s+)_UAPI/gm, '$1')
    .replace(/^#\s*ifndef __EXPORTED_HEADERS__$/gm, '#if 0');
}

/** Those of a kernel that has been built, if its source is still there. Trees with the same headers share a folder. */
export async function exportedUapi(arch: Arch, source: string, buildTree: string): Promise<string | undefined> {
  const own = `arch/${ARCHES[arch].kernelArch}/include`;
  const roots = [
    ...['include/generated/uapi', `${own}/generated/uapi`].map((folder) => join(buildTree, folder)),
    ...['include/uapi', `${own}/uapi`].map((folder) => join(source, folder)),
  ];
  if (!roots.every(isFolder)) return undefined;
  const headers = new Map<string, string>();
  for (const root of roots) {
    for (const [path] of walk(root)) {
      if (path.endsWith('.h') && existsSync(path))
        headers.set(path.slice(root.length + 1), readFileSync(path, 'latin1'));
    }
  }
  const sorted = [...headers].sort(([one], [other]) => (one < other ? -1 : 1));
  return cached(`uapi/${arch}-${digest(...sorted.flat())}`, (folder) => {
    for (const [name, text] of sorted) {
      mkdirSync(dirname(join(folder, name)), { recursive: true });
      writeFileSync(join(folder, name), withoutKernelAnnotations(text), 'latin1');
    }
    return Promise.resolve();
  });
}
