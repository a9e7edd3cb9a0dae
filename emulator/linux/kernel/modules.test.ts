import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { Modules } from './modules.js';

/** A 64-bit ELF file with a .modinfo section and the table of section names. */
function ko(...info: string[]) {
  const [names, modinfo] = ['\0.modinfo\0', `${info.join('\0')}\0`].map((text) => Buffer.from(text));
  const headers = Buffer.alloc(3 * 64);
  headers.write('\x7fELF\x02', 'latin1');
  headers.writeUInt32LE(64, 0x28);
  [64, 2, 0].forEach((value, index) => headers.writeUInt16LE(value, 0x3a + 2 * index));
  [
    [0, headers.length, names.length],
    [1, headers.length + names.length, modinfo.length],
  ].forEach((fields, index) =>
    [0, 0x18, 0x20].forEach((at, i) => headers.writeUInt32LE(fields[i], 64 * (index + 1) + at)),
  );
  return Buffer.concat([headers, names, modinfo]);
}

function folderOf(files: Record<string, Buffer | string>) {
  const { path, remove } = temporaryFolder();
  onTestFinished(remove);
  for (const [name, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), contents);
  }
  symlinkSync('.', join(path, 'build'));
  return path;
}

test('dependencies come first, soft ones too, without modules.dep', async () => {
  const modules = new Modules(
    folderOf({
      'kernel/top-level.ko.gz': gzipSync(ko('depends=middle,inside', 'softdep=pre: soft absent post: after')),
      'kernel/middle.ko': ko('depends='),
      'updates/middle.ko': ko('depends=base'),
      'kernel/base.ko': ko('depends=top-level'),
      'kernel/soft.ko': ko('depends='),
      'kernel/after.ko': ko('depends='),
      'modules.builtin': 'kernel/drivers/inside.ko\n',
    }),
  );
  const ordered = await modules.withDependencies(['top_level']);
  expect(ordered.map(({ name }) => name)).toEqual(['base', 'middle', 'soft', 'top_level']);
  expect(['soft', 'inside', 'absent'].map((name) => modules.has(name))).toEqual([true, true, false]);
});

test('without modules.builtin, only the running kernel knows what is built in', () => {
  expect(new Modules(folderOf({})).has('nvme')).toBeUndefined();
});

test.each([
  ['bad.ko', 'text', 'is not a kernel module'],
  ['bad.ko', ko('depends=').subarray(0, 100), 'is not a kernel module'],
  ['bad.ko.gz', 'text', 'Cannot read the module'],
])('a damaged %s is refused', async (name, contents, message) => {
  await expect(new Modules(folderOf({ [name]: contents })).withDependencies(['bad'])).rejects.toThrow(message);
});
