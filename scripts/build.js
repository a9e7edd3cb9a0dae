/** Compiles the package into dist/. Types are checked by `npm run check`, so a build takes well under a second. */
import { chmodSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { root, sourcesIn } from './setup.js';

/** @type {import('esbuild').BuildOptions} */
const common = { absWorkingDir: root, format: 'esm', platform: 'node', target: 'node20', sourcemap: true };

rmSync(join(root, 'dist'), { recursive: true, force: true });
await build({
  ...common,
  entryPoints: { iommulab: 'emulator/cli/main.ts', index: 'emulator/index.ts' },
  outdir: 'dist',
  bundle: true,
  splitting: true,
  packages: 'external',
});
// The bundled scenarios stay separate files that import the package by its name, as a user's do.
await build({ ...common, entryPoints: sourcesIn('guest-tests'), outbase: '.', outdir: 'dist' });
chmodSync(join(root, 'dist/iommulab.js'), 0o755);
