/** Imports a user's TypeScript or JavaScript file, wherever it lies: a scenario, or a device of their own. */
import { existsSync } from 'node:fs';
import { register } from 'node:module';
import { pathToFileURL } from 'node:url';
import { InputError, messageOf } from '../../devices/core/errors.js';
import { importModule } from './import-module.js';
import { packagePath } from './paths.js';

/**
 * `iommulab` is always the running package. With no package.json near it, a `.ts` file is still an ES module, and so is
 * a user's `.js` file that is written as one.
 */
const HOOKS = `
import { readFileSync } from 'node:fs';
function isModule(url) {
  if (/^file:.*\\.ts(\\?|$)/.test(url)) return true;
  if (!/^file:.*\\.js(\\?|$)/.test(url) || url.includes('/node_modules/')) return false;
  return /^\\s*(import|export)[\\s{*'"]/m.test(readFileSync(new URL(url), 'utf8'));
}
export async function resolve(specifier, context, next) {
  if (specifier === 'iommulab') {
    return { url: ${JSON.stringify(pathToFileURL(packagePath('dist/index.js')).href)}, shortCircuit: true };
  }
  const resolved = await next(specifier, context);
  return isModule(resolved.url) ? { ...resolved, format: 'module' } : resolved;
}`;

let registered: Promise<void> | undefined;

async function registerLoaders(): Promise<void> {
  // Its cache would stay behind in the temporary folder.
  process.env.TSX_DISABLE_CACHE = '1';
  ((await importModule('tsx/esm/api')) as { register(): void }).register();
  register(`data:text/javascript,${encodeURIComponent(HOOKS)}`);
}

/** The default export, as a list whether it is one value or an array of them. */
export async function importDefaults(path: string): Promise<unknown[]> {
  if (!existsSync(path)) throw new InputError(`cannot read ${path}: no such file`);
  await (registered ??= registerLoaders());
  try {
    const module = (await importModule(pathToFileURL(path).href)) as { default?: unknown };
    return [module.default].flat();
  } catch (error) {
    throw new InputError(`cannot load ${path}: ${messageOf(error)}`);
  }
}
