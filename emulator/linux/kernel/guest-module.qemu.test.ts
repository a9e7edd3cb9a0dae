import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { buildGuestModule } from './guest-module.js';

const home = temporaryFolder();
afterAll(home.remove);

function write(name, text) {
  const path = join(home.path, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
  return path;
}

test("buildGuestModule says what is wrong with a user's tree", async () => {
  const source = dirname(write('module/Kbuild', 'obj-m := nothing.o\n'));
  const tree = dirname(write('tree/Makefile', ''));
  const build = (arch = 'arm64') => buildGuestModule(arch, source, tree);
  await expect(build()).rejects.toThrow(/has no \.config/);
  write('tree/.config', 'CONFIG_CC_VERSION_TEXT="rare-gcc (Rare) 13.1"\nCONFIG_ARM64=y\nCONFIG_MODULES=y\n');
  await expect(build('amd64')).rejects.toThrow(/is not for amd64/);
  await expect(build()).rejects.toThrow(/Run `make modules`/);
  write('tree/Module.symvers', '');
  await expect(build()).rejects.toThrow(/built with "rare-gcc \(Rare\) 13.1"/);
});
