/** The options that say which kernel a command boots. Their values are a `KernelOptions`. */
import { type Command, Option } from 'commander';
import { collect } from './machine-options.js';

/** The options for a kernel that is built from source. */
export function addBuildOptions(command: Command): Command {
  return command
    .option('--debug-kernel', "build it with the kernel's own checkers: KASAN, lockdep, kmemleak and more")
    .option('--kconfig <CONFIG_X=VALUE or FILE>', 'build it with this option, or with those in this file', collect);
}

/** Opens the group "Kernel options", to which the caller may add. */
export function addKernelOptions(command: Command): Command {
  const insteadOfOwn = (flags: string, description: string, ...others: string[]): Option =>
    new Option(flags, description).conflicts(['kernel', 'kernelBuild', ...others]);
  command
    .optionsGroup('Kernel options:')
    .addOption(
      insteadOfOwn(
        '--debian-kernel <SUITE>',
        "boot Debian's kernel of stable or backports; stable unless a kernel is given",
        'kernelSource',
        'testKernel',
      ),
    )
    .addOption(
      insteadOfOwn(
        '--kernel-source <SOURCE>',
        "boot a small kernel built from this folder, or from Debian's source of stable or backports",
      ),
    )
    .addOption(insteadOfOwn('--test-kernel <NAME>', 'boot this one of the small kernels, such as arm64-64k'));
  return addBuildOptions(command)
    .option('--kernel <IMAGE>', 'boot a kernel that you built')
    .option('--modules <DIR>', 'its lib/modules/VERSION folder')
    .option('--kernel-build <DIR>', 'its build tree, which also gives the image and modules unless they are named');
}
