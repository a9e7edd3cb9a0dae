/** Source lines for the code that a report of the kernel's names, as in `iommu_map+0x10/0x20 [module]`. */
import { formatFrame, type Frame } from '../../../devices/core/frame.js';
import type { FunctionSymbol } from './binutils.js';
import type { CodeAddress, ObjectFile } from './object-file.js';
import { sourceName } from './symbol-table.js';

/** A module's name may be followed by its build ID. */
const MENTION = /(\? )?(?<![\w.$])([A-Za-z_][\w.$]{0,511})\+0x([0-9a-f]+)\/0x([0-9a-f]+)(?: \[(\w+)(?: [0-9a-f]+)?\])?/;
/** These lines name an instruction itself. All others name a return address, which follows its call. */
const EXACT = /\b(RIP: |pc : |PC is at |WARNING: )/;
/** The kernel counts the padding after a function as part of it. */
const MAX_PADDING = 64;
const MAX_MENTIONS = 2000;

type OpenObject = (module: string | undefined) => Promise<ObjectFile | undefined>;

interface Mention {
  readonly line: number;
  readonly column: number;
  readonly text: string;
  /** The unwinder found it on the stack, but not as part of the chain of calls. */
  readonly guess: boolean;
  readonly name: string;
  readonly offset: number;
  readonly size: number;
  readonly module: string | undefined;
  /** Empty without debug information. */
  frames: Frame[];
}

function mentionsIn(lines: readonly string[]): Mention[] {
  const mentions = lines.flatMap((text, line): Mention[] => {
    const match = MENTION.exec(text);
    if (!match) return [];
    const [whole, guess, name, offset, size] = match;
    const numbers = { offset: parseInt(offset, 16), size: parseInt(size, 16) };
    return [{ line, column: match.index, text: whole, guess: !!guess, name, ...numbers, module: match[5], frames: [] }];
  });
  return mentions.slice(0, MAX_MENTIONS);
}

/** Of several functions with one name, the size tells which is meant. If it does not, no line is better than a wrong one. */
function symbolFor(object: ObjectFile, { name, offset, size }: Mention): FunctionSymbol | undefined {
  const named = object.functionsNamed(name).filter((each) => each.size === 0 || (each.size <= size && offset <= size));
  const fitting = named.length > 1 ? named.filter((each) => size - each.size < MAX_PADDING) : named;
  return fitting.length === 1 ? fitting[0] : undefined;
}

async function resolve(lines: readonly string[], open: OpenObject): Promise<Mention[]> {
  const mentions = mentionsIn(lines);
  // Arm's call traces repeat the instruction as their first line.
  const exact = new Set(mentions.filter(({ line }) => EXACT.test(lines[line])).map(({ text }) => text));
  const reliable = mentions.filter(({ guess }) => !guess);
  for (const module of new Set(reliable.map((each) => each.module))) {
    const object = await open(module);
    if (!object?.listing.hasLines) continue;
    const found = reliable.flatMap((mention): [Mention, CodeAddress][] => {
      const symbol = mention.module === module ? symbolFor(object, mention) : undefined;
      const { text, offset } = mention;
      const within = exact.has(text) ? offset : Math.max(0, offset - 1);
      return symbol ? [[mention, { section: symbol.section, address: symbol.address + BigInt(within) }]] : [];
    });
    const frames = await object.frames(found.map(([, address]) => address));
    for (const [index, [mention]] of found.entries()) mention.frames = frames[index].filter(({ file }) => file);
  }
  return mentions;
}

/** Adds the file and line to each mention. In a call trace, the inlined frames get lines of their own above it. */
export async function annotateReport(report: string, open: OpenObject): Promise<string> {
  const lines = report.split('\n');
  for (const { line, column, text, frames } of await resolve(lines, open)) {
    const outermost = frames.at(-1);
    if (!outermost) continue;
    const [before, after] = [lines[line].slice(0, column), lines[line].slice(column + text.length)];
    const inlined = frames.slice(0, -1).map((frame) => `${formatFrame(frame)} [inlined]`);
    const own = `${before}${text}${formatFrame({ ...outermost, function: '' })}${after}`;
    const inTrace = /^(\[[^\]]*\])*\s*$/.test(before);
    const others = inlined.map((each) => `${inTrace ? before : `${/^\s*/.exec(before)?.[0]}  in `}${each}`);
    lines[line] = (inTrace ? [...others, own] : [own, ...others]).join('\n');
  }
  return lines.join('\n');
}

export async function stackOfReport(report: string, open: OpenObject): Promise<Frame[]> {
  const mentions = (await resolve(report.split('\n'), open)).filter(({ guess }) => !guess);
  return mentions
    .filter(({ text }, index) => text !== mentions[index - 1]?.text)
    .flatMap(({ frames, name, offset, module }) =>
      frames.length > 0 ? frames : [{ function: sourceName(name), offset, ...(module && { module }) }],
    );
}
