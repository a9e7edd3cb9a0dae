/**
 * Small kernels built from source. Each combination of source, recipe and options has a folder in the cache. It holds
 * the build tree, and a copy of each build's results, so that a later build cannot disturb a run that boots an earlier
 * one.
 */
import {
  constants,
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { InputError } from '../../../devices/core/errors.js';
import { cachePath } from '../../util/paths.js';
import { ARCHES, imageInTree, type Arch } from '../tools/arch.js';
import { cached, digest, readIfThere, withLock } from '../tools/cache.js';
import { progress } from '../tools/run.js';
import { debianUapi, exportedUapi } from '../tools/uapi.js';
import { buildTreeIn, copyBuildTree, isObjtoolSource, keepObjtoolOld, linkSource } from './build-tree.js';
import { checkersMissingFrom } from './checkers.js';
import type { Kernel } from './debian-kernel.js';
import { compilerFlags, kbuild, refuseAwkwardPaths, type Make } from './kbuild.js';
import {
  applicableOptions,
  formatConfig,
  parseConfig,
  readDefinitions,
  requestedOptions,
  unmetOptions,
  type Config,
} from './kconfig.js';
import { optionsOf, RECIPES, testKernelName, type TestKernelName } from './recipes.js';
import { copySource, dateOwnFiles } from './source-copy.js';
import { debianSourceLike, findSource, type Source } from './source.js';

export { RECIPES, TEST_KERNELS, type TestKernelName } from './recipes.js';

const HOUR_MS = 60 * 60 * 1000;
const KEPT_COPIES = 4;
const COPY_NAME = /^[\da-f]{16}$/;

export interface TestKernelOptions {
  /** A folder, `stable` or `backports`. The default is `stable`. */
  source?: string;
  /** Turns the kernel's own checkers on. */
  debug?: boolean;
  /** More options: each is `CONFIG_NAME=VALUE`, or a file of those. */
  kconfig?: readonly string[];
  /** Looks for changes in Debian's source too. */
  rebuild?: boolean;
}

export interface TestKernel extends Kernel {
  /** The image with its symbols and line tables. */
  vmlinux: string;
  /** The top of its source tree. */
  source: string;
}

interface Job {
  readonly arch: Arch;
  /** What messages call the kernel. */
  readonly title: string;
  readonly source: Source;
  /** The name of its folder, but for the user's options. */
  readonly plainName: string;
  /** Its folder in the cache. */
  readonly entry: string;
  readonly buildTree: string;
  /** All options that we ask for, and those of them that the user did. */
  readonly wanted: Config;
  readonly requested: Config;
}

/** What a finished build leaves for later runs. */
interface Built {
  /** The name of the copy of its results. */
  id: string;
  uapi: string;
  dropped: string[];
}

/** Writes the build tree's .config, and returns a line for each of our own options that Kconfig dropped. */
async function configure(
  make: Make,
  { arch, entry, buildTree, wanted, requested }: Job,
  source: string,
): Promise<string[]> {
  const definitions = readDefinitions(source, ARCHES[arch].kernelArch);
  const [file, stamp, result] = ['wanted.config', 'configured', '.config'].map((name) => join(buildTree, name));
  // Left to itself, Kbuild would give a new option its default, and the kernel would depend on the tree's history.
  const state = (): string => digest(formatConfig(wanted), definitions.digest, readIfThere(result));
  if (readIfThere(stamp).toString() !== state()) {
    writeFileSync(file, formatConfig(wanted));
    await make(`KCONFIG_ALLCONFIG=${file}`, 'allnoconfig');
    writeFileSync(stamp, state());
  }
  const actual = parseConfig(readFileSync(result, 'utf8'));
  const refused = unmetOptions(requested, actual, definitions);
  if (refused.length > 0) {
    // Only the same mistake would use this tree again.
    if (!readdirSync(cachePath(entry)).some((name) => COPY_NAME.test(name)))
      rmSync(cachePath(entry), { recursive: true });
    throw new InputError(`--kconfig: Kconfig did not take these options:\n${refused.join('\n')}`);
  }
  return unmetOptions(applicableOptions(wanted, actual, definitions), actual, definitions);
}

/** Copies what a run needs out of the build tree, and returns the name of the copy. */
async function copyResults({ arch, entry, buildTree }: Job): Promise<string> {
  const read = (name: string): Buffer => readIfThere(join(buildTree, name));
  const version = read('include/config/kernel.release').toString().trim();
  const order = read('modules.order').toString();
  const modules = (order.match(/\S+(?=\.k?o$)/gm) ?? []).map((module) => `${module}.ko`);
  const files = [
    [imageInTree(arch), 'image'],
    ['.config', 'config'],
    ['modules.builtin', `lib/modules/${version}/modules.builtin`],
    ...modules.map((module) => [module, `lib/modules/${version}/kernel/${module}`]),
  ];
  // The image holds the build ID of vmlinux.
  const id = digest(...files.map(([from]) => read(from)));
  await cached(`${entry}/${id}`, async (folder) => {
    for (const [from, to] of [...files, ['vmlinux', 'vmlinux']]) {
      mkdirSync(dirname(join(folder, to)), { recursive: true });
      await copyFile(join(buildTree, from), join(folder, to), constants.COPYFILE_FICLONE);
    }
  });
  return id;
}

/** Keeps the current copy and the newest others, and any that a run may still be booting. */
function dropOldCopies(folder: string, current: string): void {
  utimesSync(join(folder, current), new Date(), new Date());
  const copies = readdirSync(folder)
    .filter((name) => COPY_NAME.test(name))
    .map((name) => ({ path: join(folder, name), age: Date.now() - statSync(join(folder, name)).mtimeMs }))
    .sort((one, other) => one.age - other.age);
  for (const { path, age } of copies.slice(KEPT_COPIES)) if (age > 6 * HOUR_MS) rmSync(path, { recursive: true });
}

function reportDropped(dropped: string[]): void {
  for (const line of dropped) progress(`Kconfig dropped an option: ${line}`);
}

/**
 * Gives a new kernel a copy of the build tree that is most like it, if there is one: that of the same source without
 * the user's options, or else that of Debian's source of the same series.
 */
async function startBuildTree(make: Make, job: Job, files: string, debian: Source | undefined): Promise<void> {
  for (const source of debian ? [job.source, debian] : [job.source]) {
    const entry = `test-kernels/${source.key}/${job.plainName}`;
    if (!existsSync(join(buildTreeIn(entry), 'Module.symvers'))) continue;
    progress(`starting from a copy of ${buildTreeIn(entry)}`);
    const changed = await withLock(entry, async () => {
      const own = source === debian ? dateOwnFiles(files, debian.folder) : [];
      await copyBuildTree(buildTreeIn(entry), job.buildTree);
      return own;
    });
    if (!changed.some(isObjtoolSource)) await keepObjtoolOld(make, job.buildTree);
    return;
  }
  mkdirSync(job.buildTree);
}

async function build(job: Job): Promise<Built> {
  const { arch, source, buildTree } = job;
  const make = await kbuild(arch, buildTree, source.folder);
  progress(`building ${job.title} in ${buildTree}`);
  const debian = source.isDebian ? undefined : await debianSourceLike(source.folder);
  const copy = `test-kernels/${source.key}/source`;
  const files = source.isDebian ? source.folder : await copySource(source.folder, copy, debian?.folder);
  linkSource(files, buildTree);
  if (!existsSync(buildTree)) await startBuildTree(make, job, files, debian);
  const dropped = await configure(make, job, files);
  reportDropped(dropped);
  const hasModules = job.wanted.get('MODULES') === 'y';
  const warnings = await make(ARCHES[arch].image, ...(hasModules ? ['modules'] : []));
  if (warnings && !source.isDebian) progress(`the build gave warnings:\n${warnings.trimEnd()}`);
  const id = await copyResults(job);
  dropOldCopies(cachePath(job.entry), id);
  const uapi = (await exportedUapi(arch, files, buildTree)) ?? (await debianUapi(arch));
  return { id, uapi, dropped };
}

/** A user's tree is built each time, and Debian's source only until there is a build of these options. */
async function buildIfNeeded(job: Job, rebuild: boolean): Promise<Built> {
  const stamp = cachePath(job.entry, 'built.json');
  const unpacked = statSync(job.source.folder).mtimeMs;
  const key = digest(formatConfig(job.wanted), compilerFlags(job.arch), `${unpacked}`);
  const earlier = (): Built | undefined => {
    if (rebuild || !job.source.isDebian) return undefined;
    const built = JSON.parse(readIfThere(stamp).toString() || '{}') as Built & { key?: string };
    if (built.key !== key || ![cachePath(job.entry, built.id), built.uapi, job.buildTree].every(existsSync))
      return undefined;
    reportDropped(built.dropped);
    return built;
  };
  return (
    earlier() ??
    withLock(job.entry, async () => {
      const meanwhile = earlier();
      if (meanwhile) return meanwhile;
      rmSync(stamp, { force: true });
      const built = await build(job);
      writeFileSync(stamp, JSON.stringify({ key, ...built }));
      return built;
    })
  );
}

/** A test kernel, brought up to date with its source and options. */
export async function testKernel(name: TestKernelName, options: TestKernelOptions = {}): Promise<TestKernel> {
  const { arch } = RECIPES[testKernelName(name)];
  const { debug = false, rebuild = false } = options;
  const requested = requestedOptions(options.kconfig ?? []);
  const wanted = parseConfig(formatConfig(optionsOf(name, debug)) + formatConfig(requested));
  refuseAwkwardPaths(cachePath());
  const source = await findSource(options.source ?? 'stable');
  const plainName = debug ? `${name}-debug` : name;
  const entry = `test-kernels/${source.key}/${plainName}${requested.size > 0 ? `-${digest(formatConfig(requested))}` : ''}`;
  const buildTree = buildTreeIn(entry);
  const title = `the ${name} ${debug ? 'debug' : 'test'} kernel of ${source.folder}`;
  const job = { arch, title, source, plainName, entry, buildTree, wanted, requested };
  const { id, uapi } = await buildIfNeeded(job, rebuild);

  const at = (...parts: string[]): string => cachePath(entry, id, ...parts);
  const missing = debug ? checkersMissingFrom(parseConfig(readFileSync(at('config'), 'utf8'))) : [];
  if (missing.length > 0) progress(`this ${arch} kernel has no ${missing.join(', ')}`);
  const [version] = readdirSync(at('lib/modules'));
  return {
    version,
    image: at('image'),
    vmlinux: at('vmlinux'),
    modules: at('lib/modules', version),
    config: at('config'),
    uapi,
    buildTree,
    source: source.folder,
  };
}
