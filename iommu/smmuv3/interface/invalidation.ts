/** The scope of each configuration and TLB invalidation (SMMUv3 §4.3, §4.4): what is required, and no more. */
import { alignDown, PAGE_SHIFT, pow2 } from '../../../devices/core/bits.js';
import type { Words } from '../../../devices/core/layout.js';
import type { Scope } from '../../common/cache.js';
import { COMMANDS, TLBI_RANGE, type CommandName } from '../layouts/commands.js';
import { entryBits, GRANULE_BITS, LAST_LEVEL, type Granule } from '../layouts/descriptors.js';
import { CR0, CR2 } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { SUBSTREAMS, WORLD, type StageCaches, type TlbTagField } from '../translation/caches.js';
import { VIRTUAL_PAGES } from '../translation/translator.js';

type Tag = Partial<Record<TlbTagField, number>>;

/** The addresses of a TLBI command, and its hints. */
interface Range {
  readonly first: number;
  readonly last: number;
  readonly leafOnly: boolean;
  readonly granule?: Granule;
  /** The level of the leaves; 0 for any. */
  readonly level: number;
}

const MAX_VMID_WILDCARD = 4;
const LEAF_ONLY = 'it has Leaf set, and so leaves the levels above';

/** What a CMD_CFGI command selects among STEs, and among CDs. */
export function configurationScopes(
  cause: CommandName,
  words: Words,
): { streams?: Scope<never>; contexts: Scope<never> } {
  const { StreamID, SubstreamID } = COMMANDS.CMD_CFGI_CD;
  const count = cause === 'CMD_CFGI_STE_RANGE' ? pow2(COMMANDS[cause].Range.get(words) + 1) : 1;
  const streamId = alignDown(StreamID.get(words), count);
  const key = streamId * SUBSTREAMS + SubstreamID.get(words);
  if (cause === 'CMD_CFGI_CD') return { contexts: { cause, first: key, last: key } };
  const contexts = { cause, first: streamId * SUBSTREAMS, last: (streamId + count) * SUBSTREAMS - 1 };
  if (cause === 'CMD_CFGI_CD_ALL') return { contexts };
  return { contexts, streams: { cause, first: streamId, last: streamId + count - 1 } };
}

export function invalidateConfiguration({ caches }: Parts, cause: CommandName, words: Words): void {
  const { streams, contexts } = configurationScopes(cause, words);
  const leafOnly = 'Leaf' in COMMANDS[cause] && COMMANDS.CMD_CFGI_CD.Leaf.isSet(words);
  caches.contexts.invalidate(contexts);
  if (leafOnly && !streams) caches.contextTables.passOver(contexts, LEAF_ONLY);
  else caches.contextTables.invalidate(contexts);
  if (!streams) return;
  caches.streams.invalidate(streams);
  if (leafOnly) caches.streamTables.passOver(streams, LEAF_ONLY);
  else caches.streamTables.invalidate(streams);
}

/** False for a command whose parameters are illegal. */
export function invalidateTlb(parts: Parts, cause: CommandName, words: Words): boolean {
  const { caches, registers } = parts;
  const byAddress = 'Page' in COMMANDS[cause];
  const range = byAddress ? rangeOf(parts, cause, words) : undefined;
  if (byAddress && !range) return false;
  const stage1 = (tag: Tag): void => invalidate(caches.stage1, cause, tag, range);
  const stage2 = ({ world, vmid }: Tag): void =>
    invalidate(caches.stage2, cause, { world, vmid, global: 0, asid: 0 }, range);
  const asid = COMMANDS.CMD_TLBI_NH_VA.ASID.get(words);
  const addressSpace = ({ world, vmid }: Tag): void => {
    stage1({ world, vmid, global: 0, asid });
    for (const aset of range && caches.hasSeenGlobal ? [0, 1] : []) stage1({ world, vmid, global: 1, asid: aset });
  };
  const eachVm = (action: (tag: Tag) => void): void => {
    for (const vmid of vmidsOf(parts, cause, words)) action({ world: WORLD.EL1, vmid });
  };
  const e2h = registers.isSet(CR2.E2H);

  switch (cause) {
    case 'CMD_TLBI_NH_ALL':
    case 'CMD_TLBI_NH_VAA':
      eachVm(stage1);
      break;
    case 'CMD_TLBI_NH_ASID':
    case 'CMD_TLBI_NH_VA':
      eachVm(addressSpace);
      break;
    case 'CMD_TLBI_S2_IPA':
      eachVm(stage2);
      break;
    case 'CMD_TLBI_S12_VMALL':
      eachVm(stage1);
      eachVm(stage2);
      break;
    case 'CMD_TLBI_NSNH_ALL':
      stage1({ world: WORLD.EL1 });
      stage2({});
      break;
    case 'CMD_TLBI_EL2_ALL':
      stage1({ world: WORLD.EL2 });
      stage1({ world: WORLD.E2H });
      break;
    case 'CMD_TLBI_EL2_VAA':
      stage1({ world: e2h ? WORLD.E2H : WORLD.EL2 });
      break;
    case 'CMD_TLBI_EL2_ASID':
    case 'CMD_TLBI_EL2_VA':
      if (e2h || !range) addressSpace({ world: WORLD.E2H, vmid: 0 });
      else stage1({ world: WORLD.EL2, vmid: 0, global: 0, asid: 0 });
  }
  return true;
}

