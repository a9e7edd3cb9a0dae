/** From a board's name, a machine file or an object to a running machine. */
import { resolve } from 'node:path';
import * as z from 'zod';
import { InputError, messageOf } from '../../devices/core/errors.js';
import { choice, integer, list } from '../../devices/core/properties.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import { CACHE_MODES } from '../../iommu/common/cache.js';
import { SANITIZE_MODES } from '../../iommu/common/sanitizer.js';
import { RULE_NAMES } from '../../iommu/sanitizer/rules.js';
import { describeSource, type Description, type Overrides } from './description.js';
import { readSource } from './file.js';
import { Machine, type BuildOptions } from './machine.js';
import { DEVICE_TYPES } from './registry.js';
import { check, formatPath, isMapping, type Mapping } from './source.js';

/** A board's name, the path of a machine file, or what such a file would hold. */
export type MachineSpec = string | Mapping;

export interface MachineOptions extends Overrides, BuildOptions {
  /** Device types of your own, beside the built-in ones. */
  readonly deviceTypes?: readonly DeviceType<unknown>[];
}

const buildOptions = z.object({
  caches: choice(...CACHE_MODES).optional(),
  sanitize: choice(...SANITIZE_MODES).optional(),
  suppress: list(choice(...RULE_NAMES)).optional(),
  seed: integer(0, Number.MAX_SAFE_INTEGER).optional(),
});

/** Builds a machine as after power-on. A description that names `modules` needs `loadMachine`. */
export function createMachine(machine: MachineSpec, options: MachineOptions = {}): Machine {
  const description = describeSource(readSource(machine), options);
  if (description.modules.length > 0) {
    throw new InputError(`${description.locate(['modules'])}: modules are loaded by loadMachine, not createMachine`);
  }
  return build(description, options, []);
}

/** As `createMachine`, after importing the device modules that the description names. */
export async function loadMachine(machine: MachineSpec, options: MachineOptions = {}): Promise<Machine> {
  const source = readSource(machine);
  const description = describeSource(source, options);
  const types: DeviceType<unknown>[] = [];
  for (const [index, path] of description.modules.entries()) {
    try {
      const { importDefaults } = await import('../user-module.js');
      const exported = await importDefaults(resolve(source.folder, path));
      if (!exported.every(isDeviceType)) throw new InputError(`the default export of ${path} is not a device type`);
      types.push(...exported);
    } catch (error) {
      throw new InputError(`${description.locate(['modules', index])}: ${messageOf(error)}`);
    }
  }
  return build(description, options, types);
}

function isDeviceType(value: unknown): value is DeviceType<unknown> {
  if (!isMapping(value) || typeof value.name !== 'string' || !isMapping(value.properties)) return false;
  return typeof (value.pci ?? value.platform) === 'function';
}

function build(description: Description, options: MachineOptions, loaded: DeviceType<unknown>[]): Machine {
  const types = [...DEVICE_TYPES, ...loaded, ...(options.deviceTypes ?? [])];
  const twice = types.find((type, index) => types.findIndex(({ name }) => name === type.name) !== index);
  if (twice) throw new InputError(`${description.locate(['modules'])}: there are two device types named ${twice.name}`);
  return new Machine(description, types, { ...options, ...check(buildOptions, options, formatPath) });
}
