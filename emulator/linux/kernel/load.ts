/** The modules of `--load`. */
import { InputError } from '../../../devices/core/errors.js';
import { isFile } from '../../util/files.js';
import type { GuestKernel } from './choose.js';
import { MODULE_FILE, moduleName } from './modules.js';

export interface Load {
  readonly name: string;
  /** Each is `KEY=VALUE`. */
  readonly parameters: readonly string[];
}

async function nameOf(kernel: GuestKernel, word: string): Promise<string> {
  if (word === 'guest-module') {
    const built = await kernel.guestModule();
    if ('obstacle' in built) throw new InputError(`--load: ${built.obstacle}.`);
    return built.name;
  }
  if (MODULE_FILE.test(word) && isFile(word)) return kernel.modules.addFile(word);
  if (word.includes('/')) throw new InputError(`--load: there is no module file ${word}.`);
  if (word === '' || kernel.modules.has(moduleName(word)) === false) {
    throw new InputError(`--load: the kernel has no module "${word}".`);
  }
  return moduleName(word);
}

/** Each request is a name, a file or `guest-module`, and then any parameters. */
export async function resolveLoads(kernel: GuestKernel, requests: readonly string[]): Promise<Load[]> {
  const loads: Load[] = [];
  for (const request of requests) {
    const [word, ...parameters] = isFile(request) ? [request] : request.trim().split(/\s+/);
    loads.push({ name: await nameOf(kernel, word), parameters });
  }
  return loads;
}
