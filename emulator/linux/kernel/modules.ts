/** A kernel's modules. Dependencies are read from the modules themselves, so no modules.dep is needed. */
import { execFile } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { basename, extname, join } from 'node:path';
import { promisify } from 'node:util';
import { gunzipSync } from 'node:zlib';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import { sectionStrings } from './elf.js';
import { debianTool } from '../tools/index.js';
import { which } from '../tools/run.js';

export const MODULE_FILE = /\.ko(\.(xz|zst|gz))?$/;
const MAX_MODULE_SIZE = 2 ** 29;
const DECOMPRESSORS: Record<string, [debianPackage: string, program: string]> = {
  '.xz': ['xz-utils', 'xz'],
  '.zst': ['zstd', 'zstd'],
};

export interface Module {
  readonly name: string;
  readonly contents: Buffer;
  /** What must be loaded before it, soft dependencies included. */
  readonly dependencies: readonly string[];
}

/** The kernel's own spelling of a module's name or file. */
export function moduleName(nameOrPath: string): string {
  return basename(nameOrPath).replace(MODULE_FILE, '').replaceAll('-', '_');
}

async function decompress(path: string): Promise<Buffer> {
  const suffix = extname(path);
  if (suffix === '.ko') return readFileSync(path);
  if (suffix === '.gz') return gunzipSync(readFileSync(path), { maxOutputLength: MAX_MODULE_SIZE });
  const [debianPackage, program] = DECOMPRESSORS[suffix];
  const command = which(program) ?? (await debianTool(debianPackage, program)).command;
  const options = { encoding: 'buffer', maxBuffer: MAX_MODULE_SIZE } as const;
  return (await promisify(execFile)(command, ['-dc', '--', path], options)).stdout;
}

async function readModule(path: string): Promise<Module> {
  const contents = await decompress(path).catch((error: unknown) => {
    throw new InputError(`Cannot read the module ${path}: ${messageOf(error).trim().split('\n').at(-1)}`);
  });
  const info = sectionStrings(contents, '.modinfo');
  if (!info) throw new InputError(`${path} is not a kernel module.`);
  const dependencies = info.flatMap((line) => {
    if (line.startsWith('depends=')) return line.slice('depends='.length).split(',');
    return line.startsWith('softdep=') ? (/pre:(.*?)(post:|$)/.exec(line)?.[1].split(' ') ?? []) : [];
  });
  return { name: moduleName(path), contents, dependencies: dependencies.filter(Boolean).map(moduleName) };
}

/** Links to folders, such as `build` and `source`, are not followed. */
function moduleFiles(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return moduleFiles(path);
    return MODULE_FILE.test(entry.name) ? [path] : [];
  });
}

function linesOf(path: string): string[] | undefined {
  return existsSync(path) ? readFileSync(path, 'utf8').split('\n').filter(Boolean) : undefined;
}

export class Modules {
  /** The names of built-in modules, if the folder lists them. */
  readonly builtIn: ReadonlySet<string> | undefined;
  private readonly paths = new Map<string, string>();
  private readonly read = new Map<string, Promise<Module>>();

  /** @param folder A `lib/modules/VERSION` folder or a build tree, if there is one. */
  constructor(folder?: string) {
    if (folder === undefined) return;
    const builtIn = linesOf(join(folder, 'modules.builtin'));
    this.builtIn = builtIn && new Set(builtIn.map(moduleName));
    // As for depmod, a module in updates/ or extra/ replaces the kernel's own.
    const files = moduleFiles(folder);
    const below = (name: string): string[] => {
      const prefix = join(folder, name, '/');
      return files.filter((path) => path.startsWith(prefix));
    };
    for (const path of [...files, ...below('extra'), ...below('updates')]) {
      // A build tree keeps the file of a module that has since been built in.
      if (!this.builtIn?.has(moduleName(path))) this.addFile(path);
    }
  }

  /** Adds a module from elsewhere, in place of any of the same name, and returns that name. */
  addFile(path: string): string {
    const name = moduleName(path);
    this.paths.set(name, path);
    return name;
  }

  isFile(name: string): boolean {
    return this.paths.has(name);
  }

  /** Those whose files lie in a folder of the kernel's tree, such as `drivers/vfio/`. */
  namesBelow(folder: string): string[] {
    return [...this.paths].filter(([, path]) => path.includes(`/${folder}`)).map(([name]) => name);
  }

  /** Whether the kernel has it; `undefined` if only the running kernel can tell. */
  has(name: string): boolean | undefined {
    return this.isFile(name) || this.builtIn?.has(name);
  }

  /** Those of some modules that are files, and all that they need, each after its dependencies. */
  async withDependencies(names: Iterable<string>): Promise<Module[]> {
    const seen = new Set<string>();
    const ordered: Module[] = [];
    const visit = async (name: string): Promise<void> => {
      const path = this.paths.get(name);
      if (path === undefined || seen.has(name)) return;
      seen.add(name);
      const reading = this.read.get(path) ?? readModule(path);
      this.read.set(path, reading);
      const module = await reading;
      for (const dependency of module.dependencies) await visit(dependency);
      ordered.push(module);
    };
    for (const name of names) await visit(name);
    return ordered;
  }
}
