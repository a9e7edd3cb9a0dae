/** The download layer against a signed repository on loopback. Only the program that signs it comes from Debian. */
import { execFileSync, spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test, vi } from 'vitest';
import { InputError, MissingToolError } from '../../../devices/core/errors.js';
import { temporaryFolder } from '../../util/cleanup.js';
import { debianFiles, debianTool } from './index.js';

const home = temporaryFolder();
const at = (...parts) => join(home.path, ...parts);
const PATIENT = { timeout: 60_000 };
const files = new Map();
let requests, stalled, stalling, mirror, sqop;

const server = createServer((request, response) => {
  requests.push(request.url);
  const body = files.get(request.url);
  if (!body) return response.writeHead(404).end();
  response.writeHead(200, { 'content-length': body.length });
  if (!stalling || !request.url.endsWith('.deb')) return response.end(body);
  response.write(body.subarray(0, body.length / 2));
  stalled = response;
});

const sha256 = (data) => createHash('sha256').update(data).digest('hex');
const openPgp = (args, input = '') => execFileSync(sqop, args, { input });

function makePackage(name, version, depends = '') {
  const root = at('package');
  rmSync(root, { recursive: true, force: true });
  for (const folder of ['DEBIAN', 'usr/share']) mkdirSync(join(root, folder), { recursive: true, mode: 0o755 });
  const control = `Package: ${name}\nVersion: ${version}\nArchitecture: all\n${depends}Description: test\n`;
  writeFileSync(join(root, 'DEBIAN/control'), control);
  writeFileSync(join(root, 'usr/share', name), `${name} ${version}`);
  symlinkSync(`/usr/share/${name}`, join(root, 'usr/share', `${name}-link`));
  execFileSync('dpkg-deb', ['-Zgzip', '--root-owner-group', '-b', root, at('package.deb')], { stdio: 'ignore' });
  const [path, content] = [`pool/${name}_${version}.deb`, readFileSync(at('package.deb'))];
  files.set(`/${path}`, content);
  return `${control}Filename: ${path}\nSize: ${content.length}\nSHA256: ${sha256(content)}\n\n`;
}

function publish(version, key = 'key', codename = 'trixie', suites = [codename, `${codename}-backports`]) {
  files.clear();
  const packages = [['app', 'Depends: base\n'], ['base'], ['other']];
  const index = packages.map(([name, depends]) => makePackage(name, version, depends)).join('');
  for (const suite of suites) {
    const list = suite.endsWith('-backports') ? makePackage('newer', version) : index;
    const release =
      `Suite: ${suite}\nCodename: ${suite === 'stable' ? codename : suite}\nDate: ${new Date().toUTCString()}\nArchitectures: arm64\nComponents: main\n` +
      `SHA256:\n ${sha256(list)} ${list.length} main/binary-arm64/Packages\n`;
    files.set(`/dists/${suite}/main/binary-arm64/Packages`, Buffer.from(list));
    files.set(`/dists/${suite}/Release`, Buffer.from(release));
    files.set(`/dists/${suite}/Release.gpg`, openPgp(['sign', at(key)], release));
  }
}

const read = (root, name) => readFileSync(join(root, 'usr/share', name), 'utf8');
const entries = () => readdirSync(at('cache/trixie'));

function startRun() {
  const script = `import { debianFiles } from '${new URL('index.ts', import.meta.url)}';
    console.log(await debianFiles('arm64', ['app']));`;
  const child = spawn(process.execPath, ['--import=tsx', '--input-type=module', '-e', script]);
  let output = '';
  child.stdout.on('data', (text) => (output += text));
  return { child, ended: once(child, 'close').then(([status, signal]) => ({ status, signal, output })) };
}

beforeAll(async () => {
  sqop = (await debianTool('sqop', 'sqop')).command;
  for (const key of ['key', 'stranger']) writeFileSync(at(key), openPgp(['generate-key', key]));
  writeFileSync(at('keyring.gpg'), openPgp(['extract-cert', '--no-armor'], readFileSync(at('key'), 'utf8')));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  mirror = `http://127.0.0.1:${server.address().port}`;
  // These stand for the host's apt settings.
  for (const folder of ['apt.conf.d', 'sources.list.d']) mkdirSync(at('etc', folder), { recursive: true });
  const settings = [
    `Dir::Etc "${at('etc')}";`,
    'Acquire::http::Proxy "DIRECT";',
    'Acquire::Retries::Delay "false";',
    `APT::Update::Post-Invoke-Success { "touch ${at('hook')}"; };`,
  ];
  writeFileSync(at('apt.conf'), settings.join('\n'));
});

beforeEach(() => {
  [requests, stalled, stalling] = [[], undefined, false];
  rmSync(at('cache'), { recursive: true, force: true });
  writeFileSync(at('etc/sources.list'), '');
  vi.stubEnv('APT_CONFIG', at('apt.conf'));
  vi.stubEnv('IOMMULAB_CACHE', at('cache'));
  vi.stubEnv('IOMMULAB_MIRROR', mirror);
  vi.stubEnv('IOMMULAB_RELEASE', '');
  vi.stubEnv('IOMMULAB_KEYRING', at('keyring.gpg'));
  vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  publish('1');
});

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

afterAll(() => {
  server.close().closeAllConnections();
  home.remove();
});

