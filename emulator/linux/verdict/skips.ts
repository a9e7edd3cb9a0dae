/** Skipped tests: how to get them, and when they leave a run with nothing tested. */
import type { Known, TestResult } from '../../util/test-result.js';
import { BOOT_TEST, LEAK_TEST } from './names.js';

/** By the reason for the skip, which a test words itself. The first that fits is given. */
const ADVICE: readonly (readonly [RegExp, string])[] = [
  [/guest had ended/, 'Mend the failure before them, or run them apart with --test.'],
  [/--[a-z]|^it skips itself/, ''],
  [/^the machine has no [\w-]+$/, 'Add one with --device, or run the board without --device.'],
  [/^the machine has no/, 'Run the board without --device, or add what is named to your machine file.'],
  [
    /^(the|this) kernel\b/,
    'Boot a kernel that has it: --kernel-source stable or backports builds one with all that the tests use, and ' +
      '--kconfig adds options. A kernel of yours needs its modules, from --modules or --kernel-build.',
  ],
  [/^Linux /, 'Try another mode of the driver (--thorough boots each), or a newer kernel (--kernel-source backports).'],
  [/./, 'They need other hardware: --thorough boots each of the variants, and --set changes a property.'],
];

/** A reason that names an option is its own advice. */
export function adviceFor(reason: string): string | undefined {
  return ADVICE.find(([pattern]) => pattern.test(reason))?.[1] || undefined;
}

/** The failure of a run in which no test ran. The boot and the scan for leaks are no tests that a user can name. */
export function nothingTested(machine: string, results: readonly (TestResult | Known)[]): TestResult | undefined {
  const hasRun = (result: TestResult | Known): boolean =>
    !('rule' in result) &&
    result.status !== 'skipped' &&
    !('fault' in result && result.message?.startsWith('it does not compile')) &&
    result.name !== BOOT_TEST &&
    result.name !== LEAK_TEST;
  if (results.some(hasRun)) return undefined;
  const message = 'Every test that --test names was skipped, so this run has tested nothing.';
  return { machine, name: 'a test that was asked for runs', status: 'failed', message };
}
