/** One run of `iommulab linux` on one machine: set-up, a boot, and then the tests, a script or a shell. */
import { basename } from 'node:path';
import { InputError } from '../../devices/core/errors.js';
import type { Machine } from '../machine/machine.js';
import { unixScript } from '../util/text-file.js';
import type { Coverage } from './coverage/index.js';
import { Cpio } from './image/cpio.js';
import { isElf } from './kernel/elf.js';
import { type BootOptions, Guest, GuestEnded, type Peer } from './guest/guest.js';
import { checkerArguments, checkLockdep, inspectKernel, scanForLeaks, takeLogProblems } from './guest/inspect.js';
import type { GuestTest } from './image/guest-test.js';
import { addModules, addSystem, addUserFiles } from './image/initramfs.js';
import { attempt, failureOf, isBuiltIn, type Outcome, outcomeOf, Output, problemsOf, quote } from './guest/jobs.js';
import type { GuestKernel } from './kernel/choose.js';
import type { Load } from './kernel/load.js';
import { moduleName } from './kernel/modules.js';
import { interact } from './guest/shell.js';
import type { Conclusion, Prepared } from './guest/prepared.js';
import { prepareTests, runTest } from './suite.js';
import { kernelSymbols } from './symbols/index.js';
import { findQemu } from './tools/index.js';
import { Checkers } from './verdict/checkers.js';
import type { RunningKernel } from './verdict/judge.js';
import type { Strictness } from './verdict/kernel-log.js';
import { describeProblems, type Problem } from './verdict/problem.js';
import { BOOT_TEST, LEAK_TEST } from './verdict/names.js';
import type { RawResult } from './verdict/verdicts.js';

const MAX_SCRIPT_OUTPUT = 1 << 20;
/** In one test. Those after them keep the kernel's own words, and no known fault excuses them. */
const MAX_ANNOTATED_REPORTS = 200;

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

export interface RunOptions extends Pick<BootOptions, 'timeoutS' | 'gdb' | 'qemuArguments'> {
  readonly kernel: GuestKernel;
  readonly work: Work;
  readonly load: readonly Load[];
  readonly add: readonly string[];
  /** Kernel arguments, after those of the machine. */
  readonly append: readonly string[];
  readonly cpus: number;
  readonly el2?: boolean;
  readonly peer?: Peer;
  /** Gets the code that has run, after each test. */
  readonly coverage?: Coverage;
  readonly monitor?: GuestMonitor;
  /** Asked before each test. */
  shouldStop?(): boolean;
  /** Likewise: whether to leave the remaining tests to another boot. */
  needsNewBoot?(): boolean;
  /** Called once init is up. */
  onKernel?(kernel: RunningKernel): void;
  onConsole(text: string): void;
  onWarning(text: string): void;
  onResult(result: RawResult): void;
}

