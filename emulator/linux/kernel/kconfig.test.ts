import { expect, test } from 'vitest';
import { unmetOptions } from './kconfig.js';

test('options that Kconfig dropped, changed or forced on are listed', () => {
  const wanted = '# A comment\nCONFIG_A=y\nCONFIG_B=y\nCONFIG_C=8\n# CONFIG_D is not set\n# CONFIG_E is not set\n';
  expect(unmetOptions(wanted, 'CONFIG_A=y\nCONFIG_C=4\nCONFIG_D=y\n')).toEqual([
    'CONFIG_B is n, not y',
    'CONFIG_C is 4, not 8',
    'CONFIG_D is y, not n',
  ]);
});

test('a later fragment overrides an earlier one', () => {
  expect(unmetOptions('CONFIG_A=y\n# CONFIG_A is not set\n', '# CONFIG_A is not set\n')).toEqual([]);
});
