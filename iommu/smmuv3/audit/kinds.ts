/**
 * The SMMU's tables, as the rules on live tables follow them. An ILLEGAL structure leads nowhere (§3.21.3).
 *
 * Tables that others own are left out, since they follow the CPU's rules: all of stage 1 in a nested stream, and a page
 * table that may be a process's. Linux sets CD.ASET for those too, so on a coherent SMMU that is any table but the one of
 * a stream's first CD.
 */
import { alignDown, pow2 } from '../../../devices/core/bits.js';
import type { AnyLayout } from '../../../devices/core/layout.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { Level } from '../../common/walk.js';
import type { LiveIds } from '../../sanitizer/live/ids.js';
import type { HeldId, Link, TableKind } from '../../sanitizer/live/kind.js';
import { LAST_LEVEL, STAGE1_DESCRIPTOR as S1 } from '../layouts/descriptors.js';
import { CD, L1CD, L1STD, STE } from '../layouts/structures.js';
import type { Parts } from '../parts.js';
import { WORLD } from '../translation/caches.js';
import { decodeCd } from '../translation/context-config.js';
import type { StreamTable } from '../translation/environment.js';
import { addressIn, type PageTable } from '../translation/page-table.js';
import { decodeSte, type StreamConfig } from '../translation/stream-config.js';
import { Fault } from '../translation/transaction.js';
import { changesSize, fieldsInUse, isInert, judgeDescriptor } from './changes.js';

type Words = Uint32Array;

/** The names of the caches, for `LiveTables.invalidated`. */
export const CONFIGURATION = 'configuration';
export const TLB = 'tlb';

const STRUCTURES = {
  L1STD: { layout: L1STD, validity: [L1STD.Span], command: 'CMD_CFGI_STE' },
  STE: { layout: STE, validity: [STE.V, STE.Config], command: 'CMD_CFGI_STE' },
  L1CD: { layout: L1CD, validity: [L1CD.V], command: 'CMD_CFGI_CD' },
  CD: { layout: CD, validity: [CD.V], command: 'CMD_CFGI_CD' },
};
/** Between them, these decide which other fields of a structure are in use. */
const SELECTORS = [STE.Config, STE.S1CDMax, CD.EPD0, CD.EPD1];

const TYPE_BITS = [3, 0];
const ALL_BUT_SOFTWARE = S1.encode({ Software: 0 }, [~0, ~0]);

function described(name: string, layout: AnyLayout, words: Words): Descriptor {
  return { name, layout, words, address: 0, time: 0 };
}

export class Kinds {
  private readonly made = new Map<string, TableKind>();

  /** @param ids The ASIDs of stage 1 and the VMIDs of stage 2. */
  constructor(
    private readonly parts: Parts,
    private readonly ids: Record<1 | 2, LiveIds>,
  ) {}

  streamTable({ address, entries, split }: StreamTable): Link {
    if (split === undefined) return { kind: this.streams(), address, entries };
    const kind = this.structure('L1STD', split, {
      links: (words) => {
        const span = L1STD.Span.get(words);
        const array = alignDown(L1STD.L2Ptr.get(words), pow2(span - 1) * STE.bytes);
        return span > split + 1 ? [] : [{ kind: this.streams(), address: array, entries: pow2(span - 1) }];
      },
    });
    return { kind, address, entries: Math.ceil(entries / pow2(split)) };
  }

  private streams(): TableKind {
    const { features, controls, caches } = this.parts;
    const decode = (words: Words): StreamConfig | undefined => {
      const stream = decodeSte(described('STE', STE, words), features, controls.e2h, caches);
      return stream instanceof Fault ? undefined : stream;
    };
    return this.structure('STE', '', {
      links: (words) => {
        const stream = decode(words);
        return stream?.stage2 ? [this.pageTable(stream.stage2)] : stream ? this.contextTable(stream) : [];
      },
      ids: (words) => this.idOf(decode(words)?.stage2, STE.S2VMID.get(words)),
    });
  }

  private contextTable(stream: StreamConfig): Link[] {
    if (!stream.contexts) return [];
    const { address, substreamBits, leafBits } = stream.contexts;
    if (leafBits === undefined) return [{ kind: this.contexts(stream, true), address, entries: pow2(substreamBits) }];
    const entries = pow2(Math.min(leafBits, substreamBits));
    const kind = this.structure('L1CD', `${stream.world} ${leafBits} ${entries}`, {
      links: (words, index) => {
        const array = alignDown(L1CD.L2Ptr.get(words), pow2(leafBits) * CD.bytes);
        return [{ kind: this.contexts(stream, index === 0), address: array, entries }];
      },
    });
    return [{ kind, address, entries: pow2(Math.max(0, substreamBits - leafBits)) }];
  }

