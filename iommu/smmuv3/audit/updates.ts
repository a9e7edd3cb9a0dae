/**
 * Follows each live STE and CD from one invalidation to the next, to see that it is updated in safe steps.
 *
 * The value of each structure is kept as it was last seen. The invalidation that covers it publishes a step, which is
 * judged against that value: the fields in use may change in one doubleword only, and two steps with no CMD_SYNC
 * between them count as one. A step that gives a tag another table is remembered until the whole tag is invalidated.
 */
import { hex } from '../../../devices/core/bits.js';
import type { State } from '../../../devices/core/state.js';
import { cacheFormat, type CacheFormat } from '../../common/cache-format.js';
import { Cache, type CacheOwner, type Scope } from '../../common/cache.js';
import type { Descriptor } from '../../common/descriptor.js';
import { describeChange } from '../../sanitizer/wording.js';
import { CD, STE } from '../layouts/structures.js';
import { spaceName } from '../names.js';
import type { Parts } from '../parts.js';
import { SUBSTREAMS, TLB_TAG, type TlbTagField } from '../translation/caches.js';
import type { PageTable } from '../translation/page-table.js';
import type { Formats } from '../translation/stored.js';
import { VIRTUAL_PAGES } from '../translation/translator.js';
import { changedFields, isInert } from './changes.js';
import { invalidateSpace } from './watches.js';

const REMEMBERED = 2 ** 14;
const SECTION = 'SMMUv3 §3.21.3.1';
const TABLE_BASE = /^(TTB\d|S2TTB)$/;
const TAG = /^(ASID|S2VMID)$/;
/** No range of addresses reaches this key, so only the invalidation of a whole tag selects it. */
const WHOLE_SPACE = 2 * VIRTUAL_PAGES;

/** Marks a step that no CMD_SYNC has followed yet. Its provenance is the structure before the step, and after it. */
const UNSYNCHRONIZED = { unsynchronized: 1 };

/** Structures as they were last seen, each with a table that it points to. */
type LastSeen = Cache<PageTable | undefined>;

/** The fields that a step changes, and whether the SMMU could read some of them as old and some as new. */
function stepOf(descriptor: Descriptor, now: Uint32Array): { names: string[]; torn: boolean } {
  // ATS may come and go beside any other change: the device's own switch orders that.
  const changed = changedFields(descriptor, now).filter(([, field]) => field !== STE.EATS);
  return { names: changed.map(([name]) => name), torn: new Set(changed.map(([, { low }]) => low >> 6)).size > 1 };
}

export class Updates {
  readonly streams: LastSeen;
  readonly contexts: LastSeen;
  /** By stage: the tags whose table has been exchanged under them, until they are invalidated. */
  private readonly repointed: Record<1 | 2, Cache<string, TlbTagField>>;

  constructor(
    private readonly parts: Parts,
    silent: CacheOwner,
  ) {
    const owner = { ...silent, cacheMode: 'faithful' } as const;
    this.streams = new Cache(owner, 'seen STEs', REMEMBERED);
    this.contexts = new Cache(owner, 'seen CDs', REMEMBERED, undefined, SUBSTREAMS);
    const tags = (stage: 1 | 2): Cache<string, TlbTagField> =>
      parts.caches.follow(stage, new Cache(owner, 'repointed', REMEMBERED, TLB_TAG));
    this.repointed = { 1: tags(1), 2: tags(2) };
  }

  see(lastSeen: LastSeen, key: number, descriptor: Descriptor, table: PageTable | undefined): void {
    if (!this.parts.auditor.changeOf(descriptor)) lastSeen.fill(0, key, 1, table, [descriptor]);
  }

  /** Judges the step that an invalidation publishes. */
  invalidated(lastSeen: LastSeen, scope: Scope<never> | undefined): void {
    for (const entry of scope ? lastSeen.select(scope) : []) {
      lastSeen.drop(entry);
      const [descriptor, lastStep]: readonly (Descriptor | undefined)[] = entry.provenance;
      const now = descriptor && this.parts.auditor.changeOf(descriptor);
      if (!now || isInert(descriptor, descriptor.words)) continue;
      if (!lastStep && !isInert(descriptor, now)) this.judgeStep(descriptor, now, entry.value);
      if (lastStep && this.parts.auditor.changeOf(lastStep)) this.judgeHastyStep(descriptor, now);
      lastSeen.fill(0, entry.first, 1, undefined, [descriptor, { ...descriptor, words: now }], UNSYNCHRONIZED);
    }
  }

