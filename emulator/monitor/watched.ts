/** A machine under the monitor. */
import { merge, NEVER, type Subscription } from 'rxjs';
import { InputError } from '../../devices/core/errors.js';
import type { Machine } from '../machine/machine.js';
import type { TraceFilter } from '../trace/filter.js';
import { Serial } from '../util/serial.js';
import type { Connection } from './connection.js';
import type { Controls, Steps } from './controls.js';
import { Feed } from './feed.js';
import { History } from './history.js';
import type { Change, Status } from './protocol.js';
import { Samples } from './samples.js';

export class Watched {
  readonly machine: Machine;
  readonly history: History;
  readonly samples: Samples;
  private paused = false;
  private closed = false;
  private readonly feeds = new Map<Connection, Feed>();
  /** Apart, so that a pause does not wait for a guest that is slow to act. */
  private readonly queues = { actions: new Serial(), time: new Serial() };
  private readonly subscription: Subscription;

  constructor(
    readonly id: string,
    readonly controls: Controls,
    private readonly onChange: (what: Change) => void,
  ) {
    const { machine } = controls;
    this.machine = machine;
    this.history = new History(machine, () => onChange('history'));
    this.samples = new Samples(machine);
    this.subscription = merge(controls.changes(), machine.pci?.root.removals ?? NEVER).subscribe(() =>
      onChange('topology'),
    );
  }

  get status(): Status {
    const { id, machine, controls, paused } = this;
    const { driver, refused } = controls;
    return {
      machine: id,
      name: machine.name,
      driver,
      state: paused ? 'paused' : 'running',
      time: machine.clock.now,
      refused: { ...refused, ...(!machine.pci && noPci(machine)) },
    };
  }

  /** With `steps`, it takes them once it has paused. */
  setPaused(paused: boolean, steps?: Steps): Promise<Status> {
    return this.queues.time.run(async () => {
      this.checkOpen();
      await this.controls.setPaused(paused);
      this.paused = paused;
      if (steps) await this.controls.step(steps);
      this.onChange('status');
      return this.status;
    });
  }

  /** Changes the machine, after the changes that any client asked for earlier. */
  act<T>(action: (controls: Controls) => Promise<T> | T): Promise<T> {
    return this.queues.actions.run(async () => {
      this.checkOpen();
      try {
        return await action(this.controls);
      } finally {
        if (!this.closed) this.controls.settle();
        this.onChange('topology');
      }
    });
  }

  /** Without a filter, it only ends the connection's subscription. */
  async subscribe(connection: Connection, filter?: TraceFilter): Promise<void> {
    await this.feeds.get(connection)?.finish();
    this.leave(connection);
    if (!filter || !connection.isOpen) return;
    this.checkOpen();
    this.feeds.set(connection, new Feed(connection, this.id, this.machine.trace, filter));
  }

  leave(connection: Connection): void {
    this.feeds.get(connection)?.close();
    this.feeds.delete(connection);
  }

  close(): void {
    this.closed = true;
    for (const connection of this.feeds.keys()) this.leave(connection);
    this.subscription.unsubscribe();
    this.history.close();
    this.samples.close();
    this.controls.close();
  }

  private checkOpen(): void {
    if (this.closed) throw new InputError(`the machine ${this.id} has ended`);
  }
}

function noPci({ name }: Machine): Status['refused'] {
  const reason = `${name} has no PCIe`;
  return { plug: reason, unplug: reason, vfs: reason };
}
