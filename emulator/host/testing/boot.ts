/** For the host stack's own tests. */
import { createMachine, type MachineOptions, type MachineSpec } from '../../machine/create.js';
import { Host, type HostOptions } from '../host.js';

/** A host stack on a new machine with these devices. */
export function boot(
  devices: readonly string[],
  { board = 'smmuv3', ...options }: MachineOptions & HostOptions & { readonly board?: MachineSpec } = {},
): Host {
  return new Host(createMachine(board, { ...options, devices }), options);
}

/** The ids of the devices in each group that has more than one. */
export function sharedGroups(host: Host): string[][] {
  return host.groups.map(({ devices }) => devices.map(({ id }) => id).sort()).filter(({ length }) => length > 1);
}
