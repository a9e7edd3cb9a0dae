/** One run of `iommulab linux` on one machine: set-up, a boot, and then the tests, a script or a shell. */
import { basename } from 'node:path';
import { InputError } from '../../devices/core/errors.js';
import type { Machine } from '../machine/machine.js';
import { unixScript } from '../util/text-file.js';
import { Cpio } from './image/cpio.js';
import { isElf } from './kernel/elf.js';
import { Guest, GuestEnded, type Peer } from './guest/guest.js';
import type { GuestTest } from './image/guest-test.js';
import { addModules, addSystem, addUserFiles } from './image/initramfs.js';
import { attempt, failureOf, isBuiltIn, type Outcome, outcomeOf, Output, quote } from './guest/jobs.js';
import type { GuestKernel } from './kernel/choose.js';
import type { Load } from './kernel/load.js';
import { moduleName } from './kernel/modules.js';
import { interact } from './guest/shell.js';
import { type Prepared, prepareTests, runTest } from './suite.js';
import { findQemu } from './tools/index.js';

export const BOOT_TEST = 'Linux boots with a clean log';
const MAX_SCRIPT_OUTPUT = 1 << 20;

/** Linux defers a flush for 10 ms, or for 1 s where flushes are costly, and a busy host delays its timers. */
const SETTLING_S = [0.03, 0.3, 1.2, 3];

/** An oops becomes a panic, and a panic ends QEMU. The rest saves time, and keeps addresses the same on each boot. */
const KERNEL_ARGUMENTS = 'rdinit=/init oops=panic panic=-1 nokaslr mitigations=off cryptomgr.notests';

interface Script {
  readonly kind: 'script';
  readonly path: string;
  readonly contents: Buffer;
  onOutput(bytes: Buffer, stream: 'stdout' | 'stderr'): void;
}

export type Work =
  { readonly kind: 'tests'; readonly tests: readonly GuestTest[] } | Script | { readonly kind: 'shell' };

export interface GuestMonitor {
  /** Those that it may want to load, if the kernel has them. */
  readonly modules: readonly string[];
  /** Called before the boot. The function that it returns is called before the guest's RAM goes. */
  watch(machine: Machine, guest: Guest): () => void;
}

export interface RunOptions {
  readonly kernel: GuestKernel;
  readonly work: Work;
  readonly load: readonly Load[];
  readonly add: readonly string[];
  /** Kernel arguments, after those of the machine. */
  readonly append: readonly string[];
  readonly cpus: number;
  readonly el2?: boolean;
  readonly timeoutS: number;
  readonly peer?: Peer;
  readonly monitor?: GuestMonitor;
  /** Asked before each test. */
  shouldStop?(): boolean;
  onConsole(text: string): void;
  onWarning(text: string): void;
  onResult(result: Outcome & { readonly name: string; readonly seconds: number }): void;
}

/** The kernel takes `-` and `_` in a module's name alike, but busybox's modprobe finds parameters only under `_`. */
function kernelArguments(machine: Machine, { load, append }: RunOptions): string[] {
  const parameters = load.flatMap(({ name, parameters }) => parameters.map((each) => `${name}.${each}`));
  return [KERNEL_ARGUMENTS, machine.description.linux.append, ...parameters, ...append]
    .filter(Boolean)
    .map((text) => text.replace(/(?<=^|\s)[\w-]+(?=\.\w)/g, moduleName));
}

class Run {
  private readonly archive = new Cpio();
  private readonly guest: Guest;
  private readonly bootModules: string[];

  constructor(
    private readonly machine: Machine,
    private readonly options: RunOptions,
  ) {
    this.guest = new Guest(machine, options.peer);
    this.bootModules = [...machine.description.linux.modules.map(moduleName), ...options.load.map(({ name }) => name)];
  }

