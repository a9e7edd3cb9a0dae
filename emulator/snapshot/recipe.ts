/** What it takes to build a snapshot's machine again, as it was after power-on. */
import * as z from 'zod';
import { InputError } from '../../devices/core/errors.js';
import { choice, integer, list } from '../../devices/core/properties.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import { CACHE_MODES } from '../../iommu/common/cache.js';
import { SANITIZE_MODES } from '../../iommu/common/sanitizer.js';
import { RULE_NAMES } from '../../iommu/sanitizer/rules.js';
import { describeSource } from '../machine/file/description.js';
import { MAX_DEVICES } from '../machine/file/schema.js';
import { check, formatPath } from '../machine/file/source.js';
import { Machine, type BuildOptions } from '../machine/machine.js';

const mapping = z.record(z.string(), z.unknown());

const recipeSchema = z.object({
  /** The machine file itself, so that a later change to a board or a file does not matter. */
  machine: mapping,
  /** Where its relative paths start, if it has any. */
  folder: z.string().optional(),
  devices: z.array(z.union([z.string(), mapping])).max(MAX_DEVICES),
  set: mapping,
  testDevices: z.boolean(),
  caches: choice(...CACHE_MODES),
  sanitize: choice(...SANITIZE_MODES),
  suppress: list(choice(...RULE_NAMES)),
  seed: integer(0, Number.MAX_SAFE_INTEGER),
  removed: z.array(z.string()).max(MAX_DEVICES),
  plugged: z.array(mapping).max(MAX_DEVICES),
});

type Recipe = z.output<typeof recipeSchema>;

/** As JSON text. A number past 2^53 is a string in it, which every property takes. */
export function recipeOf(machine: Machine): string {
  const { description, options, parts, plugged, sanitizer, seed } = machine;
  const { source, overrides } = description.origin;
  const ids = description.devices.map(({ values }) => String(values.id));
  const recipe: Recipe = {
    machine: source.data as Recipe['machine'],
    folder: description.devices.some(({ values }) => values.file !== undefined) ? source.folder : undefined,
    devices: [...(overrides.devices ?? [])],
    set: { ...overrides.set },
    testDevices: overrides.forGuestTests ?? false,
    caches: options.caches ?? 'faithful',
    sanitize: sanitizer.mode,
    suppress: [...(options.suppress ?? [])],
    seed,
    removed: ids.filter((id) => !parts.has(id) || plugged.has(id)),
    plugged: [...plugged.values()],
  };
  return JSON.stringify(recipe, (_, value: unknown) =>
    typeof value !== 'bigint' ? value : Number.isSafeInteger(Number(value)) ? Number(value) : String(value),
  );
}

/** The options are the user's. They may change what findings do, but nothing that the stored state depends on. */
export function buildFrom(json: unknown, types: readonly DeviceType<unknown>[], options: BuildOptions): Machine {
  const recipe = check(recipeSchema, json, formatPath);
  for (const name of ['caches', 'seed'] as const) {
    if ((options[name] ?? recipe[name]) !== recipe[name])
      throw new UnfitOptionError(`it was saved with --${name} ${recipe[name]}, which cannot be changed`);
  }
  if (recipe.sanitize === 'off' && options.sanitize === 'error')
    throw new UnfitOptionError('it was saved with --sanitize off, so the sanitizer knows nothing of its past');
  const wanted = recipe.sanitize === 'off' ? 'off' : (options.sanitize ?? recipe.sanitize);
  // The sanitizer's memory is part of the state, so it can be silenced but not left out.
  const silenced = wanted === 'off' && recipe.sanitize !== 'off';

  const source = { data: recipe.machine, folder: recipe.folder ?? '.', locate: formatPath };
  const description = describeSource(source, { ...recipe, forGuestTests: recipe.testDevices });
  const needed = [...description.devices.map(({ values }) => values), ...recipe.plugged];
  const unknown = needed.find(({ type }) => !types.some(({ name }) => name === type));
  if (unknown && typeof unknown.type === 'string') {
    // A snapshot is passed around, and nobody can read it first, so it never makes us import anything.
    throw new UnfitOptionError(
      `it has a ${JSON.stringify(unknown.type)}; give the file of that device type with --module`,
    );
  }
  const machine = new Machine(description, types, {
    caches: recipe.caches,
    seed: recipe.seed,
    sanitize: silenced ? 'warn' : wanted,
    suppress: silenced ? RULE_NAMES : [...new Set([...recipe.suppress, ...(options.suppress ?? [])])],
  });
  try {
    for (const id of recipe.removed) if (machine.parts.has(id)) machine.unplug(id, { surprise: true });
    for (const spec of recipe.plugged) machine.plug(spec);
  } catch (error) {
    machine.close();
    throw error;
  }
  return machine;
}

/** The snapshot is sound, and the call does not fit it. */
export class UnfitOptionError extends InputError {}
