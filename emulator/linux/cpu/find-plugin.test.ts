import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { buildPlugin, findPlugin } from './find-plugin.js';

afterEach(() => vi.unstubAllEnvs());

function qemuThat(script: string) {
  const folder = temporaryFolder();
  onTestFinished(folder.remove);
  const command = join(folder.path, 'qemu');
  writeFileSync(command, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  return { command, args: [], env: {} };
}

test('the plugin builds without a warning, and a QEMU that refuses it is named once, in one line', async () => {
  vi.stubEnv('IOMMULAB_CFLAGS', '-Werror');
  const qemu = qemuThat(`echo "qemu: Could not load plugin ${buildPlugin()}: it needs version 7" >&2; exit 1`);
  const warnings: string[] = [];
  for (let boot = 0; boot < 2; boot++) expect(await findPlugin(qemu, (text) => warnings.push(text))).toBeUndefined();
  expect(warnings).toHaveLength(1);
  expect(warnings[0]).toMatch(/^\S+ cannot load .*\(it needs version 7\), so checks of .* cache cleans .* off.*$/);
  expect(await findPlugin(qemuThat('exit 0'), expect.unreachable)).toBe(buildPlugin());
});

test('IOMMULAB_PLUGIN switches it off', async () => {
  const qemu = qemuThat('exit 0');
  vi.stubEnv('IOMMULAB_PLUGIN', 'off');
  expect(await findPlugin(qemu, expect.unreachable)).toBeUndefined();
  vi.stubEnv('IOMMULAB_PLUGIN', 'no');
  await expect(findPlugin(qemu, expect.unreachable)).rejects.toThrow('IOMMULAB_PLUGIN is on or off');
});
