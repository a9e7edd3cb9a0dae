import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { testKernel } from '../../emulator/linux/kernel/test-kernel.js';
import { runLinux } from '../../emulator/linux/testing/command.js';
import { BOOT_TEST, LEAK_TEST } from '../../emulator/linux/verdict/names.js';
import { temporaryFolder } from '../../emulator/util/cleanup.js';
import { changedTestKernel } from './changed-kernel.js';
import { applyEdits } from './edit.js';

const KERNEL = { source: 'backports', debug: true };
const FILE = 'drivers/iommu/iommu.c';
const LOCK = 'mutex_lock(&group->mutex);';

/** By function: the old text and the new. Each stays on its line. */
const BUGS = {
  iommu_group_show_type: [
    LOCK,
    `${LOCK} mutex_lock(&iommu_probe_device_lock); mutex_unlock(&iommu_probe_device_lock);`,
  ],
  iommu_group_show_resv_regions: ['kfree(region);', 'list_del(&region->list);'],
  iommu_domain_free: ['domain->ops->free(domain);', '{ domain->ops->free(domain); (void)READ_ONCE(domain->type); }'],
};

/** Each takes one of those paths. The first allows all that it can, which must not hide the report. */
const TESTS = {
  'reads a type': '# @allow .*\ncat "$(lab get edu0 sysfs)/iommu_group/type"',
  'reads the regions': 'for _ in 1 2 3 4; do cat /sys/kernel/iommu_groups/*/reserved_regions; done',
  'frees a domain': 'echo identity >"$(lab get edu0 sysfs)/iommu_group/type"',
};

test('a lock inversion, a leak and a use after free each fail with a report that names their line', async () => {
  const clean = await testKernel('amd64', KERNEL);
  const text = Object.entries(BUGS).reduce(
    (source, [name, [old, text]]) => applyEdits(source, name, [{ op: 'swap', old, new: text, nth: 1 }]),
    readFileSync(join(clean.source, FILE), 'utf8'),
  );
  const placeOf = (name) => `${FILE}:${text.slice(0, text.indexOf(BUGS[name][1])).split('\n').length})`;
  const image = await changedTestKernel('amd64', FILE, text, KERNEL);
  const folder = temporaryFolder().path;
  const tests = Object.entries(TESTS).flatMap(([name, body], index) => {
    writeFileSync(join(folder, `${index}.sh`), `# @test ${name}\n${body}\n`);
    return ['--test', join(folder, `${index}.sh`)];
  });

  const run = await runLinux([
    'vtd',
    '--device',
    'edu',
    '--kernel',
    image,
    '--kernel-build',
    clean.buildTree,
    ...tests,
  ]);
  expect(run.tests, run.stderr).toMatchObject([
    { name: BOOT_TEST, status: 'passed' },
    { name: 'reads a type', status: 'failed' },
    { name: 'reads the regions', status: 'passed' },
    { name: 'frees a domain', status: 'failed' },
    { name: LEAK_TEST, status: 'failed' },
  ]);
  const [, inversion, , useAfterFree, leak] = run.tests.map(({ message }) => message);
  expect(inversion).toMatch(/possible circular locking.*DEADLOCK.*stack backtrace:.*<\/TASK>$/s);
  expect(inversion).toContain(placeOf('iommu_group_show_type'));
  expect(useAfterFree).toMatch(/KASAN: slab-use-after-free in .*Freed by.*Memory state.*={20}$/s);
  expect(useAfterFree).toContain(placeOf('iommu_domain_free'));
  expect(leak).toMatch(/unreferenced object.*iommu_group_show_resv_regions\S* \(drivers\/iommu\/iommu.c:\d+\)/s);
  expect(run.notes).toEqual([expect.stringContaining('lockdep switched itself off in "reads a type"')]);
  expect(run.status).toBe(1);
});
