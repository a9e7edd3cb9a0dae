/** `npm test`: sets the clone up and runs vitest. `--full` adds the tests that need kernels built from source. */
import { spawnSync } from 'node:child_process';
import { root, setUp } from './setup.js';

setUp();
const args = process.argv.slice(2);
const projects = ['unit', 'qemu', ...(args.includes('--full') ? ['full'] : [])].map((name) => `--project=${name}`);
const { status } = spawnSync(
  process.execPath,
  ['node_modules/vitest/vitest.mjs', 'run', ...projects, ...args.filter((arg) => arg !== '--full')],
  { cwd: root, stdio: 'inherit' },
);
process.exit(status ?? 1);
