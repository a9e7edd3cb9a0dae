/** The guest's root file system. */
import { readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { formatSize, GiB } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import { causeOf, statsOf } from '../../util/files.js';
import type { Cpio } from './cpio.js';
import { GUEST_SOURCES } from './guest-test.js';
import type { Module, Modules } from '../kernel/modules.js';
import { compileProgram } from './programs.js';
import { type Arch, busybox } from '../tools/index.js';

/** Where scripts and tests run, and where the files of `--add` go. */
const WORKING_FOLDER = '/root';
/** Init links the running kernel's version to this name. */
const MODULE_FOLDER = '/lib/modules/current';
const MAX_USER_FILE = GiB;

/** Init, busybox and the shell libraries. */
export async function addSystem(archive: Cpio, arch: Arch): Promise<void> {
  for (const folder of ['/sbin', '/usr/bin', '/usr/sbin', '/tmp', '/mnt', '/run/lab', WORKING_FOLDER, MODULE_FOLDER]) {
    archive.folder(folder);
  }
  // For a kernel without devtmpfs, these are all that there is.
  const nodes = { console: [5, 1], mem: [1, 1], null: [1, 3], zero: [1, 5], urandom: [1, 9], kmsg: [1, 11] };
  for (const [name, [major, minor]] of Object.entries(nodes)) archive.characterDevice(`/dev/${name}`, major, minor);
  archive.file('/etc/passwd', `root:x:0:0:root:${WORKING_FOLDER}:/bin/sh\n`);
  archive.file('/etc/group', 'root:x:0:\n');
  archive.file('/bin/busybox', readFileSync(await busybox(arch)), 0o755);
  archive.link('/bin/sh', 'busybox');
  archive.file('/init', await compileProgram(arch, join(GUEST_SOURCES, 'init/init.c')), 0o755);
  archive.link('/usr/local/bin/lab', '/init');
  const library = join(GUEST_SOURCES, 'lib');
  for (const name of readdirSync(library).filter((each) => each.endsWith('.sh'))) {
    archive.file(`/usr/local/bin/${name}`, readFileSync(join(library, name)));
  }
}

/** Modules with their dependencies, and the lists that busybox's modprobe reads. */
export async function addModules(archive: Cpio, modules: Modules, names: Iterable<string>): Promise<void> {
  const fileOf = ({ name }: Module): string => `${name}.ko`;
  const lines: string[] = [];
  for (const module of await modules.withDependencies(names)) {
    archive.file(join(MODULE_FOLDER, fileOf(module)), module.contents);
    // modprobe loads a line's modules from the last to the first.
    const needed = (await modules.withDependencies([module.name])).reverse().slice(1);
    lines.push(`${[`${fileOf(module)}:`, ...needed.map(fileOf)].join(' ')}\n`);
  }
  archive.file(join(MODULE_FOLDER, 'modules.dep'), lines.join(''));
  const builtIn = [...(modules.builtIn ?? [])].map((name) => `${name}.ko\n`);
  archive.file(join(MODULE_FOLDER, 'modules.builtin'), builtIn.join(''));
}

/** Reads a file that the user named with an option. */
export function readUserFile(option: string, path: string): Buffer {
  try {
    const stats = statSync(path);
    // A pipe is fine, as from <(...), but a device may never end.
    if (stats.isDirectory() || stats.isBlockDevice() || (stats.isCharacterDevice() && path !== '/dev/stdin')) {
      throw new Error('it is not a file');
    }
    if (stats.size > MAX_USER_FILE) throw new Error(`it is larger than ${formatSize(MAX_USER_FILE)}`);
    return readFileSync(path);
  } catch (error) {
    throw new InputError(`${option}: cannot read ${path}: ${causeOf(error)}`);
  }
}

function addUserFile(archive: Cpio, path: string, target: string, ancestors: readonly string[]): void {
  const stats = statsOf(path);
  if (!stats?.isDirectory()) return archive.file(target, readUserFile('--add', path), (stats?.mode ?? 0) & 0o777);
  const real = realpathSync(path);
  if (ancestors.includes(real)) throw new InputError(`--add: ${path} is a link to a folder that contains it.`);
  archive.folder(target);
  for (const name of readdirSync(path)) {
    addUserFile(archive, join(path, name), join(target, name), [...ancestors, real]);
  }
}

/** The files and folders of `--add`. */
export function addUserFiles(archive: Cpio, paths: readonly string[]): void {
  const sources = new Map<string, string>();
  for (const path of paths) {
    const name = basename(resolve(path));
    if ((sources.get(name) ?? resolve(path)) !== resolve(path)) {
      throw new InputError(`--add: ${sources.get(name)} and ${path} would both become ${name}.`);
    }
    sources.set(name, resolve(path));
    addUserFile(archive, path, join(WORKING_FOLDER, name), []);
  }
}
