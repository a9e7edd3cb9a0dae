/**
 * The root, context, PASID and interrupt remapping tables, as the rules on live tables follow them.
 *
 * Hardware may fetch a present entry at any moment (§6.2.2.1, §6.2.3.1). It must read an IRTE in one operation (§5.1.4).
 * For the other entries the specification promises only that a 16-byte atomic write is seen whole, so any other write
 * counts by doublewords. An entry becomes present with no invalidation. So a later store to it is either the rest of its
 * set-up or an update of its own, and what the store changes tells which: a field that says how to read a table, or what
 * to cache it under, makes no sense apart from the pointer to that table.
 */
import { PAGE_SIZE } from '../../../devices/core/bits.js';
import type { Field } from '../../../devices/core/layout.js';
import type { LiveIds } from '../../sanitizer/live/ids.js';
import type { HeldId, Link, StructureRules, TableKind } from '../../sanitizer/live/kind.js';
import { IRTE, POSTED_IRTE } from '../layouts/interrupts.js';
import * as T from '../layouts/tables.js';
import {
  CONTEXT_ENTRY as LEGACY,
  PASID_ENTRY as PASID,
  SCALABLE_CONTEXT_ENTRY as SCALABLE,
} from '../layouts/tables.js';
import type { Parts } from '../parts.js';
import { isPresent } from './changes.js';
import { maskOf, type PagingKinds } from './paging-kinds.js';

type Words = Uint32Array;

export interface StructureKinds {
  readonly legacyRoot: TableKind;
  /** Its entries are the halves of the root entries. */
  readonly scalableRoot: TableKind;
  readonly interrupts: TableKind;
}

/** The fields that hardware acts on in a present entry. FPD is in none, since it only silences faults. */
interface Form {
  /** To tables. */
  readonly pointers: readonly Field[];
  /** These change together with a pointer, or not at all. */
  readonly bound: readonly Field[];
  /** These may change on their own. */
  readonly free: readonly Field[];
}

interface Structure extends Pick<TableKind, 'name' | 'section' | 'entryBytes' | 'cache' | 'links' | 'ids'> {
  readonly forms: readonly Form[];
  /** The index of an entry's form. Any other value means that it is malformed. */
  readonly formOf?: (words: Words) => number;
  readonly rules?: Partial<StructureRules>;
}

const REMEDY =
  'P set last; to change a present entry, one atomic write, or else P cleared alone and the entry invalidated ' +
  'before its other words are written';

const NO_FORM: Form = { pointers: [], bound: [], free: [] };

const FIRST_STAGE_FORM: Form = {
  pointers: [PASID.FSPTPTR],
  bound: [PASID.PGTT, PASID.DID, PASID.PWSNP, PASID.FSPM],
  free: [PASID.PGSNP, PASID.SRE, PASID.WPE, PASID.EAFE],
};
const SECOND_STAGE_FORM: Form = {
  pointers: [PASID.SSPTPTR],
  bound: [PASID.PGTT, PASID.DID, PASID.PWSNP, PASID.AW],
  free: [PASID.PGSNP, PASID.SSADE],
};
/** By PGTT. The first stage of a nested entry is a guest's, which may well start at address 0. */
const PASID_FORMS: readonly Form[] = [
  FIRST_STAGE_FORM,
  SECOND_STAGE_FORM,
  {
    pointers: [PASID.SSPTPTR, PASID.FSPTPTR],
    bound: [...SECOND_STAGE_FORM.bound, PASID.FSPM],
    free: [...FIRST_STAGE_FORM.free, PASID.SSADE],
  },
  { pointers: [], bound: [PASID.PGTT, PASID.DID], free: [PASID.PGSNP] },
];

