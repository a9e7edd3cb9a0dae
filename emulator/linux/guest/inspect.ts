/** Asks a running kernel what it is, sets up its checkers, and collects what they have found. */
import type { Checker } from '../kernel/checkers.js';
import type { RunningKernel } from '../verdict/judge.js';
import type { Strictness } from '../verdict/kernel-log.js';
import { parseLeaks } from '../verdict/leaks.js';
import type { Problem } from '../verdict/problem.js';
import type { Guest } from './guest.js';
import { attempt, type Outcome, outcomeOf } from './jobs.js';

const KMEMLEAK = '/sys/kernel/debug/kmemleak';
const DMA_DEBUG = '/sys/kernel/debug/dma-api';
const LOCKDEP = '/proc/lockdep_stats';
/** kmemleak reports nothing that is younger than 5 s. */
const LEAK_AGE_S = 6;
/** Lets work that holds the only pointer to an object, such as an RCU callback, finish. */
const LEAK_RECHECK_S = 3;
const LEAK_SCAN_TIMEOUT_S = 120;
const MAX_LISTING = 256 * 1024;

/**
 * Unless asked, KASAN reports only once, and some kernels leave kmemleak off. Other kernels ignore both. The slab
 * allocator's per-CPU sheaves keep pointers to the objects that they have handed out, which hides leaks from kmemleak,
 * and a cache with red zones has no sheaves.
 */
export function checkerArguments(checkers: readonly Checker[]): string {
  return `kasan_multi_shot kmemleak=on${checkers.includes('kmemleak') ? ' slab_debug=Z' : ''}`;
}

/** The shell's own commands only, since each process costs a slow kernel much. */
const SET_UP = `
read -r release < /proc/version; echo "$release"
read -r arguments < /proc/cmdline; echo "$arguments"
[ -e ${KMEMLEAK} ] && echo scan=off > ${KMEMLEAK} && echo kmemleak
[ -e ${DMA_DEBUG} ] && echo 1 > ${DMA_DEBUG}/all_errors && echo dma-debug
[ -e ${LOCKDEP} ] && echo lockdep`;

async function outputOf(guest: Guest, command: string, timeoutS?: number): Promise<[string, number | undefined]> {
  const chunks: Buffer[] = [];
  const onOutput = (bytes: Buffer, stream: string): unknown => stream === 'stdout' && chunks.push(Buffer.from(bytes));
  const status = await guest.run({ command, onOutput }, timeoutS);
  return [Buffer.concat(chunks).toString(), status];
}

/** The first job of a boot. */
export async function inspectKernel(guest: Guest): Promise<RunningKernel> {
  const [version, commandLine = '', ...found] = (await outputOf(guest, SET_UP))[0].split('\n');
  const { present } = guest.checkers;
  for (const checker of ['kmemleak', 'dma-debug', 'lockdep'] as const)
    if (found.includes(checker)) present.add(checker);
  if (present.has('kmemleak') && !found.includes('kmemleak')) guest.checkers.switchedOff('kmemleak');
  return { release: version.split(' ').at(2) ?? '', arguments: commandLine.split(' '), checkers: present };
}

/** What is wrong in the kernel's log since the last call. */
export async function takeLogProblems(guest: Guest, strictness: Strictness): Promise<Problem[]> {
  // Another CPU may be in the middle of a report.
  if (!guest.hasEnded && guest.log.endsInReport) await attempt(guest, 'sleep 1');
  const problems = guest.log.takeProblems(strictness);
  // The guest's end has brought the reports, from its console.
  return guest.hasEnded && guest.reportedOnConsole ? problems.filter(({ kind }) => kind !== 'report') : problems;
}

/** lockdep switches itself off without a word: after its own first report, and after one of KASAN's. */
export async function checkLockdep(guest: Guest): Promise<void> {
  if (guest.hasEnded || !guest.checkers.isOn('lockdep')) return;
  const [, status] = await outputOf(guest, `grep -q 'debug_locks: *0' ${LOCKDEP}`);
  if (status === 0) guest.checkers.switchedOff('lockdep');
}

/**
 * kmemleak reports an object once it is old enough and two scans have seen the same contents in it. A pointer that is
 * on its way from one place to another can escape a scan, so only what a later scan finds again counts.
 */
export async function scanForLeaks(guest: Guest): Promise<Outcome> {
  const scan = `echo scan > ${KMEMLEAK}`;
  const listAfter = async (...steps: string[]): Promise<Map<string, Problem> | undefined> => {
    const command = [...steps, `head -c ${MAX_LISTING} ${KMEMLEAK}`].join(' && ');
    const [listing, status] = await outputOf(guest, command, LEAK_SCAN_TIMEOUT_S);
    return status === 0 ? parseLeaks(listing) : undefined;
  };
  // Newer kernels can be told to want more scans.
  const scans = `for _ in $(seq $(cat /sys/module/kmemleak/parameters/min_unref_scans || echo 1)); do ${scan} || exit; done`;
  const suspects = await listAfter(`{ sleep ${LEAK_AGE_S} & ${scan}; }`, 'wait', scans);
  const leaks = suspects?.size ? await listAfter(`sleep ${LEAK_RECHECK_S}`, scan) : suspects;
  if (!suspects || !leaks) return outcomeOf("kmemleak's scan failed, or did not end in time");
  return outcomeOf([...leaks].flatMap(([address, leak]) => (suspects.has(address) ? leak : [])));
}
