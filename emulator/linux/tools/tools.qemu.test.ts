import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { temporaryFolder } from '../../util/cleanup.js';
import { cachePath } from '../../util/paths.js';
import { hostArch } from './arch.js';
import { compileGuestProgram, findQemu } from './index.js';

const home = temporaryFolder();
afterAll(home.remove);
afterEach(() => vi.unstubAllEnvs());

function write(name, text) {
  const path = join(home.path, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text, { mode: 0o755 });
  return path;
}

describe('findQemu', () => {
  const fakeQemu = (name, version, device = 'vfio-user-pci') =>
    write(name, `#!/bin/sh\necho 'QEMU emulator version ${version}'; echo 'name "${device}", bus PCI'\n`);

  test('IOMMULAB_QEMU is a folder, a program, or a program beside the right one', async () => {
    const [arm, x86] = ['aarch64', 'x86_64'].map((arch) => fakeQemu(`new/qemu-system-${arch}`, '10.1.1'));
    for (const setting of [dirname(arm), arm, x86]) {
      vi.stubEnv('IOMMULAB_QEMU', setting);
      expect((await findQemu('arm64')).command).toBe(arm);
    }
  });

  test('an unfit IOMMULAB_QEMU is an error that says why', async () => {
    for (const [setting, reason] of [
      [fakeQemu('early', '10.1.0'), /is version 10.1.0/],
      [fakeQemu('lean', '11.0.0', 'edu'), /has no vfio-user-pci/],
      [join(home.path, 'absent'), /is not a program/],
    ]) {
      vi.stubEnv('IOMMULAB_QEMU', setting);
      await expect(findQemu('arm64')).rejects.toThrow(reason);
    }
  });

  test("a fit QEMU on PATH is used, and Debian's in place of an old one", async () => {
    const fit = fakeQemu('path/qemu-system-x86_64', '10.2.0');
    fakeQemu('path/qemu-system-aarch64', '7.2.22');
    vi.stubEnv('IOMMULAB_QEMU', '');
    vi.stubEnv('PATH', `${dirname(fit)}:${process.env.PATH}`);
    expect((await findQemu('amd64')).command).toBe(fit);

    const { command, args, env } = await findQemu('arm64');
    expect(command).toContain(cachePath());
    const devices = execFileSync(command, [...args, '-M', 'none', '-device', 'help'], { env });
    expect(devices.toString()).toContain('"vfio-user-pci"');
  });
});

describe('compileGuestProgram', () => {
  test('a program has current UAPI headers, and is compiled anew when a header that it reaches changes', async () => {
    const source = write(
      'program/main.c',
      '#include <stdio.h>\n#include <linux/iommufd.h>\n#include "outer.h"\n' +
        'int main(void) { printf("%x %d", (unsigned)IOMMU_FAULT_QUEUE_ALLOC, VALUE); }\n',
    );
    const includeDirs = [dirname(write('include/outer.h', '#include "inner.h"\n'))];
    for (const value of [1, 2]) {
      write('include/inner.h', `#define VALUE ${value}\n`);
      const program = await compileGuestProgram(hostArch(), [source], { includeDirs });
      expect(execFileSync(program).toString()).toBe(`3b8e ${value}`);
    }
  });

  test("a mistake is reported in the compiler's words", async () => {
    const source = write('wrong.c', 'int main(void) { return nothing; }\n');
    await expect(compileGuestProgram(hostArch(), [source])).rejects.toThrow(/wrong\.c:1:\d+: error/);
  });
});
