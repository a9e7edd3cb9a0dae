/** Takes a row's samples. This runs in the row's own process. */
import { writeFileSync } from 'node:fs';
import { residentMemory } from '../../emulator/util/testing/run.js';
import type { ScaleRow, Side, SpeedRow } from './row.js';

const ROUNDS = 15;
const WARM_UP = 3;

/** Seconds for one unit of work, in one round. */
export interface Pair {
  readonly ours: number;
  readonly peer: number;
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

export async function measureSpeed(row: SpeedRow): Promise<Pair[]> {
  const contest = await row.prepare();
  try {
    const pairs: Pair[] = [];
    for (let round = -(row.warmUp ?? WARM_UP); round < (row.rounds ?? ROUNDS); round++) {
      const pair = { ours: 0, peer: 0 };
      // Taking turns to go first cancels a drift in the machine's speed.
      for (const side of round % 2 ? (['ours', 'peer'] as const) : (['peer', 'ours'] as const)) {
        pair[side] = (await time(contest[side])) / contest.count;
      }
      if (round >= 0) pairs.push(pair);
    }
    return pairs;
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