test('a package comes with its dependencies, and a filled cache needs neither mirror nor apt', async () => {
  const root = await debianFiles('arm64', ['app']);
  expect([read(root, 'app'), read(root, 'base-link')]).toEqual(['app 1', 'base 1']);
  expect(existsSync(join(root, 'usr/share/other'))).toBe(false);
  expect(existsSync(at('hook'))).toBe(false);

  requests = [];
  vi.stubEnv('PATH', at('nowhere'));
  expect(await debianFiles('arm64', ['app'])).toBe(root);
  expect(requests).toEqual([]);
});

test("the mirror is Debian's among the host's sources, and otherwise the error names the setting", async () => {
  vi.stubEnv('IOMMULAB_MIRROR', '');
  const foreign = `deb ${mirror}/ubuntu noble main\ndeb ${mirror}/ubuntu noble-updates main\ndeb ${mirror}/vendor stable main\n`;
  writeFileSync(at('etc/sources.list'), foreign);
  await expect(debianFiles('arm64', ['app'])).rejects.toThrow(/name no Debian mirror. Set IOMMULAB_MIRROR/);
  expect(requests).toEqual([]);

  writeFileSync(at('etc/sources.list'), `${foreign}deb ${mirror} bookworm main\ndeb ${mirror} bookworm-updates main\n`);
  expect(read(await debianFiles('arm64', ['app']), 'app')).toBe('app 1');
});

test('wrong settings, wrong names and a host without apt get a message that names the cause', async () => {
  await expect(debianFiles('arm64', ['../app'])).rejects.toThrow(InputError);
  await expect(debianFiles('arm64', ['absent'])).rejects.toThrow(/Unable to locate package absent/);
  vi.stubEnv('IOMMULAB_MIRROR', `[trusted=yes] ${mirror}`);
  await expect(debianFiles('arm64', ['app'])).rejects.toThrow(/IOMMULAB_MIRROR must be the URL/);

  mkdirSync(at('bin'));
  symlinkSync(execFileSync('/bin/sh', ['-c', 'command -v flock']).toString().trim(), at('bin/flock'));
  vi.stubEnv('PATH', at('bin'));
  await expect(debianFiles('arm64', ['app'])).rejects.toThrow(/Install your distribution's apt and dpkg/);
});

test('a list signed by a stranger and a package that differs from its list are refused', async () => {
  publish('1', 'stranger');
  await expect(debianFiles('arm64', ['app'])).rejects.toThrow(/not signed/);

  publish('1');
  files.get('/pool/base_1.deb')[100] ^= 1;
  const attempt = debianFiles('arm64', ['app']);
  await expect(attempt).rejects.toThrow(MissingToolError);
  await expect(attempt).rejects.toThrow(/Hash Sum mismatch/);
  expect(entries()).toEqual([]);
});

test('a point release that replaces a listed version is followed', async () => {
  await debianFiles('arm64', ['app']);
  publish('2');
  expect(read(await debianFiles('arm64', ['other']), 'other')).toBe('other 2');
});

test('a new cache follows what the mirror calls stable, and keeps to that release', async () => {
  publish('1', 'key', 'later', ['stable', 'later', 'later-backports']);
  expect(await debianFiles('arm64', ['app'])).toBe(at('cache/later/files-arm64-app'));
  expect(await debianFiles('arm64', ['newer'], 'backports')).toBe(at('cache/later-backports/files-arm64-newer'));
  // The next release comes, and this one's backports go.
  publish('2', 'key', 'latest', ['stable', 'latest', 'later']);
  expect(await debianFiles('arm64', ['other'])).toBe(at('cache/later/files-arm64-other'));
  vi.stubEnv('IOMMULAB_RELEASE', 'latest');
  expect(read(await debianFiles('arm64', ['app']), 'app')).toBe('app 2');
});

test('a cache that records no release stays with trixie', async () => {
  mkdirSync(at('cache/trixie/files-arm64-app'), { recursive: true });
  publish('1', 'key', 'later', ['stable', 'later']);
  expect(await debianFiles('arm64', ['app'])).toBe(at('cache/trixie/files-arm64-app'));
  expect(requests).toEqual([]);
});

test('runs at once download a package once, and all get it', async () => {
  const runs = [startRun(), startRun()];
  const roots = await Promise.all([debianFiles('arm64', ['app']), debianFiles('arm64', ['app'])]);
  for (const run of runs) expect(await run.ended).toMatchObject({ status: 0, output: `${roots[0]}\n` });
  expect(read(roots[1], 'app')).toBe('app 1');
  expect(requests.filter((url) => url.endsWith('.deb')).sort()).toEqual(['/pool/app_1.deb', '/pool/base_1.deb']);
});

test.each([
  ['SIGINT', []],
  ['SIGKILL', ['files-arm64-app.partial']],
])('%s in mid-download stops apt, and the next run repairs the cache', async (signal, left) => {
  stalling = true;
  const run = startRun();
  await vi.waitUntil(() => stalled, PATIENT);
  const hungUp = once(stalled, 'close');
  run.child.kill(signal);
  expect(await run.ended).toMatchObject({ signal });
  await hungUp;
  expect(entries()).toEqual(left);

  stalling = false;
  expect(read(await debianFiles('arm64', ['app']), 'app')).toBe('app 1');
  expect(entries()).toEqual(['files-arm64-app']);
});
