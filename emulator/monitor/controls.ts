/** What the monitor can do to a machine. That depends on who plays its CPU. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { distinctUntilChanged, interval, map, NEVER, type Observable, skip, startWith } from 'rxjs';
import type { Machine } from '../machine/machine.js';
import { withVfs } from '../machine/pci/census.js';
import { topologyOf } from '../machine/topology.js';
import type { WallClock } from '../machine/wall-clock.js';
import type { QtestServer } from '../qtest/server.js';
import { saveSnapshot } from '../snapshot/file.js';
import type { Device, RequestName, ResultOf, Status, Topology } from './protocol.js';

/** A device that never rests must not keep a step from ending. */
const STEP_LIMITS = { eventsAtOnce: 1000, turnMs: 5, allMs: 10_000 };

const POLL_MS = 500;

export interface Steps {
  readonly count?: number;
  readonly nanoseconds?: number;
}

export interface Timekeepers {
  /** Absent where a qtest client moves the clock. */
  readonly wallClock?: WallClock;
  readonly qtest?: QtestServer;
}

type Done = Promise<void> | void;

/** Enough for bare hardware. Subclasses add what needs an operating system. */
export class Controls {
  readonly driver: Status['driver'];
  readonly refused: Partial<Record<RequestName, string>>;
  protected closed = false;

  /** @param absence Why no software of ours is on the machine. */
  constructor(
    readonly machine: Machine,
    private readonly timekeepers: Timekeepers = {},
    private readonly absence = '',
  ) {
    this.driver = timekeepers.qtest ? 'qtest' : 'none';
    const reason = `that needs the host stack, and ${absence}`;
    this.refused = { vfs: reason, assign: reason, detach: reason, reattach: reason, reset: reason };
  }

  /** Of the topology. A qtest client numbers buses and enables VFs unannounced, so we look now and then. */
  changes(): Observable<unknown> {
    const { pci } = this.machine;
    if (!pci || !this.timekeepers.qtest) return NEVER;
    const outline = (): string =>
      [...pci.root.functions.values()].map((each) => [each.requesterId, withVfs(each).length]).join();
    return interval(POLL_MS).pipe(startWith(0), map(outline), distinctUntilChanged(), skip(1));
  }

  topology(): Promise<Topology> | Topology {
    return { ...topologyOf(this.machine), note: `Groups and owners are for software to say, and ${this.absence}.` };
  }

  setPaused(paused: boolean): Done {
    const { wallClock, qtest } = this.timekeepers;
    if (paused) wallClock?.pause();
    else wallClock?.resume();
    qtest?.hold(paused);
  }

  /** Called only while paused. */
  async step({ count = 1, nanoseconds }: Steps): Promise<void> {
    const { clock } = this.machine;
    const end = clock.now + (nanoseconds ?? Infinity);
    const start = performance.now();
    let turnStart = start;
    for (let left = nanoseconds === undefined ? count : Infinity; left > 0 && !this.closed; left--) {
      if (nanoseconds !== undefined || !this.timekeepers.qtest?.step()) {
        const time = Math.min(Math.max(clock.now, clock.nextDeadline), end);
        if (time === Infinity) return;
        clock.advanceTo(time, STEP_LIMITS.eventsAtOnce);
        this.settle();
        if (time === end) return;
      }
      if (performance.now() - turnStart < STEP_LIMITS.turnMs) continue;
      await nextTurn();
      turnStart = performance.now();
      if (turnStart - start > STEP_LIMITS.allMs) return;
    }
  }

  plug(spec: string): string {
    return this.machine.plug(spec);
  }

  unplug({ id }: Device, surprise: boolean): void {
    this.machine.unplug(id, { surprise });
  }

  /** These five need an operating system. A request for one that is absent must be in `refused`. */
  setVfs?(device: Device, count: number): Done;
  assign?(device: Device, socket: string): Done;
  detach?(device: Device): Done;
  reattach?(device: Device): Done;
  reset?(device: Device): Done;

  snapshot(path: string): ResultOf<'snapshot'> {
    const client = this.timekeepers.qtest ? ['the qtest clients'] : [];
    return { path, bytes: saveSnapshot(this.machine, path), omitted: client };
  }

  /** Brings the clock up to the wall's, before the machine is looked at. */
  catchUp(): void {
    this.timekeepers.wallClock?.catchUp();
  }

  /** Runs what is due, after the machine has been changed. */
  settle(): void {
    this.catchUp();
    this.machine.clock.runDue();
  }

  close(): void {
    this.closed = true;
    this.timekeepers.wallClock?.stop();
  }
}