/** The kernel takes `-` and `_` in a module's name alike, but busybox's modprobe finds parameters only under `_`. */
function kernelArguments(machine: Machine, { kernel, load, append }: RunOptions): string[] {
  const parameters = load.flatMap(({ name, parameters }) => parameters.map((each) => `${name}.${each}`));
  const ours = [KERNEL_ARGUMENTS, checkerArguments(kernel.checkers)];
  return [...ours, machine.description.linux.append, ...parameters, ...append]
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
    this.guest = new Guest(machine, options.peer, new Checkers(options.kernel.checkers));
    this.bootModules = [...machine.description.linux.modules.map(moduleName), ...options.load.map(({ name }) => name)];
  }

  async execute(): Promise<GuestTest[]> {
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
        // The kernel's own tests are hundreds, and each has a time-out.
        timeoutS: options.timeoutS ?? (tests.some(({ wanted }) => wanted) ? Infinity : undefined),
        kernel: kernel.image,
        symbols: kernelSymbols(kernel),
        coverage: options.coverage !== undefined,
        kernelArguments: kernelArguments(machine, options),
      });
      if (work.kind === 'tests') return await this.runTests(prepared);
      if (work.kind === 'shell') await this.record('shell', undefined, () => this.runShell());
      else await this.record(basename(work.path), 'splats', () => this.runScript(work));
      return [];
    } finally {
      unwatch?.();
      if (guest.executedCode?.overflowed) options.onWarning('too much code has run to follow: the coverage is too low');
      guest.close();
      await machine.sanitizer.settled();
    }
  }

  /** Runs one test, and holds against it what the kernel has logged by the time that all has settled. Returns its parts. */
  private async record(
    name: string,
    strictness: Strictness | undefined,
    run: () => Promise<Conclusion>,
  ): Promise<readonly Prepared[]> {
    const { guest } = this;
    const { stopwatch, accesses } = guest;
    const start = stopwatch.now;
    const { parts = [], ...outcome }: Conclusion = await run().catch(failureOf);
    const found = [...problemsOf(outcome)];
    try {
      if (!guest.hasEnded) await this.checkpoint();
      if (strictness) found.push(...(await takeLogProblems(guest, strictness)));
      // An allowed report may switch it off too.
      await checkLockdep(guest);
    } catch (error) {
      found.push(...problemsOf(failureOf(error)));
    }
    const problems = await this.withSymbols(found);
    await this.machine.sanitizer.settled();
    this.options.coverage?.add(guest.executedCode?.take() ?? [], guest.modules.takeRecent());
    const explanation = (problems.length > 0 && accesses.text()) || undefined;
    accesses.clear();
    guest.startTest();
    if (parts.length > 0 && problems.length === 0) return parts;
    this.options.onResult({
      name,
      ...outcome,
      ...(problems.length > 0 && outcomeOf(problems)),
      explanation,
      seconds: Math.round(stopwatch.now - start) / 1e3,
      guestEnded: guest.hasEnded,
      switchedOff: guest.checkers.takeSwitchedOff(),
    });
    return parts;
  }

  private async withSymbols(problems: readonly Problem[]): Promise<Problem[]> {
    const symbols = kernelSymbols(this.options.kernel);
    const named: Problem[] = [];
    let reports = 0;
    for (const problem of problems) {
      const { kind, text } = problem;
      if (kind === 'log' || ++reports > MAX_ANNOTATED_REPORTS) named.push(problem);
      else named.push({ ...problem, text: await symbols.annotate(text), stack: await symbols.stackOf(text) });
    }
    return named;
  }

  /** Once a job has ended, whatever is still stale after the kernel has had time to flush it is wrong. */
  private async checkpoint(): Promise<void> {
    for (const seconds of SETTLING_S) {
      this.machine.cpu.drain();
      if (!this.machine.sanitizer.wouldFind()) return;
      await attempt(this.guest, `sleep ${seconds}`);
    }
    this.machine.checkpoint();
  }

  /** Waits for init and loads the modules. Returns what went wrong, if anything. */
  private async setUp(): Promise<string | undefined> {
    const { modules } = this.options.kernel;
    const running = await inspectKernel(this.guest);
    this.options.onKernel?.(running);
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
    const complaints = await this.withSymbols(await takeLogProblems(this.guest, 'drivers'));
    if (complaints.length > 0 && !problem) this.options.onWarning(describeProblems(complaints));
    this.guest.startTest();
    return problem;
  }

  private async runTests(tests: readonly Prepared[]): Promise<GuestTest[]> {
    const { guest, options } = this;
    await this.record(BOOT_TEST, 'drivers', async () => outcomeOf(await this.setUp()));
    const left = [...tests];
    while (left.length > 0 && !options.shouldStop?.() && !options.needsNewBoot?.()) {
      const [next] = left.splice(0, 1);
      left.unshift(...(await this.record(next.test.name, 'drivers', () => runTest(guest, options.kernel, next))));
    }
    if (guest.checkers.isOn('kmemleak') && !guest.hasEnded && !options.shouldStop?.()) {
      await this.record(LEAK_TEST, 'drivers', () => scanForLeaks(guest));
    }
    return left.map(({ test }) => test);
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
    const outcome = await this.guest
      .run({ command, onOutput })
      .then((status) => outcomeOf(status === 0 ? undefined : `the script ended with status ${status}`), failureOf);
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

/** Returns the tests that it was told to leave. */
export function runOnMachine(machine: Machine, options: RunOptions): Promise<GuestTest[]> {
  return new Run(machine, options).execute();
}