  synchronized(): void {
    for (const lastSeen of [this.streams, this.contexts])
      for (const entry of lastSeen.select({ cause: 'CMD_SYNC', marks: UNSYNCHRONIZED })) lastSeen.drop(entry);
  }

  /** A device uses a table for the first time since its configuration was read. */
  used(table: PageTable, structure: Descriptor): void {
    this.reportRepointed(
      table,
      structure,
      'A device now uses it, and no invalidation of the whole tag has come between.',
    );
  }

  persist(state: State, formats: Formats): void {
    const { descriptors } = formats;
    const lastSeen = (stage: 1 | 2): CacheFormat<PageTable | undefined> =>
      cacheFormat(descriptors, (each, table) =>
        each.optional('table', table, (name, value) => formats.table(stage, each.within(name), value)),
      );
    this.streams.persist(state.within('streams'), lastSeen(2));
    this.contexts.persist(state.within('contexts'), lastSeen(1));
    const changes = cacheFormat<string>(descriptors, (each, change) => each.string('change', change));
    for (const stage of [1, 2] as const) this.repointed[stage].persist(state.within(`repointed${stage}`), changes);
  }

  private judgeStep(descriptor: Descriptor, now: Uint32Array, table: PageTable | undefined): void {
    const { name, address } = descriptor;
    const { names, torn } = stepOf(descriptor, now);
    const { lines, facts } = describeChange(descriptor, now);
    if (torn) {
      return this.parts.auditor.violation(
        'unsafe-update',
        SECTION,
        `a torn ${name}`,
        () => ({
          message: [
            `The ${name} at ${hex(address)} stayed valid while ${names.join(', ')} changed, in more than one doubleword.`,
            'The SMMU may read it at any moment, a doubleword at a time, and so use a mixture of old and new.',
            ...lines,
          ].join('\n'),
          needed: `V cleared first, or one doubleword changed at a time, with a CMD_CFGI_${name} and a CMD_SYNC after each step`,
          facts: { descriptor: facts },
        }),
        this.parts.auditor.culprits.change(descriptor, now),
      );
    }
    if (!table) return;
    if (names.some((field) => TAG.test(field)))
      this.reportRepointed(
        table,
        descriptor,
        'Its tag changed only in a later step, so for a while it paired the old tag with the new table.',
      );
    else if (names.some((field) => TABLE_BASE.test(field)) && !names.some((field) => /^(EPD\d|Config)$/.test(field)))
      this.repointed[table.rules.stage].fill(table.tag, WHOLE_SPACE, 1, lines.join('\n'), []);
  }

  /** Until a CMD_SYNC completes, the SMMU may still be reading the structure as it was before the last step. */
  private judgeHastyStep(descriptor: Descriptor, now: Uint32Array): void {
    const { name, address } = descriptor;
    const { names, torn } = stepOf(descriptor, now);
    if (!torn) return;
    this.parts.auditor.violation(
      'invalidation-not-synchronized',
      SECTION,
      `the steps of an update of ${name}`,
      () => {
        const { lines, facts } = describeChange(descriptor, now);
        return {
          message: [
            `The ${name} at ${hex(address)} was changed again before a CMD_SYNC had completed its CMD_CFGI_${name}.`,
            `The two steps count as one, in which ${names.join(', ')} changed, in more than one doubleword.`,
            ...lines,
          ].join('\n'),
          needed: `a CMD_SYNC after each step's CMD_CFGI_${name}, and a wait for it before the next step`,
          facts: { descriptor: facts },
        };
      },
      this.parts.auditor.culprits.change(descriptor, now),
    );
  }

  private reportRepointed({ rules: { stage }, tag }: PageTable, descriptor: Descriptor, what: string): void {
    const cache = this.repointed[stage];
    const entry = cache.peek(tag, WHOLE_SPACE);
    if (!entry) return;
    cache.drop(entry);
    const tagParts = cache.unpack(tag);
    const structure = stage === 1 ? 'CD' : 'STE';
    this.parts.auditor.violation(
      'unsafe-update',
      SECTION,
      `a live ${structure} has another table`,
      () => ({
        message: [
          `A valid ${structure} was given another table for ${spaceName(stage, tagParts)}. ${what}`,
          entry.value,
        ].join('\n'),
        needed: `V cleared before tag and table change, or ${invalidateSpace(stage, tagParts)} once the new table is in place`,
      }),
      this.parts.auditor.culprits.store(descriptor, (stage === 1 ? CD.TTB0 : STE.S2TTB).low),
    );
  }
}
