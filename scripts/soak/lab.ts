/** A real `run` process with every kind of socket open, and the means to see what it holds. */
import assert from 'node:assert/strict';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { Random } from '../../devices/core/random.js';
import { packagePath } from '../../emulator/util/paths.js';
import { type Run, startRun } from '../../emulator/util/testing/run.js';
import { heldBy } from '../../emulator/vfio-user/testing.js';
import { VISITORS } from './visitors.js';

const DEVICES = ['pf.vf0', 'pf.vf1'];
const POLL_MS = 20;
const PATIENCE_MS = 60_000;

interface Memory {
  /** Bytes of heap and buffers that a full collection leaves, without compiled code. */
  readonly live: number;
  readonly resident: number;
}

export interface Holdings extends Memory {
  readonly descriptors: number;
  readonly mappings: number;
}

async function until(what: string, holds: () => boolean): Promise<void> {
  for (const deadline = performance.now() + PATIENCE_MS; !holds(); await sleep(POLL_MS)) {
    assert(performance.now() < deadline, `gave up waiting for ${what}`);
  }
}

export class Lab {
  visits = 0;
  private readonly random = new Random(1);

  private constructor(
    readonly run: Run,
    private readonly monitor: string,
  ) {}

  static async start(board: string): Promise<Lab> {
    const { NODE_OPTIONS = '' } = process.env;
    process.env.NODE_OPTIONS = `${NODE_OPTIONS} --import=${pathToFileURL(packagePath('scripts/soak/probe.js'))}`;
    const sockets = [...DEVICES.flatMap((id) => ['--assign', `${id}=${id}`]), '--qtest', 'qtest', '--monitor', '0'];
    const run = await startRun(board, '--device', 'dma-engine,id=pf,numvfs=2', '--sanitize', 'error', ...sockets);
    process.env.NODE_OPTIONS = NODE_OPTIONS;
    const address = (): string => /monitor at (\S+)/.exec(run.stderr())?.[1] ?? '';
    await until("the monitor's address", () => address() !== '');
    return new Lab(run, address());
  }

  /** One visitor of any kind at each device, at the same time. */
  async visit(): Promise<void> {
    const { run, random, monitor } = this;
    await Promise.all(
      DEVICES.map((device) => {
        this.visits++;
        const doors = { device, socket: run.path(device), qtest: run.path('qtest'), monitor };
        return random.pick(Object.values(VISITORS))(doors, random);
      }),
    );
  }

  async holdings(): Promise<Holdings> {
    // The first look makes sure that the process has had turns in which to see its last visitors go.
    await this.probe();
    await sleep(10 * POLL_MS);
    return { ...(await this.probe()), ...heldBy(this.run.pid) };
  }

  /** Throws unless the process ends in good order, with no finding of the sanitizer. */
  async stop(): Promise<void> {
    process.kill(this.run.pid);
    assert.equal(await this.run.ended, 0, this.run.stderr().slice(-2000));
  }

  private async probe(): Promise<Memory> {
    const path = this.run.path('memory.json');
    rmSync(path, { force: true });
    process.kill(this.run.pid, 'SIGUSR2');
    await until('the memory probe', () => existsSync(path));
    return JSON.parse(readFileSync(path, 'utf8')) as Memory;
  }
}
