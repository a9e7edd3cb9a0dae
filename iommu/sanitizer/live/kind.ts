/** What a model tells the sanitizer about each kind of table that its hardware reads. */
import { hex } from '../../../devices/core/bits.js';
import type { Store } from '../../../devices/core/cpu-observer.js';
import type { LiveIds } from './ids.js';

type Words = Uint32Array;

/** A table that an entry or a register points to. */
export interface Link {
  readonly kind: TableKind;
  readonly address: number;
  readonly entries: number;
}

/** An ID that a valid entry holds, and the address of the table that it stands for. */
export interface HeldId {
  readonly ids: LiveIds;
  readonly id: number;
  readonly root: number;
}

/** Make each kind once: tables are told apart by their kind's identity. No kind may lead back to itself. */
export interface TableKind {
  /** Of one entry: `STE`, `stage 1 level 2 descriptor`. */
  readonly name: string;
  /** Where the specification says how such an entry is updated. */
  readonly section: string;
  /** Where it says whether hardware sees the CPUs' caches, if that is elsewhere. */
  readonly cleanSection?: string;
  /** A power of two, from 4 to 64. */
  readonly entryBytes: number;
  /** The cache that holds such entries, as `invalidated` names it. */
  readonly cache: string;
  /** Hardware sees what is in the CPUs' caches. */
  readonly coherent: boolean;
  /** Only for a configuration structure. Without it, an entry is a page-table descriptor. */
  readonly structure?: StructureRules;

  /** Whether it lets anything through. An entry of zeroes never does. */
  isValid(words: Words): boolean;
  /** A mask of the bits that hardware acts on while the entry reads like this. In an invalid one, those that say so. */
  used(words: Words): ArrayLike<number>;
  /** The tables that a valid entry points to. Leave it out where none can, since it makes the CPU wait at each store. */
  links?(words: Words, index: number): readonly Link[];
  ids?(words: Words): readonly HeldId[];
  /** Whether an entry must be invalid, and invalidated, between these two valid values. */
  needsBreak?(old: Words, now: Words, index: number): boolean;
  /** For a model's own rules. It hears each store that changes an entry. */
  stored?(change: EntryStore): void;
}

export interface StructureRules {
  /** How much of an entry hardware reads in one piece. */
  readonly fetchBytes: number;
  /**
   * Hardware reads the first piece, which says whether the entry is valid, before the others. So an entry can be filled
   * and made valid with no invalidation in between.
   */
  readonly validFirst: boolean;
  /** How an entry is updated safely. */
  readonly remedy: string;
  /**
   * With `validFirst`: whether a store to an entry that has just become valid is the rest of its set-up, and not an update
   * of its own. Without this, it is if its CPU has made no barrier in between.
   */
  readonly finishes?: (before: Words, after: Words) => boolean;
}

/** A table that hardware can reach. */
export interface LiveTable extends Link {
  /** False once it has been linked out. */
  readonly live: boolean;
}

export interface EntryStore {
  readonly table: LiveTable;
  readonly index: number;
  readonly address: number;
  readonly before: Words;
  readonly after: Words;
  /** It changed bits that hardware acts on. */
  readonly matters: boolean;
  readonly store: Store;
}

/** Whether hardware can tell two values of an entry apart. */
export function differ(kind: TableKind, one: Words, other: Words): boolean {
  const [first, second] = [kind.used(one), kind.used(other)];
  for (let i = 0; i < one.length; i++) if ((one[i] ^ other[i]) & (first[i] | second[i])) return true;
  return false;
}

export function entryName({ table, address }: Pick<EntryStore, 'table' | 'address'>): string {
  return `${table.kind.name} at ${hex(address)}`;
}

export function tableName({ kind, address }: Link): string {
  return `table of ${kind.name.replace(/y$/, 'ie')}s at ${hex(address)}`;
}
