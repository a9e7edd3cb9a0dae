/** Finds and reads machine files. */
import { existsSync, readdirSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { MiB } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import { quote } from '../../../devices/core/properties.js';
import { suggest } from '../../../devices/core/suggest.js';
import { packagePath } from '../../util/paths.js';
import { readTextFile } from '../../util/text-file.js';
import { formatPath, type MachineSource, type Dictionary } from './source.js';
import { parseYaml } from './yaml.js';

const MAX_FILE_BYTES = 1 * MiB;

declare const BUILT_BOARDS: Record<string, unknown> | undefined;

const BOARDS = packagePath('emulator/machine/boards');
const boards = new Map<string, MachineSource>();

export function boardNames(): string[] {
  return readdirSync(BOARDS)
    .filter((file) => file.endsWith('.yaml'))
    .map((file) => file.slice(0, -'.yaml'.length))
    .sort();
}

/** @param machine A board's name, the path of a machine file, or what such a file would hold. */
export function readSource(machine: string | Dictionary): MachineSource {
  if (typeof machine !== 'string') {
    return { data: machine, folder: process.cwd(), locate: (path) => formatPath(path) || 'the machine' };
  }
  const known = boards.get(machine);
  if (known) return known;
  if (boardNames().includes(machine)) {
    const source = readBoard(machine);
    boards.set(machine, source);
    return source;
  }
  if (!/[./]/.test(machine) && !existsSync(machine)) {
    throw new InputError(`${quote(machine)} is neither a board nor a file; ${suggest(machine, boardNames())}`);
  }
  return readMachineFile(machine, machine);
}

/** The parser is slow to start, so the build has parsed the boards. Only a message needs the file, for its line. */
function readBoard(name: string): MachineSource {
  const read = (): MachineSource => readMachineFile(resolve(BOARDS, `${name}.yaml`), `board ${name}`);
  if (typeof BUILT_BOARDS === 'undefined') return read();
  return { data: BUILT_BOARDS[name], folder: BOARDS, locate: (path) => read().locate(path) };
}

function readMachineFile(path: string, shownAs: string): MachineSource {
  const { data, place } = parseYaml(readTextFile(path, MAX_FILE_BYTES), shownAs);
  return {
    data,
    folder: dirname(resolve(path)),
    locate: (steps) => [place(steps), formatPath(steps)].filter(Boolean).join(': '),
  };
}
