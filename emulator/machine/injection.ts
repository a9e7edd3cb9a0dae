/** Turns `--inject KIND[,KEY=VALUE]...` into plans for the injector. */
import * as z from 'zod';
import type { Subscription } from 'rxjs';
import { MICROSECOND, type Timer } from '../../devices/core/clock.js';
import { InputError } from '../../devices/core/errors.js';
import { choice, identifier, integer } from '../../devices/core/properties.js';
import type { State } from '../../devices/core/state.js';
import { FAULT_KINDS, Injector, type FaultKind } from '../../iommu/common/injector.js';
import { Entry } from './file/entry.js';
import { MAX_DEVICES } from './file/schema.js';
import type { Machine } from './machine.js';

const MANY = 2 ** 32;

const kindKey = z.object({ type: choice(...FAULT_KINDS) });
const settings = z.strictObject({
  target: identifier().optional(),
  after: integer(0, MANY).default(0),
  oneIn: integer(1, MANY).default(1),
  count: integer(0, MANY).default(1),
  microseconds: integer(1, MANY).default(500),
});

export class Injections {
  readonly injector: Injector;
  /** The devices that go as soon as their own call has returned, with the rest of their work undone. */
  private struck: string[] = [];
  private readonly removal: Timer;
  private watching: Subscription | undefined;

  constructor(private readonly machine: Machine) {
    this.injector = new Injector(machine.seed);
    this.removal = machine.clock.timer('injected-removal', () => {
      for (const id of this.struck.splice(0)) if (machine.parts.has(id)) machine.unplug(id, { surprise: true });
    });
  }

  arm(spec: string): void {
    const { machine } = this;
    const entry = Entry.fromSpec(spec, '--inject');
    const { type: kind } = entry.take(kindKey);
    const { target, microseconds, ...schedule } = entry.properties({ name: kind, summary: '', properties: settings });
    const targets = entry.build(() =>
      kind === 'device-removal' ? [removable(machine, target)] : iommusWith(machine, kind, target),
    );
    for (const id of targets) this.injector.arm({ kind, target: id, ...schedule, delay: microseconds * MICROSECOND });
    this.watchTransfers();
  }

  persist(state: State): void {
    state.child('plans', this.injector);
    this.struck = state.list('struck', this.struck, MAX_DEVICES, (each, id) => each.string('device', id));
    state.child('removal', this.removal);
    if (!state.restoring) return;
    for (const id of [...this.struck, ...this.removals]) if (this.machine.parts.has(id)) removable(this.machine, id);
    this.watchTransfers();
  }

  private get removals(): string[] {
    return this.injector.plans.filter(({ kind }) => kind === 'device-removal').map(({ target }) => target);
  }

  /** Each transfer is a chance for a removal. */
  private watchTransfers(): void {
    if (this.removals.length === 0) {
      this.watching?.unsubscribe();
      this.watching = undefined;
      return;
    }
    this.watching ??= this.machine.trace.dma.events.subscribe(({ source }) => {
      if (!this.injector.strikes('device-removal', source)) return;
      this.struck.push(source);
      this.removal.arm();
      this.watchTransfers();
    });
  }
}

function iommusWith(machine: Machine, kind: FaultKind, target: string | undefined): string[] {
  const all = machine.parts.iommus.map(({ id }) => id);
  const able = (target === undefined ? all : [target]).filter((id) => machine.iommu(id).injectable?.includes(kind));
  if (able.length === 0) throw new InputError(`${target ?? machine.name} has no such way to fail`);
  return able;
}

function removable(machine: Machine, target: string | undefined): string {
  if (target === undefined) throw new InputError('needs target=ID, the device to remove');
  if (machine.part(target).platform) throw new InputError(`${target} is not a PCI device`);
  machine.pci?.hotplugPortOf(target);
  return target;
}
