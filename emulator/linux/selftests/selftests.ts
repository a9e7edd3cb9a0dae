/**
 * The kernel's own tests, which docs/selftests.md describes. Each collection of them is a guest test in
 * guest-tests/linux/selftests/, whose script sets the guest up. Its parts are found in the guest, when its turn comes.
 */
import { basename, join } from 'node:path';
import { isFolder } from '../../util/files.js';
import type { Installed, Prepared } from '../guest/prepared.js';
import type { Cpio } from '../image/cpio.js';
import type { GuestTest } from '../image/guest-test.js';
import { SELFTESTS } from '../image/selftest-names.js';
import type { GuestKernel } from '../kernel/choose.js';
import type { Arch } from '../tools/index.js';
import { buildSelftests, SELFTESTS_IN_TREE } from './build.js';
import { installKselftests } from './kselftest.js';
import { installKunit } from './kunit.js';

interface Context {
  readonly arch: Arch;
  readonly archive: Cpio;
  readonly kernel: GuestKernel;
}

function collectionOf({ file }: GuestTest): string {
  return basename(file, '.sh');
}

/** The order of a boot: other tests first, since these undo nothing, and then one test for each collection. */
export function withSelftestsLast(tests: readonly GuestTest[]): GuestTest[] {
  const collections = new Map<string, GuestTest>();
  for (const test of tests) {
    if (!test.wanted) continue;
    const wanted = [...(collections.get(test.file)?.wanted ?? []), ...test.wanted];
    collections.set(test.file, { ...test, name: `${SELFTESTS}/${collectionOf(test)}`, wanted });
  }
  return [...tests.filter((test) => !test.wanted), ...collections.values()];
}

/** Adds a collection's programs or modules to its script, which is in the initramfs already. */
export async function installSelftests(setUp: Installed, { arch, archive, kernel }: Context): Promise<Prepared> {
  const { test } = setUp;
  const collection = collectionOf(test);
  if (collection === 'kunit') return installKunit(setUp, kernel.modules, archive);
  const skipped = (message: string): Prepared => ({ test, outcome: { status: 'skipped', message } });
  const { source } = kernel;
  if (source === undefined || !isFolder(join(source, SELFTESTS_IN_TREE))) {
    return skipped("the kernel's selftests are built from its source: use --kernel-source DIR, stable or backports");
  }
  if (!isFolder(join(source, SELFTESTS_IN_TREE, collection))) {
    return skipped(
      `the kernel's source has no ${SELFTESTS_IN_TREE}/${collection}; that of --kernel-source backports has`,
    );
  }
  const programs = await buildSelftests({ arch, tree: source, uapi: kernel.uapi, collection });
  return installKselftests(setUp, programs, archive);
}
