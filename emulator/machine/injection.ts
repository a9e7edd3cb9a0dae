/** Turns `--inject KIND[,KEY=VALUE]...` into plans for the injector. */
import * as z from 'zod';
import { filter } from 'rxjs';
import { MICROSECOND } from '../../devices/core/clock.js';
import { InputError } from '../../devices/core/errors.js';
import { choice, identifier, integer } from '../../devices/core/properties.js';
import { FAULT_KINDS, type FaultKind, type Injector } from '../../iommu/common/injector.js';
import { Entry } from './entry.js';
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

export function inject(machine: Machine, injector: Injector, spec: string): void {
  const entry = Entry.fromSpec(spec, '--inject');
  const { type: kind } = entry.take(kindKey);
  const { target, microseconds, ...schedule } = entry.properties({ name: kind, summary: '', properties: settings });
  const targets = entry.build(() =>
    kind === 'device-removal' ? [removable(machine, target)] : iommusWith(machine, kind, target),
  );
  for (const id of targets) injector.arm({ kind, target: id, ...schedule, delay: microseconds * MICROSECOND });
  if (kind === 'device-removal') removeWhenStruck(machine, injector, targets[0]);
}

function iommusWith(machine: Machine, kind: FaultKind, target: string | undefined): string[] {
  const all = [...machine.parts.values()].filter(({ role }) => role === 'iommu').map(({ id }) => id);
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

/** Each transfer is a chance. The device goes as soon as its own call has returned, with the rest of its work undone. */
function removeWhenStruck(machine: Machine, injector: Injector, id: string): void {
  const part = machine.part(id);
  const timer = machine.clock.timer(`${id}.injected-removal`, () => {
    if (machine.parts.get(id) === part) machine.unplug(id, { surprise: true });
  });
  const watching = machine.trace.dma.events
    .pipe(filter(({ source }) => source === id && injector.strikes('device-removal', id) !== undefined))
    .subscribe(() => {
      watching.unsubscribe();
      timer.arm();
    });
}
