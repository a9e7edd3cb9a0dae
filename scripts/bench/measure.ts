/** Takes a row's samples. This runs in the row's own process. */
import { readFileSync, writeFileSync } from 'node:fs';
import { residentMemory } from '../../emulator/util/testing/run.js';
import type { ScaleRow, Side, SpeedRow } from './row.js';

const ROUNDS = 15;
const WARM_UP = 3;
const TICKS_PER_SECOND = 100;

/** Seconds for one unit of work, in one round. */
export interface Pair {
  readonly ours: number;
  readonly peer: number;
}

export interface Round {
  readonly wall: Pair;
  /** That of child processes. */
  readonly processor: Pair;
}

export interface Cost {
  readonly seconds: number;
  readonly bytes: number;
}

async function time(side: Side): Promise<number> {
  await side.before?.();
  const start = performance.now();
  await side.run();
  const seconds = (performance.now() - start) / 1000;
  await side.check();
  return seconds;
}

/** The fields cutime and cstime of proc(5). */
function secondsOfChildren(): number {
  const stat = readFileSync('/proc/self/stat', 'utf8');
  const [user, system] = stat.slice(stat.lastIndexOf(')')).split(' ').slice(14);
  return (Number(user) + Number(system)) / TICKS_PER_SECOND;
}

export async function measureSpeed(row: SpeedRow): Promise<Round[]> {
  const contest = await row.prepare();
  try {
    const rounds: Round[] = [];
    for (let round = -(row.warmUp ?? WARM_UP); round < (row.rounds ?? ROUNDS); round++) {
      const wall = { ours: 0, peer: 0 };
      const processor = { ours: 0, peer: 0 };
      // Taking turns to go first cancels a drift in the machine's speed.
      for (const side of round % 2 ? (['ours', 'peer'] as const) : (['peer', 'ours'] as const)) {
        const before = secondsOfChildren();
        wall[side] = (await time(contest[side])) / contest.count;
        processor[side] = (secondsOfChildren() - before) / contest.count;
      }
      if (round >= 0) rounds.push({ wall, processor });
    }
    return rounds;
  } finally {
    await contest.close?.();
  }
}

export async function measureCost(row: ScaleRow, size: number): Promise<Cost> {
  const load = await row.prepare(size);
  try {
    const pid = load.pid ?? process.pid;
    // This brings the peak down to the present size: proc(5).
    writeFileSync(`/proc/${pid}/clear_refs`, '5');
    const before = residentMemory(pid).now;
    let peak = 0;
    const seconds = await time({
      run: () => load.run(),
      check() {
        ({ peak } = residentMemory(pid));
        return load.check();
      },
    });
    return { seconds, bytes: peak - before };
  } finally {
    await load.close?.();
  }
}
