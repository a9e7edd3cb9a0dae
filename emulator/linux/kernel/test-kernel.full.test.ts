/** Each test kernel on a plain QEMU, with none of our hardware. */
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { buildGuestModule } from './guest-module.js';
import { compileGuestProgram, findQemu } from '../tools/index.js';
import { KernelBuildError } from './kbuild.js';
import { testKernel } from './test-kernel.js';

const home = temporaryFolder();
afterAll(home.remove);

const INIT = `
#include <fcntl.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/syscall.h>
#include <unistd.h>
int main(void) {
  mount("dev", "/dev", "devtmpfs", 0, 0);
  long loaded = syscall(SYS_finit_module, open("/probe.ko", O_RDONLY), "", 0);
  printf("page %d cpus %ld iommufd %d module %ld\\n", getpagesize(), sysconf(_SC_NPROCESSORS_ONLN),
         open("/dev/iommu", O_RDWR) >= 0, loaded);
  fflush(stdout);
  usleep(200000);
  reboot(RB_POWER_OFF);
}`;
const MODULE = `
#include <linux/module.h>
static int __init probe(void) { WARN(1, "module sees pages of %lu", PAGE_SIZE); return 0; }
module_init(probe);
MODULE_DESCRIPTION("Shows that a module loads and that a warning prints");
MODULE_LICENSE("GPL");`;

const BOARDS = {
  arm64: { args: ['-M', 'virt,gic-version=2', '-cpu', 'max,pauth=off,sve=off,sme=off'], console: 'ttyAMA0' },
  amd64: { args: ['-M', 'pc', '-cpu', 'max'], console: 'ttyS0' },
};

test.each([
  ['arm64', 'arm64', 4096],
  ['amd64', 'amd64', 4096],
  ['arm64-16k', 'arm64', 16384],
  ['arm64-64k', 'arm64', 65536],
])('the %s test kernel boots, loads a module and powers off', async (name, arch, pageSize) => {
  const kernel = await testKernel(name);
  const at = (file) => join(home.path, name, file);
  mkdirSync(at('module'), { recursive: true });
  writeFileSync(at('init.c'), INIT);
  writeFileSync(at('module/probe.c'), MODULE);
  writeFileSync(at('module/Kbuild'), 'obj-m := probe.o\n');
  // A build tree may be named by a symbolic link.
  symlinkSync(kernel.buildTree, at('tree'));
  const module = await buildGuestModule(arch, at('module'), name === 'arm64-16k' ? at('tree') : kernel);
  const init = await compileGuestProgram(arch, [at('init.c')]);
  writeFileSync(at('list'), `file /init ${init} 755 0 0\nfile /probe.ko ${module} 644 0 0\n`);
  const pack = join(kernel.buildTree, 'usr/gen_init_cpio');
  writeFileSync(at('initrd'), execFileSync(pack, [at('list')], { maxBuffer: Infinity }));

  const qemu = await findQemu(arch);
  const machine = [...BOARDS[arch].args, '-smp', '2', '-m', '512', '-nic', 'none', '-nographic', '-no-reboot'];
  const append = `console=${BOARDS[arch].console} panic=-1 no_timer_check`;
  const { status, stdout } = spawnSync(
    qemu.command,
    [...qemu.args, ...machine, '-kernel', kernel.image, '-initrd', at('initrd'), '-append', append],
    { env: { ...process.env, ...qemu.env }, encoding: 'utf8', timeout: 300_000 },
  );
  expect(stdout).toContain(`Linux version ${kernel.version} `);
  expect(stdout).toContain(`module sees pages of ${pageSize}`);
  expect(stdout.match(/WARNING: CPU/g)).toHaveLength(1);
  expect(stdout).toContain(`page ${pageSize} cpus 2 iommufd 1 module 0`);
  expect(stdout).toContain('reboot: Power down');
  expect(status).toBe(0);
});

test("a user's tree is built with its changes, and a mistake in it is shown in the compiler's words", async () => {
  const source = join(home.path, 'my linux');
  execFileSync('cp', ['-a', (await testKernel('amd64')).source, source]);
  mkdirSync(join(source, 'include/config'));
  const file = join(source, 'drivers/iommu/iommu.c');
  const original = readFileSync(file, 'utf8');
  const build = (text) => {
    writeFileSync(file, text);
    utimesSync(file, 0, 0);
    return testKernel('amd64', { source });
  };

  const kernel = await build(original.replace('Default domain type', 'Changed domain type'));
  onTestFinished(() => rmSync(dirname(dirname(dirname(kernel.image))), { recursive: true }));
  expect(readFileSync(kernel.vmlinux).includes('Changed domain type')).toBe(true);
  const broken = build(`${original}int mistake = nothing;\n`);
  await expect(broken).rejects.toThrow(KernelBuildError);
  await expect(broken).rejects.toThrow(/drivers\/iommu\/iommu\.c:\d+:\d+: error: .nothing. undeclared/);
});

test('an option of --kconfig that Kconfig drops stops the build', async () => {
  await testKernel('arm64');
  await expect(testKernel('arm64', { kconfig: ['CONFIG_INTEL_IOMMU=y'] })).rejects.toThrow(
    /CONFIG_INTEL_IOMMU is n, not y; it depends on .*X86/,
  );
});
