/** What must work in a folder where a user who is not root has installed the package. */
import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { busybox, findQemu } from '../../emulator/linux/tools/index.js';
import { suiteName } from '../../emulator/linux/tools/release.js';
import { debianKernel } from '../../emulator/linux/kernel/debian-kernel.js';
import { cachePath, packagePath } from '../../emulator/util/paths.js';
import { ended, succeeded } from '../processes.js';
import { install, type Source } from './installation.js';
import { asSelf, User } from './user.js';

const PROGRAM = `import { createMachine, Host, type TraceEvent } from 'iommulab';

const machine = createMachine('vtd', { devices: ['dma-engine'], caches: 'hoard' });
const moved: TraceEvent<'dma'>[] = [];
machine.trace.dma.events.subscribe((event) => moved.push(event));
const host = new Host(machine);
const device = host.testDevice();
const page = host.attachNewDomain(device).map({ size: 4096 });
await device.fill(page.iova, 7, 64);
console.log(page.bytes[63], moved[0].length);

// @ts-expect-error It would compile if the types were missing.
export const wrong = () => createMachine('vtd', { caches: 'huge' });
`;

/** So that the suite downloads QEMU and the kernel once. */
async function shareDownloads(user: User): Promise<void> {
  await Promise.all([findQemu('arm64'), debianKernel('arm64'), busybox('arm64')]);
  const from = cachePath(await suiteName());
  const entries = readdirSync(from).filter(
    (name) => /arm64|aarch64|qemu|libc-dev/.test(name) && !name.endsWith('.partial'),
  );
  const to = join(user.home, '.cache/iommulab', await suiteName());
  await succeeded(user.start(user.home, 'mkdir', '-p', to));
  const linked = await ended(asSelf(from, 'cp', '-al', ...entries, to));
  if (linked.status !== 0) await succeeded(asSelf(from, 'cp', '-a', ...entries, to));
}

/** @param linux With `all`, the user downloads everything anew and runs every guest test. */
export function testInstallation(source: Source, linux: 'one test' | 'all'): void {
  let user: User;
  let project: string;
  const npx = (...args: string[]): ChildProcessWithoutNullStreams => user.start(project, 'npx', 'iommulab', ...args);
  const ASSIGN = ['run', 'smmuv3', '--device', 'edu,id=edu', '--assign', 'edu=edu.sock'];

  beforeAll(async () => {
    user = new User();
    project = await install(user, source);
    for (const name of ['unmap.ts', 'edu-driver.ts']) cpSync(packagePath('docs/examples', name), join(project, name));
    expect(await succeeded(user.start(project, 'node', '-p', 'process.getuid()'))).not.toBe('0\n');
  });

  test("without a C compiler, the bundled scenarios and a user's own run, and leave a trace", async () => {
    expect(await succeeded(npx('test'))).toMatch(/^\d\d+ passed, 0 failed, 0 skipped$/m);
    expect(await succeeded(npx('test', 'unmap.ts', '--trace', 'run.trace'))).toContain('1 passed');
    expect(await succeeded(npx('trace', 'run.trace', '--kind', 'fault'))).toContain('F_TRANSLATION');
    for (const file of ['machine.schema.json', 'dist/page/index.html'])
      expect(existsSync(join(project, 'node_modules/iommulab', file)), file).toBe(true);
  });

  test('without a C compiler, --assign says what to install', async () => {
    expect(await ended(npx(...ASSIGN))).toMatchObject({
      status: 3,
      stderr: expect.stringContaining('Install a compiler'),
    });
  });

  test('a strict TypeScript project has the types of the API, and runs', async () => {
    writeFileSync(join(project, 'main.mts'), PROGRAM);
    const options = ['--strict', '--module', 'nodenext', '--target', 'es2022', '--lib', 'es2022', 'main.mts'];
    await succeeded(asSelf(project, process.execPath, packagePath('node_modules/typescript/bin/tsc'), ...options));
    expect(await succeeded(user.start(project, 'node', 'main.mjs'))).toBe('7 64\n');
  });

  test('run --assign serves a driver', async () => {
    user.hasCompiler = true;
    const server = user.start(project, 'node_modules/.bin/iommulab', ...ASSIGN);
    const result = ended(server);
    expect(String(await Promise.race([once(server.stdout, 'data'), result.then(JSON.stringify)]))).toBe('ready\n');
    cpSync(join(project, 'edu-driver.ts'), join(project, 'edu-driver.mts'));
    expect(await succeeded(user.start(project, 'npx', 'tsx', 'edu-driver.mts', 'edu.sock'))).toBe('through an IOMMU\n');
    server.kill();
    expect((await result).status).toBe(0);
  });

  test('linux smmuv3 passes', async () => {
    user.hasCompiler = true;
    if (linux !== 'all') await shareDownloads(user);
    const selection = linux === 'all' ? [] : ['--test', 'edu-vfio'];
    expect(await succeeded(npx('linux', 'smmuv3', ...selection))).toMatch(/^[1-9]\d* passed, 0 failed/m);
  });
}
