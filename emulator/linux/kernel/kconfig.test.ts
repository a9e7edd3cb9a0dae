import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { checkersIn, checkersMissingFrom } from './checkers.js';
import {
  applicableOptions,
  formatConfig,
  parseConfig,
  readDefinitions,
  requestedOptions,
  unmetOptions,
} from './kconfig.js';
import { optionsOf, TEST_KERNELS } from './recipes.js';

const home = temporaryFolder();
afterAll(home.remove);

function write(name, text) {
  const path = join(home.path, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
  return path;
}

write(
  'Kconfig',
  'source "arch/$(SRCARCH)/Kconfig"\nconfig A\n\tbool\nmenuconfig B\n\tdepends on X && \\\n\t\tY # why\nconfig C\nconfig D\n',
);
write(
  'arch/x86/Kconfig',
  'choice\n\tdepends on Z\nconfig SMALL\n\thelp\n\t  config is a word\nconfig LARGE\nendchoice\nconfig SMMU\n',
);
const definitions = readDefinitions(home.path, 'x86');
const config = (...settings) => parseConfig(settings.map((setting) => `CONFIG_${setting}`).join('\n'));

test('options that Kconfig dropped, changed, forced on or does not know are listed', () => {
  const wanted = config('A=y', 'B=y', 'C=8', 'D=n', 'E=n', 'SMU=y');
  expect(unmetOptions(wanted, config('A=y', 'C=4', 'D=y'), definitions)).toEqual([
    'CONFIG_B is n, not y; it depends on X && Y',
    'CONFIG_C is 4, not 8',
    'CONFIG_D is y, not n',
    'CONFIG_SMU is no option of this kernel; did you mean CONFIG_SMMU?',
  ]);
});

test('a version is not expected to take options that it lacks, or two members of a choice', () => {
  const wanted = config('B=y', 'NEWER=y', 'SMALL=y', 'LARGE=y');
  expect([...applicableOptions(wanted, config('LARGE=y'), definitions).keys()]).toEqual(['B']);
  expect([...applicableOptions(wanted, config(), definitions).keys()]).toEqual(['B', 'SMALL', 'LARGE']);
});

test('--kconfig takes settings and files, and a later one overrides an earlier one', () => {
  const file = write('more.config', '# A comment\r\n\r\nCONFIG_B=m\r\n# CONFIG_A is not set\r\n');
  expect(formatConfig(requestedOptions(['CONFIG_A=y', file, 'CONFIG_S=a "b"']))).toBe(
    'CONFIG_B=m\nCONFIG_A=n\nCONFIG_S="a \\"b\\""\n',
  );
  expect(() => requestedOptions(['KASAN=y'])).toThrow('"KASAN=y" is neither CONFIG_NAME=VALUE nor a file');
  expect(() => requestedOptions([write('wrong.config', 'CONFIG_A=y\nB=y\n')])).toThrow(/line 2 of .*wrong.config/);
});

test.each(TEST_KERNELS)('the %s kernel asks for every checker only when it is a debug kernel', (name) => {
  expect(checkersIn(optionsOf(name, false))).toEqual([]);
  expect(checkersMissingFrom(optionsOf(name, true))).toEqual([]);
});
