/** The code of vmlinux or of one module. */
import { posix } from 'node:path';
import type { Frame } from '../../../devices/core/frame.js';
import type { Arch } from '../tools/arch.js';
import { type FunctionSymbol, listSymbols, type SourceLine, sourceLines, type SymbolListing } from './binutils.js';
import { sourceName, SymbolTable } from './symbol-table.js';

/** A byte of code. In a module, the address counts from the start of the section. */
export type CodeAddress = Pick<FunctionSymbol, 'section' | 'address'>;

/** Where a path joins the kernel's tree, if it does not start with the top that we know. */
const WITHIN_TREE = /(?:^|\/)((?:arch\/\w+\/)?include\/.*|drivers\/.*)$/;
/** Where our guest module was compiled, which is gone by now. */
const SCRATCH_FOLDER = /^.*(\.partial\/scratch|\/modules\/[^/]+\/build)\//;
/** A test kernel may start from the objects of another, which were compiled in that one's folder. */
const TEST_KERNEL_FOLDER = /^.*\/test-kernels\/[^/]+\/[^/]+\/linux\/(build\/)?/;
const START_KERNEL_FILE = 'init/main.c';

/** A compiler's path as one from the top of the kernel's tree. A file from elsewhere keeps its own. */
export function treePath(path: string, top: string | undefined): string {
  const normal = posix.normalize(path);
  if (TEST_KERNEL_FOLDER.test(normal)) return normal.replace(TEST_KERNEL_FOLDER, '');
  if (top && normal.startsWith(top)) return normal.slice(top.length);
  return WITHIN_TREE.exec(normal)?.[1] ?? normal.replace(SCRATCH_FOLDER, '');
}

export class ObjectFile {
  private readonly tables = new Map<string, SymbolTable>();
  private readonly known = new Map<string, Frame[]>();
  private byName: Map<string, FunctionSymbol[]> | undefined;

  private constructor(
    readonly arch: Arch,
    readonly path: string,
    readonly listing: SymbolListing,
    /** The top of the kernel's tree as the compiler saw it, with a closing slash. */
    readonly top: string | undefined,
    /** Undefined for vmlinux. */
    readonly module?: string,
  ) {}

  static async vmlinux(arch: Arch, path: string): Promise<ObjectFile> {
    const listing = await listSymbols(arch, path);
    const start = listing.hasLines ? listing.functions.filter(({ name }) => name === 'start_kernel') : [];
    const [frames] = await sourceLines(
      arch,
      path,
      start.map(({ address }) => address),
    );
    const main = posix.normalize((frames as SourceLine[] | undefined)?.at(-1)?.path ?? '');
    const top = main.endsWith(START_KERNEL_FILE) ? main.slice(0, -START_KERNEL_FILE.length) : undefined;
    return new ObjectFile(arch, path, listing, top);
  }

  static async module(arch: Arch, path: string, name: string, top: string | undefined): Promise<ObjectFile> {
    return new ObjectFile(arch, path, await listSymbols(arch, path), top, name);
  }

  /** Static functions of several files may share a name. */
  functionsNamed(name: string): FunctionSymbol[] {
    if (!this.byName) {
      this.byName = new Map();
      for (const each of this.listing.functions) {
        this.byName.set(each.name, [...(this.byName.get(each.name) ?? []), each]);
      }
    }
    return this.byName.get(name) ?? [];
  }

  /** The frames of each address, innermost first. There are none for an address outside every function. */
  async frames(addresses: readonly CodeAddress[]): Promise<Frame[][]> {
    const keyOf = ({ section, address }: CodeAddress): string => `${section} ${address}`;
    const missing = addresses.filter((each) => !this.known.has(keyOf(each)));
    for (const [index, frames] of (await this.lookUp(missing)).entries()) this.known.set(keyOf(missing[index]), frames);
    return addresses.map((each) => this.known.get(keyOf(each)) ?? []);
  }

  /** As `frames`, but keeps nothing: for many addresses that are asked for once. */
  async lookUp(addresses: readonly CodeAddress[]): Promise<Frame[][]> {
    const sectionOf = ({ section }: CodeAddress): string | undefined => this.module && section;
    const lines = new Map<CodeAddress, SourceLine[]>();
    for (const section of new Set(this.listing.hasLines ? addresses.map(sectionOf) : [])) {
      const asked = addresses.filter((each) => sectionOf(each) === section);
      const offsets = asked.map(({ address }) => address);
      const answers = await sourceLines(this.arch, this.path, offsets, section);
      for (const [index, each] of asked.entries()) lines.set(each, answers[index]);
    }
    return addresses.map((each) => this.framesFrom(each, lines.get(each) ?? []));
  }

  private framesFrom({ section, address }: CodeAddress, lines: readonly SourceLine[]): Frame[] {
    const module = this.module === undefined ? {} : { module: this.module };
    // Without debug information for this address, addr2line guesses from the symbols, and gives no line.
    if (lines.some(({ line }) => line > 0)) {
      return lines.map(({ function: name, path, line }, index) => ({
        function: sourceName(name),
        file: treePath(path, this.top),
        ...(line > 0 && { line }),
        ...module,
        ...(index < lines.length - 1 && { inlined: true }),
      }));
    }
    const frame = this.tableOf(section).frameAt(address);
    return frame ? [{ ...frame, ...module }] : [];
  }

  private tableOf(section: string): SymbolTable {
    const table =
      this.tables.get(section) ?? new SymbolTable(this.listing.functions.filter((each) => each.section === section));
    this.tables.set(section, table);
    return table;
  }
}
