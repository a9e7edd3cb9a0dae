/** Where the guest has loaded its modules' code, as init reports it. */
import { Subject } from 'rxjs';

/** So that a guest that loads modules for ever cannot use up the host's memory. */
const MAX_SECTIONS = 20_000;

export interface LoadedSection {
  readonly module: string;
  readonly section: string;
  readonly start: bigint;
}

export class LoadedModules {
  /** Init has reported a module. */
  readonly reports = new Subject<void>();
  private readonly loaded = new Map<string, LoadedSection>();

  /** The oldest first. Unloaded modules stay, since a finding may name a store that is long past. */
  get sections(): LoadedSection[] {
    return [...this.loaded.values()];
  }

  /** Takes lines of `MODULE SECTION ADDRESS`. */
  add(report: string): void {
    for (const [line, module, section, start] of report.matchAll(/^(\w+) (\S+) (0x[0-9a-f]{1,16})$/gm)) {
      this.loaded.delete(line);
      this.loaded.set(line, { module, section, start: BigInt(start) });
      if (this.loaded.size > MAX_SECTIONS) this.loaded.delete(this.loaded.keys().next().value ?? '');
    }
    this.reports.next();
  }
}
