/** Brings a clone up to date: installs the dependencies and builds, each only when its inputs have changed. */
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));
/** The built command, as package.json names it. */
export const COMMAND = join(root, JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')).bin.iommulab);
/** The monitor's page, which is built for browsers. */
export const PAGE = 'emulator/monitor/page';
export const BOARDS = 'emulator/machine/boards';

/**
 * Runs `step` unless `stampFile` shows that it has already run for these inputs.
 * @param {string} stampFile
 * @param {string | Buffer} inputs
 * @param {() => void} step
 * @returns {void}
 */
function once(stampFile, inputs, step) {
  const path = join(root, stampFile);
  const digest = createHash('sha256').update(inputs).digest('hex');
  if (existsSync(path) && readFileSync(path, 'utf8') === digest) return;
  step();
  writeFileSync(path, digest);
}

/**
 * Runs a set-up command with all its output on standard error.
 * @param {string} what
 * @param {string} command
 * @param {string[]} args
 * @returns {void}
 */
function run(what, command, args) {
  process.stderr.write(`${what}\n`);
  const { status, error } = spawnSync(command, args, { cwd: root, stdio: ['ignore', 2, 2] });
  if (status === 0) return;
  process.stderr.write(`${what} failed${error ? `: ${error.message}` : ''}\n`);
  process.exit(3);
}

/**
 * @param {string} folder
 * @returns {string[]} The TypeScript sources below a folder, tests left out, relative to the root.
 */
export function sourcesIn(folder) {
  return readdirSync(join(root, folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts') && !name.endsWith('.test.ts'))
    .map((name) => join(folder, name));
}

/** @returns {void} */
export function setUp() {
  once('node_modules/.installed-from', readFileSync(join(root, 'package-lock.json')), () =>
    run('Installing dependencies', 'npm', ['ci', '--ignore-scripts', '--include=dev', '--loglevel=error']),
  );
  const sources = ['scripts/build.js', ...['devices', 'iommu', 'emulator', 'guest-tests'].flatMap(sourcesIn)];
  sources.push(...readdirSync(join(root, PAGE), { recursive: true, encoding: 'utf8' }).map((name) => join(PAGE, name)));
  sources.push(...readdirSync(join(root, BOARDS)).map((name) => join(BOARDS, name)));
  const versions = sources.map((name) => `${name} ${statSync(join(root, name)).mtimeMs}`);
  once('dist/.built', versions.join('\n'), () => run('Building', process.execPath, ['scripts/build.js']));
}
