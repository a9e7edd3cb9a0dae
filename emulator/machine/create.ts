/** From a board's name, a machine file or an object to a running machine. */
import { basename, resolve } from 'node:path';
import * as z from 'zod';
import { InputError, messageOf } from '../../devices/core/errors.js';
import { choice, integer, list } from '../../devices/core/properties.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import { CACHE_MODES } from '../../iommu/common/cache.js';
import { SANITIZE_MODES } from '../../iommu/common/sanitizer.js';
import { RULE_NAMES } from '../../iommu/sanitizer/rules.js';
import { isSnapshot } from '../util/signature.js';
import { describeSource, type Overrides } from './file/description.js';
import { boardNames, readSource } from './file/file.js';
import { check, formatPath, isDictionary, type Dictionary } from './file/source.js';
import { Machine, type BuildOptions } from './machine.js';
import { DEVICE_TYPES } from './registry.js';

/** A board's name, the path of a machine file or a snapshot, or what a machine file would hold. */
export type MachineSpec = string | Dictionary;

export interface MachineOptions extends Overrides, BuildOptions {
  /** Device types of your own, beside the built-in ones. */
  readonly deviceTypes?: readonly DeviceType<unknown>[];
  /** Files with more of them, as for `--module`. Only `loadMachine` takes these. */
  readonly modules?: readonly string[];
}

const buildOptions = z.object({
  caches: choice(...CACHE_MODES).optional(),
  sanitize: choice(...SANITIZE_MODES).optional(),
  suppress: list(choice(...RULE_NAMES)).optional(),
  seed: integer(0, Number.MAX_SAFE_INTEGER).optional(),
});

/** Builds a machine as after power-on. A snapshot, or a description that names `modules`, needs `loadMachine`. */
export function createMachine(machine: MachineSpec, options: MachineOptions = {}): Machine {
  if (namesSnapshot(machine))
    throw new InputError(`${machine}: a snapshot is restored by loadMachine, not createMachine`);
  const description = describeSource(readSource(machine), options);
  if (description.modules.length > 0 || options.modules?.length) {
    const place = options.modules?.length ? 'the options' : description.locate(['modules']);
    throw new InputError(`${place}: modules are loaded by loadMachine, not createMachine`);
  }
  return new Machine(description, deviceTypes(options, []), checked(options));
}

/** As `createMachine`, after importing the device modules that the description names. */
export async function createWithModules(machine: MachineSpec, options: MachineOptions): Promise<Machine> {
  const loaded = await importModules(options);
  const source = readSource(machine);
  const description = describeSource(source, options);
  for (const [index, path] of description.modules.entries())
    loaded.push(...(await importTypes(resolve(source.folder, path), () => description.locate(['modules', index]))));
  return new Machine(description, deviceTypes(options, loaded), checked(options));
}

/** The device types in the files of `--module`. */
export async function importModules({ modules = [] }: MachineOptions): Promise<DeviceType<unknown>[]> {
  const loaded: DeviceType<unknown>[] = [];
  for (const path of modules) loaded.push(...(await importTypes(resolve(path), () => '--module')));
  return loaded;
}

export function namesSnapshot(machine: MachineSpec): machine is string {
  return typeof machine === 'string' && isSnapshot(machine) && !boardNames().includes(machine);
}

/** For a command that boots software of its own. */
export function refuseSnapshot(machine: MachineSpec): void {
  if (namesSnapshot(machine))
    throw new InputError(`${machine} is a snapshot, and software boots only on a machine as after power-on`);
}

async function importTypes(path: string, place: () => string): Promise<DeviceType<unknown>[]> {
  try {
    const { importDefaults } = await import('../util/user-module.js');
    const exported = await importDefaults(path);
    if (exported.every(isDeviceType)) return exported;
    throw new InputError(`the default export of ${basename(path)} is not a device type`);
  } catch (error) {
    throw new InputError(`${place()}: ${messageOf(error)}`);
  }
}

function isDeviceType(value: unknown): value is DeviceType<unknown> {
  if (!isDictionary(value) || typeof value.name !== 'string' || !isDictionary(value.properties)) return false;
  return typeof (value.pci ?? value.platform) === 'function';
}

export function deviceTypes(options: MachineOptions, loaded: DeviceType<unknown>[]): DeviceType<unknown>[] {
  const types = [...new Set([...DEVICE_TYPES, ...loaded, ...(options.deviceTypes ?? [])])];
  const twice = types.find((type, index) => types.findIndex(({ name }) => name === type.name) !== index);
  if (twice) throw new InputError(`there are two device types named ${twice.name}`);
  return types;
}

export function checked(options: MachineOptions): MachineOptions {
  return { ...options, ...check(buildOptions, options, formatPath) };
}