  async execute(): Promise<void> {
    const { machine, options, archive, guest } = this;
    const { kernel, work, monitor } = options;
    const arch = machine.platform.cpu;
    addUserFiles(archive, options.add);
    const qemu = await findQemu(arch);
    await addSystem(archive, arch);
    const tests = work.kind === 'tests' ? work.tests : [];
    const prepared = await prepareTests(tests, { arch, archive, kernel, machine: machine.describe() });
    const testModules = prepared.flatMap((each) => ('modules' in each ? each.modules : []));
    await addModules(archive, kernel.modules, [...this.bootModules, ...testModules, ...(monitor?.modules ?? [])]);
    if (work.kind === 'script') archive.file(scriptPath(work), unixScript(work.contents), 0o755);
    const unwatch = monitor?.watch(machine, guest);
    try {
      await guest.boot({
        ...options,
        qemu,
        archive,
        kernel: kernel.image,
        kernelArguments: kernelArguments(machine, options),
      });
      if (work.kind === 'shell') await this.record('shell', () => this.runShell());
      else if (work.kind === 'script') await this.record(basename(work.path), () => this.runScript(work));
      else await this.runTests(prepared);
    } finally {
      unwatch?.();
      guest.close();
    }
  }

  private async record(name: string, run: () => Promise<Outcome>): Promise<void> {
    const { stopwatch, accesses } = this.guest;
    const start = stopwatch.now;
    let outcome = await run().catch(failureOf);
    if (!this.guest.hasEnded) outcome = await this.checkpoint().then(() => outcome, failureOf);
    const explanation = (outcome.status === 'failed' && accesses.text()) || undefined;
    accesses.clear();
    this.options.onResult({ name, ...outcome, explanation, seconds: Math.round(stopwatch.now - start) / 1e3 });
  }

  /** Once a job has ended, whatever is still stale after the kernel has had time to flush it is wrong. */
  private async checkpoint(): Promise<void> {
    for (const seconds of SETTLING_S) {
      if (!this.machine.sanitizer.wouldFind()) return;
      await attempt(this.guest, `sleep ${seconds}`);
    }
    this.machine.checkpoint();
  }

  /** Waits for init and loads the modules. Returns what went wrong, if anything. */
  private async setUp(): Promise<string | undefined> {
    const { modules } = this.options.kernel;
    const files = this.bootModules.filter((name) => modules.isFile(name)).map(quote);
    const loading = files.length > 0 ? ` && modprobe -a ${files.join(' ')}` : '';
    const problem = await attempt(this.guest, `/bin/busybox --install -s${loading}`);
    for (const { name } of this.options.load) {
      if (modules.has(name) === undefined && !(await isBuiltIn(this.guest, name))) {
        throw new InputError(`--load: the kernel has no ${name}, built in or in a folder given with --modules.`);
      }
    }
    return problem && [problem, this.guest.log.lastLines].filter(Boolean).join('\n');
  }

  /** A user's own commands run even on a kernel that complained as it booted. */
  private async setUpForUser(): Promise<string | undefined> {
    const problem = await this.setUp();
    const complaints = this.guest.log.takeProblems('drivers');
    if (complaints && !problem) this.options.onWarning(complaints);
    return problem;
  }

  private async runTests(tests: readonly Prepared[]): Promise<void> {
    await this.record(BOOT_TEST, async () => outcomeOf(await this.setUp(), this.guest.log.takeProblems('drivers')));
    for (const each of tests) {
      if (this.options.shouldStop?.()) return;
      await this.record(each.test.name, () => runTest(this.guest, this.options.kernel, each));
    }
  }

  private async runScript(script: Script): Promise<Outcome> {
    const problem = await this.setUpForUser();
    if (problem) return outcomeOf(problem);
    const output = new Output(MAX_SCRIPT_OUTPUT);
    const onOutput: Script['onOutput'] = (bytes, stream) => {
      output.add(bytes);
      script.onOutput(bytes, stream);
    };
    const command = `exec ${isElf(script.contents) ? '' : 'sh '}${quote(scriptPath(script))}`;
    const outcome = await this.guest.run({ command, onOutput }).then((status) => {
      const ending = status === 0 ? undefined : `the script ended with status ${status}`;
      return outcomeOf(ending, this.guest.log.takeProblems('splats'));
    }, failureOf);
    return { ...outcome, output: output.text };
  }

  private async runShell(): Promise<Outcome> {
    const problem = await this.setUpForUser();
    if (problem) this.options.onWarning(problem);
    await interact(this.guest).catch((error: unknown) => {
      if (!(error instanceof GuestEnded && error.orderly)) throw error;
    });
    return { status: 'passed' };
  }
}

function scriptPath({ path }: Script): string {
  return `/script/${basename(path)}`;
}

export async function runOnMachine(machine: Machine, options: RunOptions): Promise<void> {
  await new Run(machine, options).execute();
}
