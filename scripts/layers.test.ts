import { ESLint } from 'eslint';
import { expect, test } from 'vitest';
import { packagePath } from '../emulator/util/paths.js';

const eslint = new ESLint({ cwd: packagePath() });

test.each([
  ['emulator/machine/a.ts', "export * from '../util/files.js';", undefined],
  ['emulator/machine/a.ts', "export * from '../trace/text.js';", 'emulator/machine may not import trace.'],
  ['emulator/machine/pci/a.test.ts', "await import('../../cli/main.js');", 'emulator/machine may not import cli.'],
  ['emulator/cli/a.ts', "export * from '../index.js';", 'emulator/cli may not import index.js.'],
  ['emulator/linux/tools/a.ts', "import '../guest/qemu.js';", 'emulator/linux/tools may not import guest.'],
  ['emulator/new/a.ts', "import '../util/files.js';", 'Give emulator/new a place in eslint.config.js.'],
])('the linter on %s: %s', async (filePath, source, message) => {
  const [{ messages }] = await eslint.lintText(source, { filePath });
  expect(messages.map((each) => each.message)).toEqual(message ? [message] : []);
});
