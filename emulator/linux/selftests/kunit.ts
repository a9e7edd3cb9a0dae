/**
 * Runs the KUnit tests of drivers/iommu. KUnit chooses its cases when a module of tests is loaded, so we load the module
 * once with a filter that skips them all, which lists them, and then once for each case.
 */
import type { Guest } from '../guest/guest.js';
import { type Outcome, outcomeOf, quote } from '../guest/jobs.js';
import type { Conclusion, Installed, Prepared } from '../guest/prepared.js';
import type { Cpio } from '../image/cpio.js';
import type { GuestTest } from '../image/guest-test.js';
import type { Modules } from '../kernel/modules.js';
import { type KtapResult, parseKtap } from './ktap.js';
import { capture, consistsOf, outcomeOfCase, partOf } from './parts.js';

const SKIP_ALL = 'filter=module=none filter_action=skip';
/** These look up tens of millions of addresses. */
const SLOW = /\/amdv1\w*_iommu_test\/test_map_table_to_oa$|_iommu_test\/test_random_map$/;
const SLOW_TIMEOUT_S = 7200;

function firstFailedCheck(lines: readonly string[]): string | undefined {
  const line = lines.find((each) => /(EXPECTATION|ASSERTION) FAILED|timed out|try faulted|failed to/.test(each));
  return line?.replace(/^\s*#\s*/, '');
}

function loadCommand(module: string, parameters: string): string {
  return `set -eu; . selftests.sh; run_kunit ${quote(module)} ${parameters}`;
}

/** A case with parameters is one result, and its output names those that failed. */
function concludeCase(outcome: Outcome): Outcome {
  if (outcome.status !== 'passed') return outcome;
  const suite = parseKtap(outcome.output ?? '').at(-1);
  // A suite whose own set-up fails has no parts.
  if (suite) return outcomeOfCase(suite.parts.at(0) ?? suite, firstFailedCheck);
  return { ...outcome, ...outcomeOf('it left no result') };
}

function casesOf(whole: GuestTest, module: string, suite: KtapResult): Prepared[] {
  return suite.parts.flatMap(({ name }): Prepared[] => {
    const test = partOf(whole, `${suite.name}/${name}`);
    if (!test) return [];
    const isSlow = SLOW.test(test.name);
    if (isSlow && !whole.wanted?.includes(test.name)) {
      const message = 'it takes many minutes on an emulated CPU: give --test its whole name to run it';
      // Another boot would take it for named.
      return [{ test: { ...test, wanted: [] }, outcome: { status: 'skipped', message } }];
    }
    return [
      {
        test: isSlow ? { ...test, timeoutS: SLOW_TIMEOUT_S } : test,
        command: loadCommand(module, quote(`filter_glob=${suite.name}.${name}`)),
        modules: [],
        conclude: (outcome) => Promise.resolve(concludeCase(outcome)),
      },
    ];
  });
}

async function listCases(guest: Guest, whole: GuestTest, modules: readonly string[]): Promise<Conclusion> {
  const cases: Prepared[] = [];
  for (const module of modules) {
    const { status, text } = await capture(guest, loadCommand(module, SKIP_ALL), whole.timeoutS);
    if (status !== 0) return { ...outcomeOf(`the cases of ${module} cannot be listed`), output: text };
    cases.push(...parseKtap(text).flatMap((suite) => casesOf(whole, module, suite)));
  }
  return consistsOf(whole, cases);
}

export async function installKunit(setUp: Installed, modules: Modules, archive: Cpio): Promise<Prepared> {
  const candidates = await modules.withDependencies(modules.namesBelow('drivers/iommu/'));
  const tests = candidates.filter(({ dependencies }) => dependencies.includes('kunit')).map(({ name }) => name);
  if (!modules.isFile('kunit') || tests.length === 0) {
    const message = 'the kernel has no KUnit tests of an IOMMU as modules, with CONFIG_KUNIT=m';
    return { test: setUp.test, outcome: { status: 'skipped', message } };
  }
  // Like any guest test's modules, these are loaded before its script. That must not run them.
  archive.file('/etc/modprobe.d/kunit.conf', 'options kunit enable=0\n');
  return {
    ...setUp,
    modules: [...setUp.modules, ...tests],
    conclude: async (outcome, guest) => (outcome.status === 'passed' ? listCases(guest, setUp.test, tests) : outcome),
  };
}
