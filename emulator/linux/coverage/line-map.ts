/**
 * Which lines each piece of code stands for, in the IOMMU and VFIO drivers. The first instruction of every function
 * tells whether the function is theirs. Then each of its instructions is looked up, with the calls through which it was
 * inlined, so a line that only calls `writel` has code too. That takes seconds, and is kept in the cache.
 *
 * Code that the compiler adds between blocks has no line of its own, and seems to go on with the line before it. So what
 * follows a jump without a change of line is left out, or it would make an error return look as if it had run.
 */
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Frame } from '../../../devices/core/frame.js';
import { cachePath } from '../../util/paths.js';
import { type CodeSection, type FunctionSymbol, type Instruction, instructionsIn } from '../symbols/binutils.js';
import type { ObjectFile } from '../symbols/object-file.js';
import { compareAddresses, lastAtOrBelow } from '../symbols/symbol-table.js';
import { cached, digest } from '../tools/cache.js';
import { progress } from '../tools/run.js';

export const COVERED_FOLDERS = ['drivers/iommu/', 'drivers/vfio/'];

const CACHE_FOLDER = 'line-maps';
const CACHE_LIFETIME_MS = 7 * 24 * 60 * 60 * 1000;
/** Changes with what the cache holds. */
const CACHE_VERSION = 2;
/** Disassembling the code between two functions that are this near costs less than starting objdump again. */
const MAX_GAP = 0x40000n;
/** So many instructions are looked up at once, which bounds the memory that their frames take. */
const BATCH = 100_000;

export interface Line {
  /** From the top of the kernel's tree. */
  readonly file: string;
  readonly line: number;
  readonly function: string;
}

/** Instructions in a row that stand for the same lines. In a module, addresses count from the start of the section. */
export interface Span {
  readonly section: string;
  readonly start: bigint;
  readonly end: bigint;
  /** The innermost first, and then the calls through which it was inlined. */
  readonly lines: readonly Line[];
}

interface StoredMap {
  readonly lines: Line[];
  readonly spans: [section: string, start: string, size: number, lines: number[]][];
}

function isCovered(file: string | undefined): file is string {
  return COVERED_FOLDERS.some((folder) => file?.startsWith(folder));
}

function endOf({ address, size }: FunctionSymbol | CodeSection): bigint {
  return address + BigInt(size);
}

/** Parts of sections that hold some functions, which are sorted by section and address. */
function partsAround(functions: readonly FunctionSymbol[]): { part: CodeSection; own: FunctionSymbol[] }[] {
  const groups: FunctionSymbol[][] = [];
  for (const [index, each] of functions.entries()) {
    const last = functions[index - 1] as FunctionSymbol | undefined;
    if (last?.section === each.section && each.address - endOf(last) < MAX_GAP) groups[groups.length - 1].push(each);
    else groups.push([each]);
  }
  return groups.map((own) => {
    const [{ section, address }] = own;
    return { part: { name: section, address, size: Number(endOf(own[own.length - 1]) - address) }, own };
  });
}

async function coveredInstructions(object: ObjectFile): Promise<(Instruction & { section: string; end: bigint })[]> {
  const all = object.listing.functions.filter(({ size }) => size > 0);
  const entries = await object.lookUp(all);
  const functions = all
    .filter((_, index) => isCovered(entries[index].at(-1)?.file))
    .sort((a, b) => a.section.localeCompare(b.section) || compareAddresses(a.address, b.address));
  const instructions = [];
  for (const { part, own } of partsAround(functions)) {
    const code = await instructionsIn(object.arch, object.path, part);
    for (const [index, { address, leaves }] of code.entries()) {
      const limit = endOf(own[lastAtOrBelow(own, address, (each) => each.address)]);
      const next = code.at(index + 1)?.address ?? limit;
      if (address < limit) instructions.push({ section: part.name, address, leaves, end: next < limit ? next : limit });
    }
  }
  return instructions;
}

async function readMap(object: ObjectFile): Promise<StoredMap> {
  const map: StoredMap = { lines: [], spans: [] };
  const numbers = new Map<string, number>();
  const numberOf = ({ file, line, function: name }: Frame): number[] => {
    if (!isCovered(file) || line === undefined) return [];
    const key = `${file} ${line} ${name}`;
    const number = numbers.get(key) ?? map.lines.push({ file, line, function: name }) - 1;
    numbers.set(key, number);
    return [number];
  };
  const instructions = await coveredInstructions(object);
  let previous: { section: string; end: bigint; lines: string; leaves: boolean } | undefined;
  for (let first = 0; first < instructions.length; first += BATCH) {
    const batch = instructions.slice(first, first + BATCH);
    for (const [index, frames] of (await object.lookUp(batch)).entries()) {
      const { section, address, end, leaves } = batch[index];
      const lines = frames.flatMap(numberOf);
      const continues = previous?.end === address && previous.section === section && previous.lines === String(lines);
      const isStray = continues && previous?.leaves === true;
      if (!continues) map.spans.push([section, String(address), Number(end - address), lines]);
      else if (!isStray) map.spans[map.spans.length - 1][2] += Number(end - address);
      previous = { section, end, lines: String(lines), leaves: leaves || isStray };
    }
  }
  return map;
}

/** Each build of a kernel leaves a map of some megabytes. */
function forgetOldMaps(): void {
  for (const name of readdirSync(cachePath(CACHE_FOLDER))) {
    const path = cachePath(CACHE_FOLDER, name);
    const made = statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? Infinity;
    if (Date.now() - made > CACHE_LIFETIME_MS) rmSync(path, { recursive: true, force: true });
  }
}

/** The spans of vmlinux or of a module. */
export async function lineMap(object: ObjectFile): Promise<Span[]> {
  // A module's file is a new copy in each run, and vmlinux may be too large to read for its digest alone.
  const { size, mtimeMs } = statSync(object.path);
  const identity = object.module ? readFileSync(object.path) : `${object.path} ${size} ${mtimeMs}`;
  const entry = await cached(`${CACHE_FOLDER}/${CACHE_VERSION}-${digest(identity)}`, async (folder) => {
    progress(`reading the line tables of ${object.module ?? object.path}`);
    forgetOldMaps();
    writeFileSync(join(folder, 'map.json'), JSON.stringify(await readMap(object)));
  });
  const { lines, spans } = JSON.parse(readFileSync(join(entry, 'map.json'), 'utf8')) as StoredMap;
  return spans.map(([section, start, length, numbers]) => ({
    section,
    start: BigInt(start),
    end: BigInt(start) + BigInt(length),
    lines: numbers.map((number) => lines[number]),
  }));
}
