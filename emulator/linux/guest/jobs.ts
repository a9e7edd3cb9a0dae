/** Jobs whose output the host keeps. */
import { describeProblems, failure, type Problem } from '../verdict/problem.js';
import { type Guest, GuestEnded } from './guest.js';

const MAX_OUTPUT = 32 * 1024;

export interface Outcome {
  readonly status: 'passed' | 'failed' | 'skipped';
  /** Why it failed or was skipped. */
  readonly message?: string;
  /** Of a failure: the walks of its last faults. */
  readonly explanation?: string;
  readonly output?: string;
  /** Of a failure: all that its message tells of. */
  readonly problems?: readonly Problem[];
}

/** Passed, unless there is a problem. */
export function outcomeOf(...found: (string | readonly Problem[] | undefined)[]): Outcome {
  const problems = found.flatMap((each) => (!each ? [] : typeof each === 'string' ? [failure(each)] : each));
  return problems.length > 0
    ? { status: 'failed', message: describeProblems(problems), problems }
    : { status: 'passed' };
}

/** All that is wrong in an outcome, however it was made. */
export function problemsOf({ status, message = 'it failed', problems }: Outcome): readonly Problem[] {
  return problems ?? (status === 'failed' ? [failure(message)] : []);
}

/** The end of the guest fails what it was doing. Other errors are thrown on. */
export function failureOf(error: unknown): Outcome {
  if (error instanceof GuestEnded) return outcomeOf(error.problems);
  throw error;
}

/** One word for the guest's shell. */
export function quote(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

/** The end of what a job prints. */
export class Output {
  private bytes = Buffer.alloc(0);

  constructor(private readonly limit = MAX_OUTPUT) {}

  readonly add = (bytes: Buffer): void => {
    this.bytes = Buffer.concat([this.bytes, bytes]).subarray(-this.limit);
  };

  get text(): string {
    return this.bytes.toString().trimEnd();
  }
}

/** Runs a step of set-up or clean-up, and returns what it said if it failed. */
export async function attempt(guest: Guest, command: string, timeoutS?: number): Promise<string | undefined> {
  const output = new Output();
  const status = await guest.run({ command, onOutput: output.add }, timeoutS);
  return status === 0 ? undefined : output.text || `${command} failed`;
}

/** For a kernel that came without a list of its built-in modules: looks for a trace of one in sysfs. */
export async function isBuiltIn(guest: Guest, module: string): Promise<boolean> {
  const driver = `${module.replace(/\W/g, '').replaceAll('_', '[-_]')}*`;
  const places = `/sys/module/${quote(module)} /sys/bus/*/drivers/${driver}`;
  // iommufd is no driver, and has no parameter in every configuration.
  const test = `for path in ${places} ${module === 'iommufd' ? '/dev/iommu' : ''}; do [ -e "$path" ] && exit; done; exit 1`;
  return (await attempt(guest, test)) === undefined;
}
