/** From whatever a user names as a machine, a snapshot included, to a running machine. */
import { InputError } from '../../devices/core/errors.js';
import {
  checked,
  createWithModules,
  deviceTypes,
  importModules,
  type MachineOptions,
  type MachineSpec,
  namesSnapshot,
} from '../machine/create.js';
import type { Machine } from '../machine/machine.js';

/** As `createMachine`, after importing the device modules that the description names. It also restores a snapshot. */
export function loadMachine(machine: MachineSpec, options: MachineOptions = {}): Promise<Machine> {
  return namesSnapshot(machine) ? restore(machine, options) : createWithModules(machine, options);
}

async function restore(path: string, given: MachineOptions): Promise<Machine> {
  const types = deviceTypes(given, await importModules(given));
  const options = checked(given);
  if (options.devices?.length || Object.keys(options.set ?? {}).length > 0)
    throw new InputError(`${path} is a snapshot, so --device and --set cannot change its hardware`);
  const { readSnapshot } = await import('./file.js');
  const machine = readSnapshot(path, types, options);
  try {
    for (const fault of options.inject ?? []) machine.inject(fault);
  } catch (error) {
    machine.discard();
    throw error;
  }
  return machine;
}