/** CR0.VMW makes the low bits of a VMID match anything (§3.17.6). */
function vmidsOf({ features, registers, violate }: Parts, name: CommandName, words: Words): number[] {
  const vmid = COMMANDS.CMD_TLBI_NH_VA.VMID.get(words);
  if (!features.stage2) {
    if (vmid !== 0) violate('reserved-value', '§4.4.2', `${name} has a VMID, which is reserved without stage 2`);
    return [0];
  }
  const wildcard = registers.get(CR0.VMW);
  const length = wildcard > MAX_VMID_WILDCARD ? 1 : pow2(wildcard);
  return length === 1 ? [vmid] : Array.from({ length }, (_, index) => alignDown(vmid, length) + index);
}

/** Undefined for the reserved combination of NUM, SCALE and TTL (§4.4.1.1). */
function rangeOf({ features, counts, violate }: Parts, name: CommandName, words: Words): Range | undefined {
  const { NUM, SCALE, TG, TTL, Leaf, Page } = TLBI_RANGE;
  const first = name === 'CMD_TLBI_S2_IPA' ? COMMANDS[name].Page.get(words) : Page.get(words) % VIRTUAL_PAGES;
  const leafOnly = Leaf.isSet(words);
  const granule = TG.nameOf(TG.get(words)) ?? 'any';
  if (granule === 'any' || !features.rangeInvalidation) {
    if ([NUM, SCALE, TG, TTL].some((field) => field.isSet(words)))
      violate(
        'reserved-value',
        '§4.4.1.1',
        `${name} has a range or level hint that is reserved here; it covers one address`,
      );
    return { first, last: first, leafOnly, level: 0 };
  }
  const level = granule === '16K' && TTL.get(words) === 1 ? 0 : TTL.get(words);
  const granules = (NUM.get(words) + 1) * pow2(SCALE.get(words));
  if (granules === 1 && level === 0) return undefined;
  if (first % pagesAt(granule, level || LAST_LEVEL) !== 0)
    violate(
      'size-mismatch',
      '§4.4.1.1',
      `${name} has an address that is not aligned to the leaves that TG and TTL name`,
    );
  counts.rangeInvalidations++;
  return { first, last: first + granules * pagesAt(granule, LAST_LEVEL) - 1, leafOnly, granule, level };
}

function pagesAt(granule: Granule, level: number): number {
  return pow2(entryBits(granule, level) - PAGE_SHIFT);
}

function invalidate({ tlb, walks, followers }: StageCaches, cause: string, tag: Tag, range: Range | undefined): void {
  const { first, last, granule, leafOnly = false, level = 0 } = range ?? {};
  const marks = granule && { granule: GRANULE_BITS[granule] };
  const scope: Scope<TlbTagField> = { cause, tag, first, last, marks };
  const leaves = marks && level !== 0 ? { cause, tag, first, last, marks: { granule: marks.granule, level } } : scope;
  tlb.invalidate(leaves);
  for (const follower of followers) follower.invalidate(leaves);
  if (tag.global) return;
  if (leafOnly) return walks.passOver(scope, LEAF_ONLY);
  if (!granule || level === 0) return walks.invalidate(scope);
  for (let above = 0; above < level; above++)
    walks.invalidate({ cause, tag, first, last, marks, span: pagesAt(granule, above) });
}