export function structureKinds(parts: Parts, paging: PagingKinds, ids: LiveIds): StructureKinds {
  const { coherent } = parts.features;
  const kindOf = (structure: Structure): TableKind => structureKind(structure, coherent);
  const table = (kind: TableKind, address: number): Link[] => [{ kind, address, entries: PAGE_SIZE / kind.entryBytes }];
  const pointing = (name: string, cache: string, entryBytes: number, pointer: Field, below: TableKind): TableKind =>
    kindOf({
      name,
      section: cache === 'context' ? '§6.2.2.1' : '§6.2.3.1',
      entryBytes,
      cache,
      forms: [{ ...NO_FORM, pointers: [pointer] }],
      links: (words) => table(below, pointer.get(words)),
    });

  const passesThrough = (words: Words): boolean => LEGACY.TT.get(words) === LEGACY.TT.values.passThrough;
  const legacyContext = kindOf({
    name: 'context entry',
    section: '§6.2.2.1',
    entryBytes: LEGACY.bytes,
    cache: 'context',
    forms: [
      { pointers: [LEGACY.SSPTPTR], bound: [LEGACY.DID, LEGACY.AW], free: [LEGACY.TT] },
      { pointers: [], bound: [LEGACY.DID, LEGACY.AW], free: [LEGACY.TT] },
    ],
    formOf: (words) => Number(passesThrough(words)),
    links: (words) =>
      passesThrough(words) ? [] : paging.tree(2, T.levelsOf(LEGACY.AW.get(words)), LEGACY.SSPTPTR.get(words), coherent),
    ids: (words) => [{ ids, id: LEGACY.DID.get(words), root: passesThrough(words) ? 0 : LEGACY.SSPTPTR.get(words) }],
  });

  const pasidTable = kindOf({
    name: 'PASID entry',
    section: '§6.2.3.1',
    entryBytes: PASID.bytes,
    cache: 'pasid',
    forms: PASID_FORMS,
    formOf: (words) => PASID.PGTT.get(words) - 1,
    links: (words) => pageTablesOf(parts, paging, words),
    ids: (words) => domainOf(parts, ids, words),
  });
  const directoryEntry = T.PASID_DIRECTORY_ENTRY;
  const directory = pointing('PASID directory entry', 'pasid', 8, directoryEntry.SMPTBLPTR, pasidTable);
  const scalableContext = kindOf({
    name: 'context entry',
    section: '§6.2.2.1',
    entryBytes: SCALABLE.bytes,
    cache: 'context',
    forms: [
      {
        pointers: [SCALABLE.PASIDDIRPTR],
        bound: [SCALABLE.PDTS],
        free: [SCALABLE.DTE, SCALABLE.PASIDE, SCALABLE.PRE, SCALABLE.RID_PASID, SCALABLE.RID_PRIV],
      },
    ],
    links: (words) => {
      const entries = T.pasidLimit(SCALABLE.PDTS.get(words)) / T.PASIDS_PER_TABLE;
      return [{ kind: directory, address: SCALABLE.PASIDDIRPTR.get(words), entries }];
    },
  });

  // The check of the source is left out. Whichever half is old, an interrupt still goes where one side means it to.
  const { IM, V, DM, RH, TM, DLM, DST } = IRTE;
  const { URG, PDAL, PDAH } = POSTED_IRTE;
  const interrupts = kindOf({
    name: 'IRTE',
    section: '§5.1.4',
    entryBytes: IRTE.bytes,
    cache: 'interrupt',
    forms: [
      { ...NO_FORM, bound: [PDAH], free: [IM, V, DM, RH, TM, DLM, DST] },
      { ...NO_FORM, pointers: [PDAL], bound: [PDAH], free: [IM, V, URG] },
    ],
    formOf: (words) => IM.get(words),
    rules: { fetchBytes: IRTE.bytes, remedy: 'one atomic write of 16 bytes, or for a new entry its upper half first' },
  });

  return {
    legacyRoot: pointing('root entry', 'context', T.ROOT_ENTRY.bytes, T.ROOT_ENTRY.CTP, legacyContext),
    scalableRoot: pointing('root entry', 'context', 8, T.SCALABLE_ROOT_HALF.CTP, scalableContext),
    interrupts,
  };
}

function structureKind({ forms, formOf = () => 0, rules, section, ...kind }: Structure, coherent: boolean): TableKind {
  const { P } = T.ROOT_ENTRY;
  const absent = maskOf(kind.entryBytes, [P]);
  const masks = forms.map(({ pointers, bound, free }) => maskOf(kind.entryBytes, [P, ...pointers, ...bound, ...free]));
  const malformed = absent.map((_, index) => masks.reduce((all, mask) => all | mask[index], 0));
  const formIn = (words: Words): Form | undefined => (formOf(words) < 0 ? undefined : forms.at(formOf(words)));

  function finishes(before: Words, after: Words): boolean {
    const [old, now] = [formIn(before), formIn(after)];
    if (!old || (old.pointers.length > 0 && !old.pointers[0].isSet(before))) return true;
    const changes = (field: Field): boolean => field.get(before) !== field.get(after);
    return old === now && old.bound.some(changes) && !old.pointers.some(changes);
  }

  return {
    ...kind,
    section: `VT-d ${section}`,
    cleanSection: kind.cache === 'interrupt' ? 'VT-d §5.1.4' : 'VT-d §3.10',
    coherent,
    structure: { fetchBytes: 8, validFirst: true, remedy: REMEDY, finishes, ...rules },
    isValid: isPresent,
    used: (words) => (!isPresent(words) ? absent : formIn(words) ? masks[formOf(words)] : malformed),
  };
}

/** Of a nested entry, only the second stage is the driver's. */
function pageTablesOf(parts: Parts, paging: PagingKinds, words: Words): Link[] {
  const snoops = parts.features.coherent && PASID.PWSNP.isSet(words);
  switch (PASID.PGTT.nameOf(PASID.PGTT.get(words))) {
    case 'firstStage':
      return isShared(parts, words) ? [] : paging.tree(1, 4 + PASID.FSPM.get(words), PASID.FSPTPTR.get(words), snoops);
    case 'secondStage':
    case 'nested':
      return paging.tree(2, T.levelsOf(PASID.AW.get(words)), PASID.SSPTPTR.get(words), snoops);
    default:
      return [];
  }
}

function domainOf(parts: Parts, ids: LiveIds, words: Words): HeldId[] {
  const type = PASID.PGTT.nameOf(PASID.PGTT.get(words));
  if (!type || (type === 'firstStage' && isShared(parts, words))) return [];
  const [first, second] = [PASID.FSPTPTR.get(words), PASID.SSPTPTR.get(words)];
  // A nested domain is a pair of tables. Its odd number is no table's own address.
  const root = { firstStage: first, secondStage: second, nested: first + second + 1, passThrough: 0 }[type];
  return [{ ids, id: PASID.DID.get(words), root }];
}

/**
 * Whether a first stage is a process's own page table, which the memory manager changes by the CPU's rules. Such a table
 * maps the kernel in its upper half, where an I/O address may never lie (§3.6).
 */
function isShared({ context: { memory } }: Parts, words: Words): boolean {
  const upper = new Uint32Array(PAGE_SIZE / 8);
  memory.readWords(PASID.FSPTPTR.get(words) + PAGE_SIZE / 2, upper);
  return upper.some((word, index) => index % 2 === 0 && (word & 1) !== 0);
}
