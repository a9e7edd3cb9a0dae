/** The configurations of the test kernels. */
import { readFileSync } from 'node:fs';
import { InputError } from '../../../devices/core/errors.js';
import { suggest } from '../../../devices/core/suggest.js';
import { packagePath } from '../../util/paths.js';
import type { Arch } from '../tools/arch.js';
import { parseConfig, type Config } from './kconfig.js';

interface Recipe {
  arch: Arch;
  fragments: string[];
}

/** The one that is named for an architecture serves all its boards. */
export const RECIPES = {
  arm64: { arch: 'arm64', fragments: ['common', 'arm64', 'pages-4k', 'mediatek'] },
  amd64: { arch: 'amd64', fragments: ['common', 'amd64'] },
  armhf: { arch: 'armhf', fragments: ['armhf'] },
  'arm64-16k': { arch: 'arm64', fragments: ['common', 'arm64', 'pages-16k', 'lean'] },
  'arm64-64k': { arch: 'arm64', fragments: ['common', 'arm64', 'pages-64k', 'lean'] },
} satisfies Record<string, Recipe>;

export type TestKernelName = keyof typeof RECIPES;
export const TEST_KERNELS = Object.keys(RECIPES) as TestKernelName[];

export function testKernelName(text: string): TestKernelName {
  const name = TEST_KERNELS.find((each) => each === text);
  if (!name) throw new InputError(`There is no test kernel ${JSON.stringify(text)}; ${suggest(text, TEST_KERNELS)}`);
  return name;
}

export function optionsOf(name: TestKernelName, debug: boolean): Config {
  const { fragments }: Recipe = RECIPES[name];
  const checkers = fragments.includes('common') ? ['debug', 'debug-pci'] : ['debug'];
  const texts = [...fragments, ...(debug ? checkers : [])].map((fragment) =>
    readFileSync(packagePath('emulator/linux/tools/kernel-config', `${fragment}.config`), 'utf8'),
  );
  return parseConfig(texts.join('\n'));
}
