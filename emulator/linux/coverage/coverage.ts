/** The lines of the IOMMU and VFIO drivers that have run, over any number of boots of one kernel. */
import { InputError } from '../../../devices/core/errors.js';
import type { KernelSymbols } from '../symbols/index.js';
import type { LoadedSection } from '../symbols/loaded-modules.js';
import { compareAddresses, lastAtOrBelow } from '../symbols/symbol-table.js';
import { progress } from '../tools/run.js';
import { byFile, type FileCoverage } from './lcov.js';
import { COVERED_FOLDERS, lineMap, type Span } from './line-map.js';

/** Virtual addresses from `start` up to, but without, `end`. */
export interface CodeRange {
  readonly start: bigint;
  readonly end: bigint;
}

function keyOf(module: string, section: string): string {
  return `${module} ${section}`;
}

function sorted(spans: readonly Span[]): Span[] {
  return spans.toSorted((a, b) => compareAddresses(a.start, b.start));
}

export class Coverage {
  private readonly ran = new Set<Span>();
  private readonly builtIn: Span[];
  /** By module and section. */
  private readonly modular = new Map<string, Span[]>();

  constructor(builtIn: readonly Span[], modules: ReadonlyMap<string, readonly Span[]> = new Map()) {
    this.builtIn = sorted(builtIn);
    for (const [module, spans] of modules) {
      for (const name of new Set(spans.map(({ section }) => section))) {
        this.modular.set(keyOf(module, name), sorted(spans.filter(({ section }) => section === name)));
      }
    }
  }

  /** Reads the kernel's line tables. It throws an InputError if there are none. */
  static async of(symbols: KernelSymbols): Promise<Coverage> {
    const { image, modules } = symbols.kernel;
    const vmlinux = await symbols.object();
    if (!vmlinux?.listing.hasLines) {
      const lack = vmlinux ? `${vmlinux.path} has none` : `there is no vmlinux for ${image}`;
      throw new InputError(
        `--coverage needs the kernel's line tables, and ${lack}. Use --kernel-source or --test-kernel, ` +
          'or give --kernel-build a tree that was built with CONFIG_DEBUG_INFO.',
      );
    }
    const modular = new Map<string, Span[]>();
    for (const name of COVERED_FOLDERS.flatMap((folder) => modules.namesBelow(folder))) {
      const object = await symbols.object(name);
      if (object?.listing.hasLines) modular.set(name, await lineMap(object));
      else progress(`the module ${name} has no line tables, so the coverage leaves it out`);
    }
    const builtIn = await lineMap(vmlinux);
    if (builtIn.length === 0 && modular.size === 0) {
      throw new InputError(`--coverage: ${vmlinux.path} has no line tables for ${COVERED_FOLDERS.join(' or ')}.`);
    }
    return new Coverage(builtIn, modular);
  }

  /**
   * Notes code that has run, and returns the spans that had not run before.
   * @param loaded Where modules were meanwhile.
   */
  add(executed: readonly CodeRange[], loaded: readonly LoadedSection[] = []): Span[] {
    const found = this.mark(this.builtIn, 0n, executed);
    const inModules = loaded.flatMap(({ module, section, start }) =>
      this.mark(this.modular.get(keyOf(module, section)) ?? [], start, executed),
    );
    return [...found, ...inModules];
  }

  /** Each file that has code in this kernel, by its path. */
  files(): FileCoverage[] {
    return byFile([this.builtIn, ...this.modular.values()].flat(), (span) => this.ran.has(span));
  }

  private mark(spans: readonly Span[], base: bigint, executed: readonly CodeRange[]): Span[] {
    const found: Span[] = [];
    if (spans.length === 0) return found;
    const [low, high] = [base + spans[0].start, base + spans[spans.length - 1].end];
    for (const { start, end } of executed) {
      if (end <= low || start >= high) continue;
      const [from, to] = [start - base, end - base];
      const first = lastAtOrBelow(spans, from, (span) => span.start);
      for (let index = Math.max(first, 0); index < spans.length && spans[index].start < to; index++) {
        const span = spans[index];
        if (span.end <= from || this.ran.has(span)) continue;
        this.ran.add(span);
        found.push(span);
      }
    }
    return found;
  }
}
