/** Finds scenarios by path: the bundled ones, and a user's. */
import { readdirSync } from 'node:fs';
import { join, relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import * as z from 'zod';
import { InputError } from '../../devices/core/errors.js';
import { quote } from '../../devices/core/properties.js';
import { nearestPattern } from '../../devices/core/suggest.js';
import { isFolder } from '../util/files.js';
import { importModule } from '../util/import-module.js';
import { check, formatPath, isDictionary } from '../machine/file/source.js';
import { packagePath } from '../util/paths.js';
import { importDefaults } from '../util/user-module.js';
import type { Scenario, ScenarioOptions } from './scenario.js';

export interface FoundScenario extends Scenario {
  readonly file: string;
  readonly bundled: boolean;
}

const BUNDLED = packagePath('dist/guest-tests/scenarios');
/** Those that are about no one architecture. */
const QUICK_SET = join(BUNDLED, 'generic');
const SCRIPT = /\.m?[jt]s$/;

/** @param selectors Files, folders, and text to look for in the names and paths of the scenarios. */
export async function findScenarios(selectors: readonly string[]): Promise<FoundScenario[]> {
  const isPath = (selector: string): boolean => SCRIPT.test(selector) || (selector.includes('/') && isFolder(selector));
  const paths = selectors.filter(isPath);
  const patterns = selectors.filter((selector) => !isPath(selector));
  const found = paths.length > 0 ? await loadOwn(paths) : await loadBundled(BUNDLED);

  const namesOf = ({ name, file, bundled }: FoundScenario): string[] => [
    name,
    bundled ? relative(BUNDLED, file) : file,
  ];
  const matches = (scenario: FoundScenario, pattern: string): boolean =>
    namesOf(scenario).some((text) => text.toLowerCase().includes(pattern.toLowerCase()));
  const unmatched = patterns.find((pattern) => !found.some((scenario) => matches(scenario, pattern)));
  if (unmatched !== undefined) {
    const meant = nearestPattern(unmatched, found.flatMap(namesOf));
    const other = meant === undefined ? '--machine all --list shows them all' : `did you mean "${meant}"?`;
    const hint = isFolder(unmatched) ? `write ${unmatched}/ for the folder` : other;
    throw new InputError(`no scenario matches ${quote(unmatched)}; ${hint}`);
  }
  return patterns.length === 0
    ? found
    : found.filter((scenario) => patterns.some((pattern) => matches(scenario, pattern)));
}

function scriptsIn(folder: string): string[] {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((name) => SCRIPT.test(name) && !/\.(test|d)\.m?[jt]s$|(^|\/)node_modules\//.test(name))
    .sort()
    .map((name) => join(folder, name));
}

function isScenario(value: unknown): value is Scenario {
  return (
    isDictionary(value) &&
    typeof value.name === 'string' &&
    isDictionary(value.options) &&
    typeof value.body === 'function'
  );
}

/** No compiler has seen a user's file. What the options say of the machine is checked when it is built. */
function checkOptions(file: string, { name, options }: Scenario): void {
  const names = z.array(z.string());
  const mapping = z.record(z.string(), z.unknown());
  const shape = {
    iommu: z.union([z.string(), names], 'expected a type or a list of them'),
    needs: names,
    machine: z.unknown(),
    devices: z.array(z.union([z.string(), mapping], 'expected text or a mapping')),
    set: mapping,
    caches: z.unknown(),
    suppress: names,
    driver: mapping,
    timeout: z.custom((value) => typeof value === 'number' && value > 0, 'expected a number of seconds above 0'),
  } satisfies Record<Exclude<keyof ScenarioOptions, 'forGuestTests' | 'doubleRamUpTo'>, z.ZodType>;
  check(z.strictObject(shape).partial(), options, (path) => `${file}: "${name}": ${formatPath(path)}`);
}

/** A file in a folder that has no default export is one that the scenarios share. */
function scenariosOf(file: string, exported: unknown[], { bundled = false, inFolder = true }): FoundScenario[] {
  if (inFolder && exported.every((value) => value === undefined)) return [];
  if (exported.length === 0 || !exported.every(isScenario)) {
    throw new InputError(`${file}: the default export must be a scenario(...) or an array of them`);
  }
  if (!bundled) for (const scenario of exported) checkOptions(file, scenario);
  return exported.map((scenario) => ({ ...scenario, file, bundled }));
}

export function findQuickSet(): Promise<FoundScenario[]> {
  return loadBundled(QUICK_SET);
}

async function loadBundled(folder: string): Promise<FoundScenario[]> {
  const load = async (file: string): Promise<FoundScenario[]> => {
    const module = (await importModule(pathToFileURL(file).href)) as { default?: unknown };
    return scenariosOf(file, [module.default].flat(), { bundled: true });
  };
  return (await Promise.all(scriptsIn(folder).map(load))).flat();
}

async function loadOwn(paths: readonly string[]): Promise<FoundScenario[]> {
  process.setSourceMapsEnabled(true);
  const found: FoundScenario[] = [];
  for (const path of paths) {
    const inFolder = isFolder(path);
    const before = found.length;
    for (const file of inFolder ? scriptsIn(path) : [path])
      found.push(...scenariosOf(file, await importDefaults(file), { inFolder }));
    if (found.length === before) throw new InputError(`there is no scenario in ${path}`);
  }
  return found;
}
