import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import type { Finding } from '../../../iommu/common/sanitizer.js';
import { runLinux } from '../../linux/testing/command.js';
import { ARCHES, hostArch } from '../../linux/tools/arch.js';
import { hostPrograms } from '../../linux/tools/debian.js';
import { run as runProgram } from '../../linux/tools/run.js';
import { temporaryFolder } from '../../util/cleanup.js';

/** Debian's, with its own perl. It needs no compiler, although the package asks for one. */
async function genhtml(args: string[]): Promise<string> {
  const root = await hostPrograms({ packages: ['lcov'], wanted: (name) => !/^(gcc|cpp|binutils)/.test(name) });
  const own = `lib/${ARCHES[hostArch()].triplet}`;
  const versioned = [`${own}/perl`, `${own}/perl5`, 'share/perl'].flatMap((folder) =>
    readdirSync(join(root, 'usr', folder)).map((version) => join(folder, version)),
  );
  const libraries = ['lib/lcov', `${own}/perl-base`, 'share/perl5', ...versioned];
  const perl = [...libraries.map((folder) => `-I${join(root, 'usr', folder)}`), join(root, 'usr/bin/genhtml')];
  return runProgram(join(root, 'usr/bin/perl'), [...perl, ...args]);
}

test("Linux's fault in caching mode names a line of its driver, and genhtml reads the coverage", async () => {
  const folder = temporaryFolder();
  onTestFinished(() => folder.remove());
  const file = join(folder.path, 'lcov.info');
  const run = await runLinux([
    ...['vtd', '--test-kernel', 'amd64', '--set', 'vtd0.cachingMode=true'],
    ...['--test', 'its own domain, on PCI', '--coverage', file],
  ]);
  expect([run.status, run.findings], run.stderr).toEqual([0, []]);
  const { stack, message } = run.known[0] as Finding;
  const frame = stack!.find(({ file }) => file?.startsWith('drivers/iommu/intel/'))!;
  expect(message).toContain(`${frame.function} (${frame.file}:${frame.line})`);

  const records = readFileSync(file, 'utf8').split('end_of_record\n');
  const recordOf = (path: string) => records.find((record) => record.includes(`/${path}\n`));
  expect(recordOf(frame.file!)).toContain(`\nDA:${frame.line},1\n`);
  expect(recordOf('drivers/iommu/intel/iommu.c')).toContain('\nFNDA:1,intel_iommu_init\n');
  expect(recordOf('drivers/iommu/intel/iommu.c')).toContain('\nFNDA:0,intel_iommu_shutdown\n');
  expect(recordOf('drivers/vfio/vfio_main.c')).toMatch(/\nDA:\d+,0\n/);
  const share = run.coverage!.find(({ file }) => file === 'drivers/iommu/intel/iommu.c')!;
  expect(recordOf(share.file)).toContain(`\nLF:${share.lines}\nLH:${share.ran}\n`);

  const output = await genhtml([file, '--output-directory', join(folder.path, 'html')]);
  expect(output).toMatch(/lines\.+: \d+\.\d%/);
  expect(existsSync(join(folder.path, 'html/index.html'))).toBe(true);
});
