/** What binutils reads from an ELF file for us. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from '../../util/cleanup.js';
import { ARCHES, type Arch } from '../tools/arch.js';
import { run } from '../tools/run.js';
import { debianToolchain } from '../tools/toolchain.js';

/** A function's code. In a module, which is not linked, an address counts from the start of its section. */
export interface FunctionSymbol {
  readonly name: string;
  readonly section: string;
  readonly address: bigint;
  /** 0 if it is not known, as for some assembly. */
  readonly size: number;
}

export interface CodeSection {
  readonly name: string;
  readonly address: bigint;
  readonly size: number;
}

export interface SymbolListing {
  readonly sections: CodeSection[];
  readonly functions: FunctionSymbol[];
  readonly hasLines: boolean;
}

/** What the debug information says of an address, with the path as the compiler knew it. */
export interface SourceLine {
  readonly function: string;
  readonly path: string;
  readonly line: number;
}

export interface Instruction {
  readonly address: bigint;
  /** It always jumps or returns. */
  readonly leaves: boolean;
}

const LEAVES = /^((b|b\.[nw]|br|bx|ret|jmp)(\s|$)|(pop|ldm)\s.*pc\})/;
const SECTION = /^ *\[ *(\d+)\] (\S+) +\S+ +([0-9a-f]+) [0-9a-f]+ ([0-9a-f]+) [0-9a-f]+ +([A-Za-z]*) /gm;
const SYMBOL = /^ *\d+: ([0-9a-f]+) +(\w+) (FUNC|NOTYPE) +(\w+) +\w+(?: +\[.*?\])? +(\d+) ([^$.\s]\S*)$/gm;

export async function binutil(arch: Arch, program: string): Promise<string> {
  return join((await debianToolchain(arch)).bin, `${ARCHES[arch].triplet}-${program}`);
}

export async function listSymbols(arch: Arch, file: string): Promise<SymbolListing> {
  const listing = await run(await binutil(arch, 'readelf'), ['--wide', '--sections', '--syms', file]);
  const sections = new Map<string, CodeSection>();
  let hasLines = false;
  for (const [, index, name, address, size, flags] of listing.matchAll(SECTION)) {
    if (flags.includes('X')) sections.set(index, { name, address: BigInt(`0x${address}`), size: parseInt(size, 16) });
    hasLines ||= /^\.z?debug_line$/.test(name);
  }
  const functions: FunctionSymbol[] = [];
  for (const [, value, size, type, binding, index, name] of listing.matchAll(SYMBOL)) {
    const section = sections.get(index)?.name;
    // A local label without a type lies within a function.
    if (section === undefined || (type === 'NOTYPE' && binding === 'LOCAL')) continue;
    const address = BigInt(`0x${value}`) & (ARCHES[arch].hasThumb ? ~1n : ~0n);
    functions.push({ name, section, address, size: Number(size) });
  }
  return { sections: [...sections.values()], functions, hasLines };
}

/** The lines of one address: two of output for each frame. */
function parseFrames(output: string): SourceLine[] {
  const lines = output.split('\n');
  const frames: SourceLine[] = [];
  for (let at = 0; at + 1 < lines.length; at += 2) {
    const [, path, line] = /^(.*):(\d+|\?)(?: \(discriminator \d+\))?$/.exec(lines[at + 1]) ?? [];
    if (path && path !== '??') frames.push({ function: lines[at], path, line: Number(line) || 0 });
  }
  return frames;
}

/**
 * For each address, its frames: the innermost first, and last the function into which the others were inlined.
 * @param section The addresses are offsets in this section.
 */
export async function sourceLines(
  arch: Arch,
  file: string,
  addresses: readonly bigint[],
  section?: string,
): Promise<SourceLine[][]> {
  if (addresses.length === 0) return [];
  const folder = temporaryFolder();
  try {
    const list = join(folder.path, 'addresses');
    writeFileSync(list, addresses.map((address) => `0x${address.toString(16)}\n`).join(''));
    const options = ['--addresses', '--functions', '--inlines', '-e', file, ...(section ? ['-j', section] : [])];
    const output = await run(await binutil(arch, 'addr2line'), [...options, `@${list}`]);
    const answers = output.split(/^0x[0-9a-f]+\n/m).slice(1);
    return addresses.map((_, index) => parseFrames(answers[index] ?? ''));
  } finally {
    folder.remove();
  }
}

/** The instructions in a part of a section. Data among the code, as on 32-bit Arm, is left out. */
export async function instructionsIn(
  arch: Arch,
  file: string,
  { name, address, size }: CodeSection,
): Promise<Instruction[]> {
  const range = [`--start-address=${address}`, `--stop-address=${address + BigInt(size)}`];
  const options = ['--disassemble', '--no-show-raw-insn', '-j', name, ...range];
  const listing = await run(await binutil(arch, 'objdump'), [...options, file]);
  return [...listing.matchAll(/^ *([0-9a-f]+):\t(?!\.word)(.*)/gm)].map(([, start, text]) => ({
    address: BigInt(`0x${start}`),
    leaves: LEAVES.test(text),
  }));
}
