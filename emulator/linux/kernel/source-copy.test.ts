import {
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  readlinkSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { exportedUapi } from '../tools/uapi.js';
import { copySource, dateOwnFiles } from './source-copy.js';
import { listSource } from './source-files.js';

const LONG_AGO = new Date(2020, 0);
const TREE = { Makefile: 'all:', 'drivers/Makefile': '', 'drivers/a.c': 'a', 'drivers/b.c': 'b' };
let home;
const at = (...parts) => join(home.path, ...parts);
const read = (...parts) => readFileSync(join(...parts), 'utf8');

function write(tree, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(at(tree, name)), { recursive: true });
    writeFileSync(at(tree, name), text);
    utimesSync(at(tree, name), LONG_AGO, LONG_AGO);
  }
}

beforeEach(() => {
  home = temporaryFolder();
  vi.stubEnv('IOMMULAB_CACHE', at('cache'));
  vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  write('linux', TREE);
});

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
  home.remove();
});

test('a build in the tree, a build tree below it and stray files are not source', async () => {
  write('linux', { '.gitignore': '*.o\n/*\n!/debian/\n', 'drivers/.gitignore': 'table.h\n', 'drivers/new.c': '' });
  write('linux', { '.config': '', vmlinux: '', 'include/config/A': '', 'drivers/a.o': '', 'drivers/table.h': '' });
  write('linux', { 'out/.config': '', 'out/Makefile': '', 'patches/1.patch': '' });
  const before = readdirSync(at('linux'), { recursive: true });
  expect([...(await listSource(at('linux'))).keys()].sort()).toEqual([...Object.keys(TREE), 'drivers/new.c']);
  expect(readdirSync(at('linux'), { recursive: true })).toEqual(before);
});

test('a link within the tree stays one, and one that leaves it is followed, but not in a circle', async () => {
  write('outside', { 'c.c': 'c' });
  symlinkSync('.', at('outside/again'));
  symlinkSync(at('outside'), at('linux/drivers/mine'));
  symlinkSync(at('linux/drivers/a.c'), at('linux/drivers/alias.c'));
  symlinkSync('nowhere', at('linux/drivers/broken'));
  const copy = await copySource(at('linux'), 'copy');
  expect(readlinkSync(join(copy, 'drivers/alias.c'))).toBe('a.c');
  expect(readdirSync(join(copy, 'drivers/mine'))).toEqual(['c.c']);
});

test("the copy's dates follow the text of the files, whatever dates those have", async () => {
  const copy = await copySource(at('linux'), 'copy');
  for (const name of ['a.c', 'b.c']) utimesSync(join(copy, 'drivers', name), LONG_AGO, LONG_AGO);
  rmSync(at('linux/drivers'), { recursive: true });
  write('linux', { 'drivers/Kconfig': '', 'drivers/a.c': 'changed' });
  writeFileSync(at('linux/drivers/b.c'), 'b');
  await copySource(at('linux'), 'copy');
  expect(read(copy, 'drivers/a.c')).toBe('changed');
  expect(statSync(join(copy, 'drivers/a.c')).mtimeMs).toBeGreaterThan(LONG_AGO.getTime());
  expect(statSync(join(copy, 'drivers/b.c')).mtime).toEqual(LONG_AGO);
  expect(existsSync(join(copy, 'drivers/Makefile'))).toBe(false);
});

test("a copy shares equal files with Debian's source, and never writes to those", async () => {
  write('debian', { ...TREE, 'drivers/a.c': 'x' });
  const copy = await copySource(at('linux'), 'copy', at('debian'));
  expect(dateOwnFiles(copy, at('debian')).filter((path) => path in TREE)).toEqual(['drivers/a.c']);
  expect(statSync(join(copy, 'drivers/b.c')).mtime).toEqual(LONG_AGO);
  write('linux', { 'drivers/b.c': 'mine' });
  await copySource(at('linux'), 'copy', at('debian'));
  expect([read(copy, 'drivers/b.c'), read(at('debian'), 'drivers/b.c')]).toEqual(['mine', 'b']);

  writeFileSync(at('debian/Makefile'), 'edited');
  utimesSync(at('debian/Makefile'), new Date(), new Date(Date.now() + 1000));
  await copySource(at('linux'), 'copy', at('debian'));
  expect(read(copy, 'Makefile')).toBe(TREE.Makefile);
});

test("UAPI headers lose the kernel's annotations, and their folder changes only with them", async () => {
  const header = '#ifndef _UAPI_A_H\n#include <linux/compiler.h>\nstruct a { char __user *p; } __packed;\n#endif\n';
  write('linux', { 'include/uapi/linux/a.h': header, 'arch/x86/include/uapi/asm/b.h': '' });
  write('out', { 'include/generated/uapi/linux/version.h': '', 'arch/x86/include/generated/uapi/asm/c.h': '' });
  const exported = () => exportedUapi('amd64', at('linux'), at('out'));
  const uapi = await exported();
  expect(read(uapi, 'linux/a.h')).toBe('#ifndef _A_H\n\nstruct a { char *p; } __attribute__((packed));\n#endif\n');
  expect(readdirSync(join(uapi, 'asm'))).toEqual(['b.h', 'c.h']);
  write('linux', { 'drivers/a.c': 'changed' });
  expect(await exported()).toBe(uapi);
  write('linux', { 'include/uapi/linux/a.h': '' });
  expect(await exported()).not.toBe(uapi);
});
