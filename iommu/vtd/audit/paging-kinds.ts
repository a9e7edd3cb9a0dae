/** The page tables of both stages, as the rules on live tables follow them. */
import { PAGE_SIZE } from '../../../devices/core/bits.js';
import type { Field } from '../../../devices/core/layout.js';
import type { Level } from '../../common/walk.js';
import type { Auditor } from '../../sanitizer/auditor.js';
import { entryName, type EntryStore, type Link, type TableKind } from '../../sanitizer/live/kind.js';
import { showChange } from '../../sanitizer/live/rule.js';
import { FIRST_STAGE_ENTRY as FIRST, LEVEL_BITS, SECOND_STAGE_ENTRY as SECOND } from '../layouts/tables.js';
import { FIRST_STAGE_LEVELS, SECOND_STAGE_LEVELS } from '../translation/paging.js';

const ENTRIES = 2 ** LEVEL_BITS;
const ENTRY_BYTES = 8;
const MAX_LEVELS = 5;

interface Stage {
  readonly levels: readonly Level[];
  /** The bits of the first word of which one is set in a present entry. */
  readonly present: number;
  /** Those that say what an access may do. */
  readonly rights: number;
  readonly used: Uint32Array;
}

const STAGES: Readonly<Record<1 | 2, Stage>> = {
  1: {
    levels: FIRST_STAGE_LEVELS[MAX_LEVELS],
    present: maskOf(ENTRY_BYTES, [FIRST.P])[0],
    rights: maskOf(ENTRY_BYTES, [FIRST.RW, FIRST.US])[0],
    used: maskOf(ENTRY_BYTES, Object.values(FIRST.fields)),
  },
  2: {
    levels: SECOND_STAGE_LEVELS[MAX_LEVELS],
    present: maskOf(ENTRY_BYTES, [SECOND.R, SECOND.W])[0],
    rights: maskOf(ENTRY_BYTES, [SECOND.R, SECOND.W, SECOND.SNP])[0],
    used: maskOf(ENTRY_BYTES, Object.values(SECOND.fields)),
  },
};

/** Both stages have these in the same place. */
const { ADDR, PS } = SECOND;

export function maskOf(entryBytes: number, fields: readonly Field[]): Uint32Array {
  const mask = new Uint32Array(entryBytes / 4);
  for (const { low, high } of fields) for (let bit = low; bit <= high; bit++) mask[bit >> 5] |= 1 << (bit & 31);
  return mask;
}

export class PagingKinds {
  /** By stage and coherency, and then by the level's number. */
  private readonly kinds = new Map<string, TableKind[]>();
  /** The last store, if it changed only a part of an entry and left that present. */
  private partial: EntryStore | undefined;

  constructor(private readonly auditor: Auditor) {}

  /** The top table of a tree, or none if it cannot have so many levels. */
  tree(stage: 1 | 2, levels: number, address: number, coherent: boolean): Link[] {
    const key = `${stage} ${coherent}`;
    let kinds = this.kinds.get(key);
    if (!kinds) {
      this.kinds.set(key, (kinds = []));
      for (const level of STAGES[stage].levels.toReversed())
        kinds[level.number] = this.kindOf(STAGES[stage], level, kinds.at(level.number - 1), coherent);
    }
    return levels < 3 || levels > MAX_LEVELS ? [] : [{ kind: kinds[levels], address, entries: ENTRIES }];
  }

  /** An IOTLB invalidation ends an update. */
  invalidated(): void {
    this.partial = undefined;
  }

  private kindOf(stage: Stage, level: Level, below: TableKind | undefined, coherent: boolean): TableKind {
    const absent = [stage.present, 0];
    const isValid = (words: Uint32Array): boolean => (words[0] & stage.present) !== 0;
    return {
      name: level.name,
      section: 'VT-d §6.5.3.3',
      cleanSection: 'VT-d §3.10',
      entryBytes: ENTRY_BYTES,
      cache: 'iotlb',
      coherent,
      isValid,
      used: (words) => (isValid(words) ? stage.used : absent),
      stored: (change) => this.checkWhole(change),
      ...(below && {
        links: (words) => (PS.isSet(words) ? [] : [{ kind: below, address: ADDR.get(words), entries: ENTRIES }]),
        needsBreak: (old, now) =>
          PS.isSet(old) !== PS.isSet(now) &&
          (PS.isSet(old) ? this.conflicts(stage, level, old, now) : this.conflicts(stage, level, now, old, true)),
      }),
    };
  }

  /**
   * Whether a table maps some address otherwise than a large page does. The size of a page may change in place, but not
   * together with its frame or rights (§6.5.3.3).
   * @param isOld The table is being replaced. Once it has been linked out, its memory may hold anything.
   */
  private conflicts(stage: Stage, level: Level, large: Uint32Array, pointer: Uint32Array, isOld = false): boolean {
    const { cpu } = this.auditor.context.memory;
    const table = new Uint32Array(PAGE_SIZE / 4);
    const watch = isOld ? undefined : cpu.watch(ADDR.get(pointer), PAGE_SIZE, {});
    const isKnown = cpu.read(ADDR.get(pointer), table) && watch?.exact !== false;
    watch?.end();
    const size = PAGE_SIZE * 2 ** (level.shift - LEVEL_BITS);
    const frameOf = (words: Uint32Array, bytes: number): number => ADDR.get(words) - (ADDR.get(words) % bytes);
    for (let index = 0; isKnown && index < ENTRIES; index++) {
      const small = table.subarray(2 * index, 2 * index + 2);
      if ((small[0] & stage.present) === 0 || (level.number > 2 && !PS.isSet(small))) continue;
      if (frameOf(small, size) !== frameOf(large, size * ENTRIES) + index * size) return true;
      // SNP counts in the leaf alone, and the other rights at every level.
      if (((small[0] & (pointer[0] | ~0b111)) ^ large[0]) & stage.rights) return true;
    }
    return false;
  }

  /** An address that takes two stores is wrong in between, unless the entry is not present then. */
  private checkWhole(change: EntryStore): void {
    const { table, address, before, after, store } = change;
    const first = this.partial;
    const isPart = store.size < ENTRY_BYTES && change.matters;
    this.partial = isPart && table.kind.isValid(after) ? change : undefined;
    if (!isPart || first?.address !== address || first.store.address === store.address) return;
    const moves = (old: Uint32Array, now: Uint32Array): boolean =>
      ADDR.get(old) !== ADDR.get(now) || table.kind.isValid(old) !== table.kind.isValid(now);
    if (!moves(first.before, before) || !moves(before, after)) return;
    this.auditor.violation(
      'unsafe-update',
      'VT-d §3.5',
      `${table.kind.name} written in parts`,
      () => {
        const { lines, facts } = showChange(change, first.before, after);
        const text = 'was written in parts, and between them it was present with an address that nobody meant';
        return { message: `The ${entryName(change)} ${text}.\n${lines}`, needed: 'one store of 64 bits', facts };
      },
      [
        { role: 'the store that tore it', place: first.store.place },
        { role: 'another store of the same update', place: store.place },
      ],
    );
  }
}
