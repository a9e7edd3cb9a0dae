/** Second-stage translation, in legacy and in scalable mode (VT-d 4.1, §3.7). */
import { alignDown, PAGE_SIZE, pageOf, pow2 } from '../../../devices/core/bits.js';
import type { Descriptor } from '../../common/descriptor.js';
import { walk, type Level, type RadixTable, type TablePointer } from '../../common/walk.js';
import { SECOND_STAGE_ENTRY as ENTRY } from '../layouts/tables.js';
import { SECOND_STAGE_RACE, setFlags, untilSettled, type LeafEntry } from './paging.js';
import { fault, type Environment, type Fault, type Found, type Leaf, type SecondStageTable } from './types.js';

const READ = 1;
const WRITE = 2;

/** The mapping of a page. It may not allow the access: `secondStageDenial` tells. */
export function translateSecondStage(
  environment: Environment,
  table: SecondStageTable,
  page: number,
  write: boolean,
): Found<Leaf> {
  if (page >= table.pageLimit) {
    return { value: fault(table.legacy ? 'LGN.1' : 'SGN.5', 'AW'), provenance: [] };
  }
  const tlb = environment.caches.secondStageTlb;
  const hit = tlb.lookup(table.did, page);
  if (hit) {
    const { value } = hit;
    if (value.kind === 'fault' || !(write && value.write && value.clean)) return hit;
    tlb.drop(hit);
  }
  return new SecondStageWalk(environment, table, page, write).run();
}

export function prefetchSecondStage(environment: Environment, table: SecondStageTable, page: number): void {
  if (!environment.caches.secondStageTlb.peek(table.did, page))
    new SecondStageWalk(environment, table, page, false).run();
}

export function secondStageDenial(leaf: Leaf, write: boolean, legacy: boolean): Fault | undefined {
  if (write ? leaf.write : leaf.read) return undefined;
  const field = write ? 'W' : 'R';
  if (legacy) return fault(write ? 'LGN.2' : 'LGN.3', field);
  if (!leaf.read && !leaf.write) return fault('SSS.2', field);
  return fault(write ? 'SGN.6' : 'SGN.7', field);
}

class SecondStageWalk implements RadixTable<LeafEntry | Fault> {
  readonly root: TablePointer;
  readonly levels: readonly Level[];

  constructor(
    private readonly environment: Environment,
    private readonly table: SecondStageTable,
    private readonly page: number,
    private readonly write: boolean,
  ) {
    this.root = { kind: 'table', address: table.root, inherited: READ | WRITE };
    this.levels = table.levels;
  }

  run(): Found<Leaf> {
    return untilSettled(SECOND_STAGE_RACE, () => this.attempt());
  }

  decode(descriptor: Descriptor, level: Level, inherited: number): TablePointer | LeafEntry | Fault {
    const { words } = descriptor;
    const own = ENTRY.R.get(words) * READ + ENTRY.W.get(words) * WRITE;
    const absent: LeafEntry = { kind: 'leaf', descriptor, output: 0, pages: 1, permissions: 0 };
    if (own === 0) return absent;
    const leaf = level.number === 1 || ENTRY.PS.isSet(words);
    const reserved = this.reservedField(words, level, leaf);
    if (reserved) return fault(this.table.legacy ? 'LSS.2' : 'SSS.3', reserved);
    const permissions = inherited & own;
    if (permissions === 0) return absent;
    const address = ENTRY.ADDR.get(words);
    if (leaf) return { kind: 'leaf', descriptor, output: pageOf(address), pages: pow2(level.shift), permissions };
    return this.mark(descriptor, false) ?? { kind: 'table', address, inherited: permissions };
  }

  abort(_address: number, level: Level): Fault {
    const { legacy } = this.table;
    return level === this.levels[0]
      ? fault(legacy ? 'LCT.4' : 'SSS.4', 'SSPTPTR')
      : fault(legacy ? 'LSS.1' : 'SSS.1', 'ADDR');
  }

  private attempt(): Found<Leaf> {
    const { environment, table, page, write } = this;
    const { reader, caches, features } = environment;
    const provenance: Descriptor[] = [];
    const end = walk(reader, this, page, provenance, { cache: caches.secondStageWalks, tag: table.did });
    const keep = (value: Leaf | Fault, pages: number): Found<Leaf> =>
      caches.secondStageTlb.fill(table.did, page, pages, value, provenance);
    if (end.kind === 'fault') {
      const isErroneous = end.condition.code === (table.legacy ? 'LSS.2' : 'SSS.3');
      return features.cachingMode && isErroneous ? keep(end, 1) : { value: end, provenance };
    }

    const { descriptor, output, pages, permissions } = end;
    const allowed = (permissions & (write ? WRITE : READ)) !== 0;
    const failure = allowed ? this.mark(descriptor, write) : undefined;
    if (failure) return { value: failure, provenance };
    const value: Leaf = {
      kind: 'leaf',
      input: alignDown(page, pages),
      output,
      pages,
      read: (permissions & READ) !== 0,
      write: (permissions & WRITE) !== 0,
      writable: true,
      user: true,
      clean: table.setsFlags && !ENTRY.D.isSet(descriptor.words),
    };
    return allowed || (permissions === 0 && features.cachingMode) ? keep(value, pages) : { value, provenance };
  }

  private reservedField(words: Uint32Array, level: Level, leaf: boolean): string | undefined {
    const { addressLimit, snoopControl, pages2M, pages1G } = this.environment.features;
    const address = ENTRY.ADDR.get(words);
    if (ENTRY.Rsvd62.isSet(words)) return 'bit 62';
    if (ENTRY.SNP.isSet(words) && !(leaf && snoopControl)) return 'SNP';
    if (address >= addressLimit) return 'ADDR';
    if (!leaf || level.number === 1) return undefined;
    if (!(level.number === 2 ? pages2M : level.number === 3 && pages1G)) return 'PS';
    return address % (pow2(level.shift) * PAGE_SIZE) === 0 ? undefined : 'ADDR';
  }

  /** Sets the accessed flag, and the dirty flag for a write (§3.7.2). */
  private mark(descriptor: Descriptor, write: boolean): Fault | undefined {
    if (!this.table.setsFlags) return undefined;
    const dirty = write && !ENTRY.D.isSet(descriptor.words);
    if (!dirty && ENTRY.A.isSet(descriptor.words)) return undefined;
    const field = dirty ? 'D' : 'A';
    if (!this.table.snoops) return fault('SSS.5', field);
    const result = setFlags(this.environment, descriptor, dirty ? [ENTRY.A, ENTRY.D] : [ENTRY.A], dirty);
    if (result === 'done') return undefined;
    return result === 'changed' ? SECOND_STAGE_RACE : fault('SSS.6', field);
  }
}
