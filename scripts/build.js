/** Compiles the package into dist/. Types are checked by `npm run check`, so a build takes well under a second. */
import { isAscii } from 'node:buffer';
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { build } from 'esbuild';
import { parse } from 'yaml';
import { BOARDS, COMMAND, PAGE, root, sourcesIn } from './setup.js';

/** @type {import('esbuild').BuildOptions} */
const common = { absWorkingDir: root, format: 'esm', platform: 'node', target: 'node20', sourcemap: true };

/** @returns {Record<string, unknown>} What the board files hold, by their names. */
function parsedBoards() {
  const folder = join(root, BOARDS);
  const read = (/** @type {string} */ file) => parse(readFileSync(join(folder, file), 'utf8'), { merge: true });
  return Object.fromEntries(readdirSync(folder).map((file) => [basename(file, '.yaml'), read(file)]));
}

rmSync(join(root, 'dist'), { recursive: true, force: true });
// Loading files one by one would take most of a short run, so all is one script, the dependencies too.
const { metafile } = await build({
  ...common,
  entryPoints: ['emulator/launch/bundle.ts'],
  outfile: 'dist/bundle.js',
  bundle: true,
  format: 'cjs',
  sourcemap: false,
  // Names stay, for stack traces.
  minifyWhitespace: true,
  lineLimit: 200,
  legalComments: 'none',
  supported: { 'dynamic-import': false },
  // This picks the ES modules of rxjs, from which the unused operators can be dropped.
  alias: { rxjs: './node_modules/rxjs/dist/esm/index.js' },
  // emulator/launch/loader.ts calls this function.
  banner: { js: '(function (require, bundleUrl, hostImport) { "use strict"; const module = {};' },
  footer: { js: 'return module.exports; })' },
  define: { 'import.meta.url': 'bundleUrl', BUILT_BOARDS: JSON.stringify(parsedBoards()) },
  plugins: [
    {
      name: 'import-module',
      setup: (bundler) =>
        bundler.onLoad({ filter: /util[/\\]import-module\.ts$/ }, () => ({
          contents: 'export const importModule = hostImport;',
        })),
    },
  ],
  metafile: true,
});
if (!isAscii(readFileSync(join(root, 'dist/bundle.js')))) throw new Error('the loader needs an ASCII bundle');
// CommonJS, since starting Node's loader of ES modules would take a tenth of the time until `ready`.
await build({
  ...common,
  entryPoints: { iommulab: 'emulator/launch/command.ts', loader: 'emulator/launch/loader.ts' },
  outdir: 'dist',
  outExtension: { '.js': '.cjs' },
  format: 'cjs',
  sourcemap: false,
});
const api = await build({
  ...common,
  entryPoints: ['emulator/index.ts'],
  outdir: 'dist',
  write: false,
  metafile: true,
});
const names = api.metafile.outputs['dist/index.js'].exports.join(', ');
writeFileSync(
  join(root, 'dist/index.js'),
  `import { createRequire } from 'node:module';
export const { ${names} } = createRequire(import.meta.url)('./loader.cjs').bundle.api();\n`,
);
const page = await build({
  absWorkingDir: join(root, PAGE),
  entryPoints: ['index.html', 'icon.svg', 'page.css', { in: 'main.tsx', out: 'page' }],
  // The page's Content-Security-Policy forbids eval.
  alias: { 'msgpackr/unpack': 'msgpackr/unpack-no-eval' },
  loader: { '.html': 'copy', '.svg': 'copy' },
  outdir: join(root, 'dist/page'),
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2023',
  metafile: true,
});
const inputs = [...Object.keys(metafile.inputs), ...Object.keys(page.metafile.inputs).map((path) => join(PAGE, path))];
const bundled = new Set(inputs.flatMap((path) => /^.*node_modules\/[^/]+/.exec(path) ?? []));
const licences = [...bundled].map((folder) => {
  const path = resolve(root, folder);
  const files = readdirSync(path).filter((name) => /^licen[cs]e/i.test(name));
  return [basename(path), ...files.map((name) => readFileSync(join(path, name), 'utf8'))].join('\n\n');
});
writeFileSync(join(root, 'dist/THIRD-PARTY-LICENSES.txt'), licences.join('\n\n'));
// The bundled scenarios stay separate files that import the package by its name, as a user's do.
await build({ ...common, entryPoints: sourcesIn('guest-tests'), outbase: '.', outdir: 'dist' });
chmodSync(COMMAND, 0o755);
