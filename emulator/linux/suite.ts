/** Runs guest tests in a guest. */
import { readFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { messageOf, MissingToolError } from '../../devices/core/errors.js';
import type { MachineFacts } from '../machine/facts.js';
import { unixScript } from '../util/text-file.js';
import type { Cpio } from './image/cpio.js';
import type { Guest } from './guest/guest.js';
import type { Conclusion, Installed, Prepared } from './guest/prepared.js';
import type { GuestTest } from './image/guest-test.js';
import { unmetNeed } from './image/needs.js';
import type { GuestKernel } from './kernel/choose.js';
import { attempt, failureOf, isBuiltIn, type Outcome, outcomeOf, Output, quote } from './guest/jobs.js';
import { moduleName } from './kernel/modules.js';
import { addDebianProgram, compileProgram } from './image/programs.js';
import { installSelftests, withSelftestsLast } from './selftests/selftests.js';
import type { Arch } from './tools/index.js';

const SKIP_STATUS = 77;

export interface SuiteContext {
  readonly arch: Arch;
  readonly archive: Cpio;
  readonly kernel: GuestKernel;
  readonly machine: MachineFacts;
}

function requiredModules(test: GuestTest): string[] {
  return test.modules.filter((name) => !name.endsWith('?')).map(moduleName);
}

function lacksModule(name: string): Outcome {
  return { status: 'skipped', message: `the kernel has no ${name}, as a module or built in` };
}

async function install(test: GuestTest, folder: string, { arch, archive, kernel }: SuiteContext): Promise<string> {
  for (const program of test.programs) {
    const [packageName, name] = program.split(':');
    if (program.includes(':')) await addDebianProgram(archive, arch, packageName, name);
    else {
      const contents = await compileProgram(arch, resolve(dirname(test.file), program), kernel.uapi);
      archive.file(`/usr/local/bin/${basename(program, '.c')}`, contents, 0o755);
    }
  }
  const isShell = test.file.endsWith('.sh');
  const path = join(folder, basename(test.file, '.c'));
  archive.file(
    path,
    isShell ? unixScript(readFileSync(test.file)) : await compileProgram(arch, test.file, kernel.uapi),
    0o755,
  );
  const argument = test.argument === undefined ? '' : quote(test.argument);
  return isShell ? `set -eu -- ${argument}; . lab.sh; . ${quote(path)}` : `exec ${quote(path)} ${argument}`;
}

async function prepare(test: GuestTest, folder: string, context: SuiteContext): Promise<Prepared> {
  const { kernel, machine } = context;
  const unmet = unmetNeed(test, machine);
  if (unmet) return { test, outcome: { status: 'skipped', message: unmet } };
  const missing = requiredModules(test).find((name) => kernel.modules.has(name) === false);
  if (missing) return { test, outcome: lacksModule(missing) };
  try {
    const modules = test.modules.map((name) => moduleName(name.replace(/\?$/, '')));
    if (test.guestModule) {
      const built = await kernel.guestModule();
      if ('obstacle' in built) return { test, outcome: { status: 'skipped', message: built.obstacle } };
      modules.push(built.name);
    }
    const command = await install(test, folder, context);
    const installed = { test, command, modules: modules.filter((name) => kernel.modules.isFile(name)) };
    return test.wanted ? await installSelftests(installed, context) : installed;
  } catch (error) {
    if (error instanceof MissingToolError) throw error;
    return { test, outcome: { status: 'failed', message: messageOf(error) } };
  }
}

/** Compiles tests and puts them into the initramfs. */
export async function prepareTests(tests: readonly GuestTest[], context: SuiteContext): Promise<Prepared[]> {
  const files = [...new Set(tests.map(({ file }) => file))];
  const prepared: Prepared[] = [];
  for (const test of withSelftestsLast(tests)) {
    prepared.push(await prepare(test, `/tests/${files.indexOf(test.file)}`, context));
  }
  return prepared;
}

async function execute(guest: Guest, { test, command, modules }: Installed, output: Output): Promise<Outcome> {
  guest.log.allow(...test.allow);
  const loading =
    modules.length > 0 ? await attempt(guest, `modprobe -a ${modules.join(' ')}`, test.timeoutS) : undefined;
  const status = loading ? 1 : await guest.run({ command, onOutput: output.add }, test.timeoutS);
  const lastLine = output.text.split('\n').at(-1);
  const problems = [loading];
  if (status === undefined) problems.push(`it did not end within ${guest.allowance(test.timeoutS)} s`);
  else if (status !== 0 && status !== SKIP_STATUS && !loading) {
    problems.push(status === 1 && lastLine ? lastLine : `it ended with status ${status}`);
  }
  for (const deferred of guest.takeDeferred()) {
    const problem = await attempt(guest, `set -eu; . lab.sh; ${deferred}`, test.timeoutS);
    if (problem) problems.push(`in cleaning up: ${problem}`);
  }
  const outcome = outcomeOf(...problems);
  return outcome.status === 'passed' && status === SKIP_STATUS ? { status: 'skipped', message: lastLine } : outcome;
}

/** The kernel's log is left for the caller to judge. */
export async function runTest(guest: Guest, kernel: GuestKernel, prepared: Prepared): Promise<Conclusion> {
  if ('outcome' in prepared) return prepared.outcome;
  if (guest.hasEnded) return { status: 'skipped', message: 'the guest had ended' };
  for (const name of requiredModules(prepared.test)) {
    if (kernel.modules.has(name) === undefined && !(await isBuiltIn(guest, name))) return lacksModule(name);
  }
  const output = new Output();
  const outcome = await execute(guest, prepared, output).catch(failureOf);
  const whole = { ...outcome, output: output.text || undefined };
  return prepared.conclude && !guest.hasEnded ? prepared.conclude(whole, guest) : whole;
}
