/** First-stage translation, alone or nested in a second stage (VT-d 4.1, §3.6 and §3.8). */
import { alignDown, offsetOf, PAGE_COUNT, PAGE_SIZE, pageOf, pow2 } from '../../../devices/core/bits.js';
import type { Descriptor } from '../../common/descriptor.js';
import { walk, type Level, type RadixTable, type TablePointer } from '../../common/walk.js';
import { FIRST_STAGE_ENTRY as ENTRY, LEVEL_BITS } from '../layouts/tables.js';
import { FIRST_STAGE_RACE, setFlags, untilSettled, type LeafEntry } from './paging.js';
import { secondStageDenial, translateSecondStage } from './second-stage.js';
import {
  fault,
  outputPage,
  type NestedAccess,
  type Environment,
  type Fault,
  type FirstStageTable,
  type Found,
  type Leaf,
  type SecondStageTable,
} from './types.js';

const WRITABLE = 1;
const USER = 2;

/** The mapping of a page through both stages. It may not allow the access: the two denial functions tell. */
export function translateFirstStage(
  environment: Environment,
  table: FirstStageTable,
  second: SecondStageTable | undefined,
  page: number,
  write: boolean,
  privileged: boolean,
): Found<Leaf> {
  const half = pow2(table.levels.length * LEVEL_BITS - 1);
  if (page >= half && page < PAGE_COUNT - half) return { value: fault('SGN.1', 'FSPM'), provenance: [] };
  const tlb = environment.caches.firstStageTlb;
  const hit = tlb.lookup(table.tag, page);
  if (hit) {
    const { value } = hit;
    if (!(write && value.clean && value.write) || firstStageDenial(value, table, write, privileged)) return hit;
    tlb.drop(hit);
  }
  return new FirstStageWalk(environment, table, second, page, write, privileged).run();
}

export function prefetchFirstStage(environment: Environment, table: FirstStageTable, page: number): void {
  if (environment.caches.firstStageTlb.peek(table.tag, page)) return;
  new FirstStageWalk(environment, table, undefined, page, false, true).run();
}

export function firstStageDenial(
  { user, writable }: Pick<Leaf, 'user' | 'writable'>,
  table: FirstStageTable,
  write: boolean,
  privileged: boolean,
): Fault | undefined {
  if (!privileged && !user) return fault('SGN.2', 'US');
  return write && !writable && (!privileged || table.writeProtect) ? fault('SGN.6', 'RW') : undefined;
}

class FirstStageWalk implements RadixTable<LeafEntry | Fault> {
  readonly root: TablePointer;
  readonly levels: readonly Level[];
  private provenance: Descriptor[] = [];
  /** The address of the entry that was read last, before any second stage. */
  private entryAddress = 0;

  constructor(
    private readonly environment: Environment,
    private readonly table: FirstStageTable,
    private readonly second: SecondStageTable | undefined,
    private readonly page: number,
    private readonly write: boolean,
    private readonly privileged: boolean,
  ) {
    this.root = { kind: 'table', address: table.root, inherited: WRITABLE | USER };
    this.levels = table.levels;
  }

  run(): Found<Leaf> {
    return untilSettled(FIRST_STAGE_RACE, () => this.attempt());
  }

  locate(address: number, level: Level): number | Fault {
    this.entryAddress = address;
    if (!this.second) return address;
    const page = pageOf(address);
    if (page >= this.second.pageLimit) return fault('SFS.5', 'AW');
    const leaf = this.throughSecondStage(this.second, { purpose: 'table', page, entry: level.name }, false);
    if (leaf.kind === 'fault') return leaf;
    if (leaf.read) return outputPage(leaf, page) * PAGE_SIZE + offsetOf(address);
    if (!leaf.write) return fault('SSS.2', 'R');
    return fault(level === this.levels[0] ? 'SFS.6' : 'SFS.7', 'R');
  }

