/** A register read over vfio-user, beside the same exchange with a server that does nothing else. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { compile } from '../../../emulator/native/build.js';
import { killOnExit } from '../../../emulator/util/cleanup.js';
import { packagePath } from '../../../emulator/util/paths.js';
import { startRun } from '../../../emulator/util/testing/run.js';
import type { Contest, Side, SpeedRow } from '../row.js';

const READS = 10_000;

async function prepare(server: 'ours' | 'polling'): Promise<Contest> {
  const run = await startRun('smmuv3', '--device', 'edu,id=edu', '--assign', 'edu=ours');
  const program = run.path('round-trip');
  compile([packagePath('scripts/bench/rows/round-trip.c')], ['-O2'], program);

  const start = (role: string, socket: string): ((line?: number) => Promise<unknown>) => {
    const child = spawn(program, [role, run.path(socket)], { stdio: ['pipe', 'pipe', 'inherit'] });
    killOnExit(child);
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    return async (line) => {
      if (line) child.stdin.write(`${line}\n`);
      return (await lines.next()).value;
    };
  };
  const side = (ask: ReturnType<typeof start>): Side => {
    let right: unknown;
    return {
      run: async () => void (right = await ask(READS)),
      check: () => assert.equal(right, String(READS)),
    };
  };
  assert.equal(await start('echo', 'peer')(), 'ready');
  if (server === 'polling') assert.equal(await start('poll', server)(), 'ready');
  return {
    count: READS,
    ours: side(start(server === 'ours' ? 'client' : 'echo-client', server)),
    peer: side(start('echo-client', 'peer')),
    close: run.stop,
  };
}

const read: SpeedRow = {
  kind: 'speed',
  name: 'vfio-user/read',
  work: 'a vfio-user register read',
  peer: 'a blocking echo server in C',
  unit: 'read',
  target: { time: 0.8 },
  prepare: () => prepare('ours'),
};

const floor: SpeedRow = {
  ...read,
  name: 'vfio-user/floor',
  work: 'a read from an echo server in C that polls',
  target: undefined,
  prepare: () => prepare('polling'),
};

export default [read, floor];
