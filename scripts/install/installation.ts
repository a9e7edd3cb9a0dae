/**
 * For the tests of installing: the package, installed by a user in an empty folder. Whoever runs the tests fills that
 * user's npm cache first, so no setting or credential of theirs is handed over but the registry's address.
 */
import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import { packagePath } from '../../emulator/util/paths.js';
import { succeeded } from '../processes.js';
import { asSelf, type User } from './user.js';

export type Source = 'tarball' | 'git URL';

const NOT_IN_A_CLONE = /^(\.git|node_modules|dist)$/;

/** Packing builds anew, which must not happen under the other tests' feet. */
function copyOfClone(user: User): string {
  const [root, copy] = [packagePath(), user.folder('clone')];
  cpSync(root, copy, { recursive: true, filter: (path) => !NOT_IN_A_CLONE.test(relative(root, path)) });
  return copy;
}

async function fillCache(user: User, cwd: string, ...args: string[]): Promise<void> {
  const cache = join(user.home, '.npm');
  await succeeded(asSelf(cwd, 'npm', ...args, '--cache', cache, '--ignore-scripts', '--no-audit', '--no-fund'));
  rmSync(join(cwd, 'node_modules'), { recursive: true });
}

async function tarball(user: User): Promise<string> {
  const clone = copyOfClone(user);
  symlinkSync(packagePath('node_modules'), join(clone, 'node_modules'));
  const printed = await succeeded(asSelf(clone, 'npm', 'pack', '--pack-destination', user.home));
  rmSync(clone, { recursive: true });
  const path = join(user.home, printed.trim().split('\n').at(-1) ?? '');
  const scratch = user.folder('scratch');
  await fillCache(user, scratch, 'install', '--prefix', scratch, path);
  await user.takeOver();
  return path;
}

async function gitUrl(user: User): Promise<string> {
  const clone = copyOfClone(user);
  await fillCache(user, clone, 'ci', '--include=dev');
  // An install takes the newest versions that fit, which the lock file may not have.
  const scratch = user.folder('scratch');
  cpSync(join(clone, 'package.json'), join(scratch, 'package.json'));
  await fillCache(user, scratch, 'install', '--omit=dev');
  await user.takeOver();
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@localhost'];
  for (const args of [['init'], ['add', '.'], [...author, 'commit', '-m', 'test']])
    await succeeded(user.start(clone, 'git', ...args));
  return `git+${pathToFileURL(clone).href}`;
}

/** Returns the folder in which it is installed. */
export async function install(user: User, source: Source): Promise<string> {
  const project = user.folder('project');
  const settings = JSON.parse(await succeeded(asSelf(project, 'npm', 'config', 'list', '--json'))) as Record<
    string,
    string
  >;
  for (const key of Object.keys(settings))
    if (/^(@.+:)?registry$/.test(key)) user.env[`npm_config_${key}`] = settings[key];
  user.env.npm_config_offline = 'true';
  const spec = await (source === 'tarball' ? tarball(user) : gitUrl(user));
  await succeeded(user.start(project, 'npm', 'install', spec));
  return project;
}