  decode(descriptor: Descriptor, level: Level, inherited: number): TablePointer | LeafEntry | Fault {
    const { words } = descriptor;
    const { addressLimit, pages1G } = this.environment.features;
    if (!ENTRY.P.isSet(words)) return fault('SFS.2', 'P');
    const address = ENTRY.ADDR.get(words);
    if (address >= addressLimit) return fault('SFS.3', 'ADDR');
    const permissions = inherited & (ENTRY.RW.get(words) * WRITABLE + ENTRY.US.get(words) * USER);
    if (level.number > 1) {
      if (!ENTRY.PS.isSet(words)) {
        return this.mark(descriptor, false) ?? { kind: 'table', address, inherited: permissions };
      }
      if (level.number > (pages1G ? 3 : 2)) return fault('SFS.3', 'PS');
    }
    const pages = pow2(level.shift);
    const output = alignDown(address / PAGE_SIZE, pages);
    // Of the address bits below a large page's size, only the lowest has a meaning: PAT.
    if (address / PAGE_SIZE - output > 1) return fault('SFS.3', 'ADDR');
    return { kind: 'leaf', descriptor, output, pages, permissions };
  }

  abort(_address: number, level: Level): Fault {
    return level === this.levels[0] ? fault('SFS.4', 'FSPTPTR') : fault('SFS.1', 'ADDR');
  }

  private attempt(): Found<Leaf> {
    const { environment, table, page } = this;
    const { reader, caches } = environment;
    const provenance: Descriptor[] = (this.provenance = []);
    const end = walk(reader, this, page, provenance, { cache: caches.firstStageWalks, tag: table.tag });
    const value = end.kind === 'fault' ? end : this.finish(end);
    // Caching mode does not apply to the first stage (§6.1).
    if (value.kind === 'fault') return { value, provenance };
    return caches.firstStageTlb.fill(table.tag, page, value.pages, value, provenance);
  }

  private finish({ descriptor, output, pages: firstPages, permissions }: LeafEntry): Leaf | Fault {
    const { table, second, page, write } = this;
    const rights = { writable: (permissions & WRITABLE) !== 0, user: (permissions & USER) !== 0 };
    const denial = firstStageDenial(rights, table, write, this.privileged);
    if (denial) return denial;

    const intermediate = output + (page - alignDown(page, firstPages));
    const outer =
      second &&
      this.throughSecondStage(second, { purpose: 'output', page: intermediate, entry: descriptor.name }, write);
    if (outer?.kind === 'fault') return outer;
    const failure = (outer && secondStageDenial(outer, write, false)) ?? this.mark(descriptor, write);
    if (failure) return failure;

    const pages = Math.min(firstPages, outer?.pages ?? Infinity);
    return {
      kind: 'leaf',
      input: alignDown(page, pages),
      output: alignDown(outer ? outputPage(outer, intermediate) : intermediate, pages),
      pages,
      read: outer?.read ?? true,
      write: outer?.write ?? true,
      writable: rights.writable,
      user: rights.user,
      clean: !ENTRY.D.isSet(descriptor.words) || (outer?.clean ?? false),
    };
  }

  private throughSecondStage(second: SecondStageTable, nested: NestedAccess, write: boolean): Leaf | Fault {
    this.environment.onNestedAccess?.(nested);
    const { value, provenance } = translateSecondStage(this.environment, second, nested.page, write);
    this.provenance.push(...provenance);
    return value;
  }

  /** Sets the accessed flags of the entry that was read last, and its dirty flag for a write (§3.6.2). */
  private mark(descriptor: Descriptor, write: boolean): Fault | undefined {
    const { words } = descriptor;
    const { extendedAccessed, snoops } = this.table;
    const dirty = write && !ENTRY.D.isSet(words);
    if (!dirty && ENTRY.A.isSet(words) && (!extendedAccessed || ENTRY.EA.isSet(words))) return undefined;
    const field = dirty ? 'D' : 'A';
    if (!snoops) return fault('SFS.9', field);
    if (this.second) {
      const nested = { purpose: 'flags', page: pageOf(this.entryAddress), entry: descriptor.name } as const;
      const leaf = this.throughSecondStage(this.second, nested, true);
      if (leaf.kind === 'fault') return leaf;
      if (!leaf.write) return fault('SFS.8', 'W');
    }
    const flags = [ENTRY.A, ...(extendedAccessed ? [ENTRY.EA] : []), ...(dirty ? [ENTRY.D] : [])];
    const result = setFlags(this.environment, descriptor, flags, dirty);
    if (result === 'done') return undefined;
    return result === 'changed' ? FIRST_STAGE_RACE : fault('SFS.10', field);
  }
}
