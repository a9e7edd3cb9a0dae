/**
 * In caching mode, hardware may have cached any second-stage entry while it was not present, so each new one needs an
 * invalidation (VT-d 4.1, §6.1). This notes the leaves that were present when one covered them, as a hypervisor that
 * shadows the tables would.
 */
import type { AddressSpace } from '../../../devices/core/address-space.js';
import { alignDown, PAGE_SIZE, pow2 } from '../../../devices/core/bits.js';
import type { State } from '../../../devices/core/state.js';
import type { Descriptor } from '../../common/descriptor.js';
import { SECOND_STAGE_ENTRY as ENTRY } from '../layouts/tables.js';
import { secondStageCodec } from '../translation/stored.js';
import type { SecondStageTable } from '../translation/types.js';

const ENTRIES = PAGE_SIZE / ENTRY.bytes;
/** A domain with more tables than this is not checked, which keeps each invalidation cheap. */
const MAX_TABLES = 128;
const MAX_DOMAINS = 256;

interface Domain {
  readonly table: SecondStageTable;
  /** By the address of each table, which of its entries are announced leaves. Undefined once there are too many. */
  leaves: Map<number, Uint8Array> | undefined;
}

export class CachingModeAudit {
  private readonly domains = new Map<number, Domain>();
  /** Tables read for the present invalidation. */
  private reads = 0;

  constructor(private readonly memory: AddressSpace) {}

  /** What a table holds when it is attached counts as announced. */
  attached(table: SecondStageTable): void {
    if (this.domains.get(table.did)?.table.root === table.root) return;
    if (this.domains.size >= MAX_DOMAINS) this.forget();
    this.domains.set(table.did, { table, leaves: new Map() });
    this.invalidated(table.did);
  }

  forget(did?: number): void {
    if (did === undefined) this.domains.clear();
    else this.domains.delete(did);
  }

  invalidated(did: number | undefined, first = 0, last = Infinity, leafOnly = false): void {
    if (did === undefined) return this.forget();
    const domain = this.domains.get(did);
    if (!domain) return;
    this.reads = 0;
    this.scan(domain, domain.table.root, 0, 0, { first, last, leafOnly });
  }

  covers(did: number, { address }: Descriptor): boolean {
    const leaves = this.domains.get(did)?.leaves;
    return !leaves || leaves.get(alignDown(address, PAGE_SIZE))?.[(address % PAGE_SIZE) / ENTRY.bytes] === 1;
  }

  persist(state: State): void {
    state.map('domains', this.domains, MAX_DOMAINS, (each, entry) => {
      const table = each.value('table', entry?.[1].table, secondStageCodec);
      const leaves = each.optional('tables', entry?.[1].leaves, (name, tables = new Map()) => {
        each.map(name, tables, MAX_TABLES + 1, (one, known) => {
          const announced = known?.[1] ?? new Uint8Array(ENTRIES);
          one.array('announced', announced);
          return [one.integer('address', known?.[0]), announced];
        });
        return tables;
      });
      return [table.did, { table, leaves }];
    });
  }

  private scan(
    domain: Domain,
    address: number,
    depth: number,
    start: number,
    range: { first: number; last: number; leafOnly: boolean },
  ): void {
    const known = domain.leaves?.get(address);
    if (!domain.leaves || (range.leafOnly && !known)) return;
    if (++this.reads > MAX_TABLES || domain.leaves.size > MAX_TABLES) return (domain.leaves = undefined);
    const announced = known ?? new Uint8Array(ENTRIES);
    domain.leaves.set(address, announced);

    const { number, shift } = domain.table.levels[depth];
    const span = pow2(shift);
    const from = Math.max(0, Math.floor((range.first - start) / span));
    const count = Math.min(ENTRIES - 1, Math.floor((range.last - start) / span)) + 1 - from;
    if (count <= 0) return;
    const words = new Uint32Array(2 * count);
    this.memory.readWords(address + from * ENTRY.bytes, words);
    announced.fill(0, from, from + count);
    for (let index = 0; index < count; index++) {
      if ((words[2 * index] & 3) === 0) continue;
      const entry = [words[2 * index], words[2 * index + 1]];
      if (number === 1 || ENTRY.PS.isSet(entry)) announced[from + index] = 1;
      else this.scan(domain, ENTRY.ADDR.get(entry), depth + 1, start + (from + index) * span, range);
    }
  }
}
