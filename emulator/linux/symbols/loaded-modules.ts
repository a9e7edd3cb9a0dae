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
  /** Init has reported the modules that are new. */
  readonly reports = new Subject<void>();
  private readonly loaded = new Map<string, LoadedSection>();
  private recent: LoadedSection[] = [];
  private present = new Set<string>();

  /** The oldest first. Unloaded modules stay, since a finding may name a store that is long past. */
  get sections(): LoadedSection[] {
    return [...this.loaded.values()];
  }

  /** Takes lines of `MODULE SECTION ADDRESS`. */
  add(report: string): void {
    for (const [line, module, section, start] of report.matchAll(/^(\w+) (\S+) (0x[0-9a-f]{1,16})$/gm)) {
      const each = { module, section, start: BigInt(start) };
      this.loaded.delete(line);
      this.loaded.set(line, each);
      if (this.loaded.size > MAX_SECTIONS) this.loaded.delete(this.loaded.keys().next().value ?? '');
      if (this.recent.length < MAX_SECTIONS) this.recent.push(each);
    }
  }

  /** Takes a `<NAME STATE ADDRESS>` for each module that the guest has now. It follows their sections. */
  setList(list: string): void {
    this.present = new Set([...list.matchAll(/<(\w+) /g)].map(([, name]) => name));
    this.reports.next();
  }

  /** The sections that have been in place at some time since the last call. */
  takeRecent(): LoadedSection[] {
    const { recent, present } = this;
    const latest = new Map(recent.map((each) => [`${each.module} ${each.section}`, each]));
    // The kernel frees a module's init code as soon as it has run.
    this.recent = [...latest.values()].filter(
      ({ module, section }) => present.has(module) && !section.startsWith('.init'),
    );
    return recent;
  }
}
