/**
 * The tables that hardware can reach, kept under watch as software links them in and out.
 *
 * A table is its kind, address and size, and is followed once however many entries point to it. Those entries are
 * counted, and the table goes with the last. Kinds only lead downwards, so a table in memory that points to itself is
 * just another table one level down, and the counts never form a cycle. What is followed is limited in size, and so is
 * the work: reading tables spends a credit that each store earns back. Past a limit a table is left out, in silence.
 */
import { MiB, KiB } from '../../../devices/core/bits.js';
import { undoStore, type CpuObserver, type Store, type Watch } from '../../../devices/core/cpu-observer.js';
import { differ, type HeldId, type Link, type LiveTable, type TableKind } from './kind.js';
import { publicationOf, type LiveRule, type Publication } from './rule.js';

const MAX_TABLES = 2 ** 15;
const MAX_TABLE_BYTES = 16 * MiB;
/** Of all tables together. One page may be several tables, so the limit on watched memory is not enough. */
const MAX_BYTES = 128 * MiB;
/** Entries that hold a pointer or an ID. */
const MAX_HOLDERS = 2 ** 18;
/** In bytes of tables. */
const CREDIT_PER_EVENT = 64 * KiB;
const NONE: readonly never[] = [];

interface Table extends LiveTable {
  live: boolean;
  readonly key: string;
  references: number;
  watch?: Watch;
  /** What its entries hold, by index. */
  readonly held: Map<number, { readonly tables: readonly Table[]; readonly ids: readonly HeldId[] }>;
}

export class Tree {
  private readonly tables = new Map<string, Table>();
  private readonly kinds = new Map<TableKind, number>();
  private roots: readonly Table[] = NONE;
  private bytes = 0;
  private holders = 0;
  private credit = MAX_BYTES;

  constructor(
    private readonly cpu: CpuObserver,
    private readonly rules: readonly LiveRule[],
  ) {}

  get size(): number {
    return this.tables.size;
  }

  setRoots(links: readonly Link[], by?: Publication): void {
    this.earn();
    const old = this.roots;
    this.roots = links.flatMap((link) => this.acquire(link, by, true) ?? NONE);
    for (const table of old) this.release(table);
  }

  private earn(): void {
    this.credit = Math.min(this.credit + CREDIT_PER_EVENT, MAX_BYTES);
  }

  private acquire(link: Link, by: Publication | undefined, direct: boolean): Table | undefined {
    const { kind, address, entries } = link;
    if (!this.kinds.has(kind)) this.kinds.set(kind, this.kinds.size);
    const key = `${this.kinds.get(kind)} ${address} ${entries}`;
    const known = this.tables.get(key);
    if (known) {
      known.references++;
      return known;
    }
    const bytes = entries * kind.entryBytes;
    if (this.tables.size >= MAX_TABLES || bytes > Math.min(MAX_TABLE_BYTES, MAX_BYTES - this.bytes, this.credit))
      return undefined;
    const table: Table = { kind, address, entries, key, live: true, references: 1, held: new Map() };
    table.watch = this.cpu.watch(address, bytes, {
      links: kind.links !== undefined,
      store: (store) => this.stored(table, store),
      clean: (clean) => this.rules.forEach((rule) => rule.cleaned?.(table, clean)),
    });
    if (!table.watch) return undefined;
    this.tables.set(key, table);
    this.bytes += bytes;
    this.credit -= bytes;
    const judged = table.watch.exact ? by : undefined;
    if (judged) for (const rule of this.rules) rule.linked?.(table, judged, direct);
    if (kind.links || kind.ids) this.scan(table, judged);
    return table;
  }

  private scan(table: Table, by: Publication | undefined): void {
    const length = table.kind.entryBytes / 4;
    const words = new Uint32Array(table.entries * length);
    if (!this.cpu.read(table.address, words)) return;
    for (let word = 0; word < words.length; word++) {
      if (words[word] === 0) continue;
      const index = Math.floor(word / length);
      this.hold(table, index, words.slice(index * length, (index + 1) * length), by, false);
      word = (index + 1) * length - 1;
    }
  }

  /** Takes what an entry holds now before it lets go of what it held, so that what stays is not read again. */
  private hold(table: Table, index: number, words: Uint32Array, by: Publication | undefined, direct: boolean): void {
    const { kind, held } = table;
    const isFollowed = kind.isValid(words) && this.holders < MAX_HOLDERS;
    const links = (isFollowed && kind.links?.(words, index)) || NONE;
    const ids = (isFollowed && kind.ids?.(words)) || NONE;
    const tables = links.flatMap((link) => this.acquire(link, by, direct) ?? NONE);
    for (const each of ids) each.ids.acquire(each.id, each.root);
    this.letGo(table, index);
    if (tables.length + ids.length === 0) return;
    held.set(index, { tables, ids });
    this.holders++;
  }

  private letGo({ held }: Table, index: number): void {
    const old = held.get(index);
    if (!old) return;
    held.delete(index);
    this.holders--;
    for (const { ids, id } of old.ids) ids.release(id);
    for (const table of old.tables) this.release(table);
  }

  private release(table: Table): void {
    if (--table.references > 0) return;
    table.live = false;
    table.watch?.end();
    this.tables.delete(table.key);
    this.bytes -= table.entries * table.kind.entryBytes;
    for (const rule of this.rules) rule.unlinked?.(table);
    for (const index of table.held.keys()) this.letGo(table, index);
  }

  private stored(table: Table, store: Store): void {
    if (store.before.every((byte, index) => byte === store.after[index])) return;
    this.earn();
    const { kind, entries } = table;
    const first = Math.max(0, Math.floor((store.address - table.address) / kind.entryBytes));
    const end = Math.min(entries, Math.ceil((store.address + store.size - table.address) / kind.entryBytes));
    for (let index = first; index < end; index++) {
      const address = table.address + index * kind.entryBytes;
      const after = new Uint32Array(kind.entryBytes / 4);
      if (!this.cpu.read(address, after)) return;
      const before = after.slice();
      undoStore(store, address, before);
      if (before.every((word, at) => word === after[at])) continue;
      const change = { table, index, address, before, after, matters: differ(kind, before, after), store };
      for (const rule of this.rules) rule.stored?.(change);
      kind.stored?.(change);
      if (change.matters && (kind.links || kind.ids)) this.hold(table, index, after, publicationOf(change), true);
    }
  }
}
