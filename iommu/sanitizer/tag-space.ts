/**
 * Which page table each tag (an ASID, a VMID, a domain ID) stands for, and which devices it serves.
 *
 * Each valid configuration binds its tag to a table, and counts as a user for as long as its descriptors read the same.
 * When a tag is bound to another table, a remaining user of the old one means that the tag is shared. Otherwise,
 * entries that are still cached under the tag mean that it was reused with no complete invalidation.
 */
import { hex } from '../../devices/core/bits.js';
import type { State } from '../../devices/core/state.js';
import type { DescriptorFormat } from '../common/cache-format.js';
import type { Labels } from '../common/cache.js';
import type { Descriptor, Provenance } from '../common/descriptor.js';
import type { Auditor } from './auditor.js';
import { blameWithMiss, type NearMiss } from './near-miss.js';

export interface TagRules {
  /** `ASID 3`. */
  name(tag: number): string;
  readonly section: string;
  /** The commands that empty the caches of a tag. */
  remedy(tag: number): string;
}

/** The part of a cache's watch that a tag space needs. */
export interface TaggedWatch {
  /** Forgets the entries of a tag, and says how many there were and why they may have survived. */
  forgetTag(
    tag: number,
    spare?: Labels,
  ): {
    readonly count: number;
    readonly unsynchronized: boolean;
    readonly misses: readonly NearMiss[];
  };
}

interface Binding {
  readonly table: string;
  /** The configurations that give the tag this table, by the address of their last descriptor. */
  readonly users: Map<number, { readonly device: string; readonly provenance: Provenance }>;
}

const MAX_TAGS = 2 ** 17;
const MAX_USERS = 64;

export class TagSpace {
  readonly watches: TaggedWatch[] = [];
  private readonly bindings = new Map<number, Binding>();

  constructor(
    private readonly auditor: Auditor,
    private readonly rules: TagRules,
  ) {}

  /**
   * Call it whenever a valid configuration has been read.
   * @param table Tells one table from another, in words: `the table at 0x4001000`.
   * @param provenance The descriptors of that configuration. While they read the same, it uses the tag.
   * @param own The marks of entries from this very table, for a model that has walked it before it binds.
   */
  bind(tag: number, table: string, provenance: Provenance, own?: Labels): void {
    const last = provenance.at(-1);
    if (!this.auditor.enabled || !last) return;
    const device = this.auditor.device ?? `the ${last.name} at ${hex(last.address)}`;
    let binding = this.bindings.get(tag);
    if (binding?.table !== table) {
      if (binding) this.rebind(tag, binding, table, device, last, own);
      else if (this.bindings.size >= MAX_TAGS) this.bindings.clear();
      this.bindings.set(tag, (binding = { table, users: new Map() }));
    }
    if (binding.users.size < MAX_USERS || binding.users.has(last.address))
      binding.users.set(last.address, { device, provenance });
  }

  /** Undefined for a tag that was never bound, such as that of global entries. */
  isLive(tag: number): boolean | undefined {
    const binding = this.bindings.get(tag);
    return binding && this.liveUser(binding) !== undefined;
  }

  /** No configuration is in force any more: translation was switched off, or the root table replaced. */
  release(): void {
    for (const { users } of this.bindings.values()) users.clear();
  }

  /** The first of its watches calls it. */
  persist(state: State, descriptors: DescriptorFormat): void {
    state.map('bindings', this.bindings, MAX_TAGS, (each, entry) => {
      const users: Binding['users'] = entry?.[1].users ?? new Map();
      each.map('users', users, MAX_USERS, (one, user) => [
        one.integer('address', user?.[0]),
        {
          device: one.string('device', user?.[1].device),
          provenance: descriptors.provenance(one, 'provenance', user?.[1].provenance),
        },
      ]);
      return [each.integer('tag', entry?.[0]), { table: each.string('table', entry?.[1].table), users }];
    });
  }

  private liveUser({ users }: Binding): string | undefined {
    for (const [address, { device, provenance }] of users) {
      if (!provenance.some((descriptor) => this.auditor.changeOf(descriptor))) return device;
      users.delete(address);
    }
    return undefined;
  }

  private rebind(tag: number, old: Binding, table: string, device: string, by: Descriptor, own?: Labels): void {
    const store = this.auditor.culprits.store(by);
    const { name, section, remedy } = this.rules;
    const other = this.liveUser(old);
    const left = this.watches.map((watch) => watch.forgetTag(tag, own));
    const count = left.reduce((sum, each) => sum + each.count, 0);
    if (other !== undefined) {
      this.auditor.violation(
        'tag-shared',
        section,
        'two tables',
        () => ({
          message:
            `${name(tag)} stands for ${table} for ${device}, and at the same time for ${old.table} for ${other}.\n` +
            "Either device may be given the other's cached translations.",
          needed: 'a tag of its own for each page table',
        }),
        store,
      );
    } else if (count > 0) {
      const near = left.flatMap((each) => each.misses);
      const misses = [...new Set(near.map(({ text }) => text))];
      const rule = left.every((each) => each.count === 0 || each.unsynchronized)
        ? 'invalidation-not-synchronized'
        : 'tag-reused';
      this.auditor.violation(
        rule,
        section,
        'a tag serves another table',
        () => ({
          message:
            `${name(tag)} now stands for ${table}, for ${device}, while the caches may still hold ` +
            `${count === 1 ? 'an entry' : `${count} entries`} with that tag from ${old.table}.`,
          misses,
          needed: `${remedy(tag)}, after the last use of the old table and before the first of the new`,
        }),
        blameWithMiss([store], near.at(0), rule),
      );
    }
  }
}