  /** One kind serves all streams of a StreamWorld, so it keeps nothing else of the stream that it was made for. */
  private contexts(stream: StreamConfig, isFirstTable: boolean): TableKind {
    const { features, caches } = this.parts;
    const anyStream = { ...stream, contexts: undefined };
    const tablesOf = (words: Words): PageTable[] => {
      const context = decodeCd(described('CD', CD, words), features, anyStream, caches);
      if (context instanceof Fault) return [];
      return context.ranges.flatMap(({ table }) => (table && !table.sharedWithCpu ? table : []));
    };
    return this.structure('CD', `${stream.world} ${isFirstTable}`, {
      links: (words, index) =>
        !features.coherent || (isFirstTable && index === 0) ? tablesOf(words).map((each) => this.pageTable(each)) : [],
      ids: (words) => (stream.world === WORLD.EL2 ? [] : this.idOf(tablesOf(words).at(0), CD.ASID.get(words))),
    });
  }

  private idOf(table: PageTable | undefined, id: number): HeldId[] {
    return table ? [{ ids: this.ids[table.rules.stage], id, root: table.root.address }] : [];
  }

  private pageTable(table: PageTable, depth = 0, address = table.root.address): Link {
    const level = table.levels[depth];
    const kind = this.once(`${level.name} ${table.granule}`, () => this.descriptors(table, level, depth));
    return { kind, address, entries: pow2(level.bits) };
  }

  private descriptors(table: PageTable, level: Level, depth: number): TableKind {
    const { coherent, oas, bbml } = this.parts.features;
    const isLast = level.number === LAST_LEVEL;
    const isValid = (words: Words): boolean => S1.V.isSet(words) && (!isLast || S1.Table.isSet(words));
    const links = (words: Words): Link[] =>
      S1.Table.isSet(words) ? [this.pageTable(table, depth + 1, addressIn(words, table.granule, oas, level))] : [];
    return {
      name: `${level.name} descriptor`,
      section: 'SMMUv3 §3.21.1',
      entryBytes: S1.bytes,
      cache: TLB,
      coherent,
      isValid,
      used: (words) => (isValid(words) ? ALL_BUT_SOFTWARE : TYPE_BITS),
      links: isLast ? undefined : links,
      needsBreak(old, now) {
        const descriptor = described(level.name, level.layout, old);
        if (changesSize(descriptor, now)) return bbml === 0;
        // A table may move, if its copy is the same.
        return (isLast || !S1.Table.isSet(old)) && judgeDescriptor(descriptor, now, bbml) === 'replaced';
      },
    };
  }

  private structure(
    name: keyof typeof STRUCTURES,
    variety: string | number,
    holdings: Pick<TableKind, 'links' | 'ids'>,
  ): TableKind {
    return this.once(`${name} ${variety}`, () => {
      const { layout, validity, command } = STRUCTURES[name];
      const isValid = (words: Words): boolean => !isInert(described(name, layout, words), words);
      const selectors = SELECTORS.filter((field) => Object.values(layout.fields).includes(field));
      const masks = new Map<string, Words>();
      const used = (words: Words): Words => {
        const key = isValid(words) ? selectors.map((field) => field.get(words)).join() : 'invalid';
        let mask = masks.get(key);
        if (mask) return mask;
        masks.set(key, (mask = new Uint32Array(words.length)));
        const fields = fieldsInUse(described(name, layout, words), words).map(([, field]) => field);
        // ATS may come and go beside any other change: the device's own switch orders that.
        for (const field of [...validity, ...fields]) if (field !== STE.EATS) field.setAll(mask);
        return mask;
      };
      const remedy =
        `a ${command} and a CMD_SYNC after each step of the update, where a step changes what is in use in one ` +
        'doubleword only, by one store';
      return {
        name,
        section: 'SMMUv3 §3.21.3 and §3.21.3.1',
        entryBytes: layout.bytes,
        cache: CONFIGURATION,
        coherent: this.parts.features.coherent,
        structure: { fetchBytes: 8, validFirst: false, remedy },
        isValid,
        used,
        ...holdings,
      };
    });
  }

  private once(key: string, make: () => TableKind): TableKind {
    const kind = this.made.get(key) ?? make();
    this.made.set(key, kind);
    return kind;
  }
}
