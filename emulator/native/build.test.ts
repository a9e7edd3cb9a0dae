import { readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MissingToolError } from '../../devices/core/errors.js';
import { temporaryFolder } from '../util/cleanup.js';
import { buildAddon } from './build.js';

test('the addon builds without a warning, once, and a host without a compiler is told what to install', () => {
  const folder = temporaryFolder();
  onTestFinished(() => {
    vi.unstubAllEnvs();
    folder.remove();
  });
  const compiler = process.env.CC;
  vi.stubEnv('IOMMULAB_CACHE', folder.path).stubEnv('IOMMULAB_CFLAGS', '-Werror').stubEnv('CC', 'no-such-compiler');
  expect(buildAddon).toThrow(MissingToolError);
  expect(buildAddon).toThrow('apt-get install gcc');

  vi.stubEnv('CC', compiler);
  const path = buildAddon();
  expect(readdirSync(dirname(path))).toHaveLength(1);
  vi.stubEnv('CC', 'no-such-compiler');
  expect(buildAddon()).toBe(path);
});
