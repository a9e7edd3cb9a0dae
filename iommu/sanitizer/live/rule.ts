/** What a rule on live tables hears, and how it shows an entry. */
import { hex } from '../../../devices/core/bits.js';
import type { Clean, RegisterWrite, Store } from '../../../devices/core/cpu-observer.js';
import type { JsonObject } from '../../../devices/core/component.js';
import { formatWords } from '../wording.js';
import { entryName, type EntryStore, type LiveTable } from './kind.js';

/** The store or the register write that lets hardware read something. */
export interface Publication {
  readonly action: Store | RegisterWrite;
  /** `the L1STD at 0x1000`, or a register's name. */
  readonly name: string;
  /** What its findings fold by. */
  readonly cause: string;
  readonly change?: EntryStore;
}

export interface LiveRule {
  stored?(change: EntryStore): void;
  cleaned?(table: LiveTable, clean: Clean): void;
  /**
   * A table has become reachable, and its past is known. This comes after `stored` for the store that did it.
   * @param direct The publication itself points to it, and not to a table above it.
   */
  linked?(table: LiveTable, by: Publication, direct: boolean): void;
  unlinked?(table: LiveTable): void;
  invalidated?(cache: string, names?: (change: EntryStore) => boolean): void;
  synchronized?(): void;
  /** It is not called in a dry run. */
  checkpoint?(): void;
}

export function publicationOf(change: EntryStore): Publication {
  return { action: change.store, name: `the ${entryName(change)}`, cause: change.table.kind.name, change };
}

/** An entry then and now, as lines of a message and as fields of a finding. */
export function showChange(
  { table, address }: EntryStore,
  old: Uint32Array,
  words: Uint32Array,
): { lines: string; facts: JsonObject } {
  const [then, now] = [formatWords(old), formatWords(words)];
  const descriptor = { name: table.kind.name, address: hex(address), then, now };
  return { lines: `  then ${then}\n  now  ${now}`, facts: { descriptor } };
}
