/** Builds a test kernel with a change to its source. */
import { copyFileSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { ARCHES, imageInTree } from '../../emulator/linux/tools/arch.js';
import { cached, digest } from '../../emulator/linux/tools/cache.js';
import { kbuild } from '../../emulator/linux/kernel/kbuild.js';
import { copyBuildTree, keepObjtoolOld, linkSource } from '../../emulator/linux/kernel/build-tree.js';
import {
  RECIPES,
  testKernel,
  type TestKernelName,
  type TestKernelOptions,
} from '../../emulator/linux/kernel/test-kernel.js';

/**
 * The image of a test kernel in which one source file has other text. It is built in a copy of the build tree, where
 * Kbuild looks for a file first, so the shared source never changes.
 */
export async function changedTestKernel(
  name: TestKernelName,
  file: string,
  text: string,
  options?: TestKernelOptions,
): Promise<string> {
  const { arch } = RECIPES[name];
  const clean = await testKernel(name, options);
  const entry = `changed-kernels/${name}/${digest(clean.image, file, text)}`;
  const folder = await cached(entry, async (result, scratch) => {
    const tree = join(scratch, 'linux/build');
    linkSource(clean.source, tree);
    await copyBuildTree(clean.buildTree, tree);
    const make = await kbuild(arch, tree, clean.source);
    await keepObjtoolOld(make, tree);
    const [from, to] = [dirname(join(clean.source, file)), dirname(join(tree, file))];
    // A C file includes the header beside it, so it must come along.
    const users = file.endsWith('.h') ? readdirSync(from).filter((each) => each.endsWith('.c')) : [];
    for (const each of users) copyFileSync(join(from, each), join(to, each));
    writeFileSync(join(to, basename(file)), text);
    await make(ARCHES[arch].image);
    copyFileSync(join(tree, imageInTree(arch)), join(result, 'image'));
    copyFileSync(join(tree, 'vmlinux'), join(result, 'vmlinux'));
  });
  return join(folder, 'image');
}
