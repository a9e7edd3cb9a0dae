/** What names the code of one kernel and its modules. Nothing is read until it is asked for. */
import { existsSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { messageOf } from '../../../devices/core/errors.js';
import type { Frame } from '../../../devices/core/frame.js';
import { temporaryFolder } from '../../util/cleanup.js';
import type { GuestKernel } from '../kernel/choose.js';
import type { Arch } from '../tools/arch.js';
import { progress } from '../tools/run.js';
import { readKallsyms } from './kallsyms.js';
import { annotateReport, stackOfReport } from './kernel-report.js';
import { ObjectFile } from './object-file.js';
import { readSystemMap, SymbolTable } from './symbol-table.js';

export interface SymbolSources extends Pick<GuestKernel, 'image' | 'modules'> {
  readonly arch: Arch;
  readonly vmlinux?: string;
}

/** A report without names is better than none. */
export function withoutSymbols(what: string, error: unknown): undefined {
  progress(`cannot read the symbols of ${what}: ${messageOf(error)}`);
  return undefined;
}

export class KernelSymbols {
  private readonly objects = new Map<string | undefined, Promise<ObjectFile | undefined>>();
  private table: SymbolTable | undefined;
  private folder: string | undefined;

  constructor(readonly kernel: SymbolSources) {}

  /** A module, or without a name vmlinux, if we have its file. */
  object(module?: string): Promise<ObjectFile | undefined> {
    const object =
      this.objects.get(module) ??
      this.open(module).catch((error: unknown) => withoutSymbols(module ?? 'vmlinux', error));
    this.objects.set(module, object);
    return object;
  }

  /** For a kernel without vmlinux: its functions by the System.map beside it, or else by its own table in `ram`. */
  functionsOfImage(ram: () => Buffer): SymbolTable {
    if (this.table) return this.table;
    const { image, arch } = this.kernel;
    const version = /^vmlinu[xz](-.+)$/.exec(basename(image))?.[1];
    const map = join(dirname(image), `System.map${version ?? ''}`);
    // Debian's System.map only says where to get the real one.
    const listed = existsSync(map) ? readSystemMap(map) : [];
    const functions = listed.length > 0 ? listed : readKallsyms(ram(), arch);
    const table = new SymbolTable(functions);
    // A later boot may get further.
    if (functions.length > 0) this.table = table;
    return table;
  }

  /** A report of the kernel's, with the file and line of each `function+0x10/0x20 [module]`, and its inlined frames. */
  annotate(report: string): Promise<string> {
    return annotateReport(report, (module) => this.object(module)).catch(
      (error: unknown) => withoutSymbols('a report', error) ?? report,
    );
  }

  /** The frames that a report of the kernel's names, in its order, without those that it marks as guesses. */
  stackOf(report: string): Promise<Frame[]> {
    return stackOfReport(report, (module) => this.object(module)).catch(
      (error: unknown) => withoutSymbols('a report', error) ?? stackOfReport(report, () => Promise.resolve(undefined)),
    );
  }

  private async open(name: string | undefined): Promise<ObjectFile | undefined> {
    const { arch, vmlinux, modules } = this.kernel;
    if (name === undefined) return vmlinux === undefined ? undefined : ObjectFile.vmlinux(arch, vmlinux);
    const module = (await modules.withDependencies([name])).at(-1);
    if (!module) return undefined;
    // Its own file may be compressed.
    const path = join((this.folder ??= temporaryFolder().path), `${name}.ko`);
    writeFileSync(path, module.contents);
    return ObjectFile.module(arch, path, name, (await this.object())?.top);
  }
}

const symbolsByKernel = new WeakMap<SymbolSources, KernelSymbols>();

/** All boots of a kernel share what has been read. */
export function kernelSymbols(kernel: SymbolSources): KernelSymbols {
  const symbols = symbolsByKernel.get(kernel) ?? new KernelSymbols(kernel);
  symbolsByKernel.set(kernel, symbols);
  return symbols;
}
