/** Puts each cache under the sanitizer's watch, with the commands that would have emptied it. */
import { PAGE_SIZE } from '../../../devices/core/bits.js';
import { Cache, type CacheOwner } from '../../common/cache.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { Auditor } from '../../sanitizer/auditor.js';
import type { Change, Policy } from '../../sanitizer/policy.js';
import type { StageWatch } from '../../sanitizer/watch.js';
import { STAGE2_DESCRIPTOR } from '../layouts/descriptors.js';
import { addressName, contextName, spaceName, streamName } from '../names.js';
import type { Parts } from '../parts.js';
import { TLB_TAG, WORLD, type Caches, type TlbTagField } from '../translation/caches.js';
import type { Leaf } from '../translation/page-table.js';
import { changesSize, judgeDescriptor, judgeStructure } from './changes.js';

type Tag = Readonly<Record<TlbTagField, number>>;
type Stage = 1 | 2;

const SYNCHRONIZED = 'and a CMD_SYNC that software waits for';

export function invalidateSpace(stage: Stage, { world, asid, vmid }: Tag): string {
  if (stage === 2) return `CMD_TLBI_S12_VMALL(VMID ${vmid})`;
  if (world === WORLD.EL1) return `CMD_TLBI_NH_ASID(VMID ${vmid}, ASID ${asid})`;
  return world === WORLD.E2H ? `CMD_TLBI_EL2_ASID(ASID ${asid})` : 'CMD_TLBI_EL2_ALL';
}

function invalidateAddress(stage: Stage, { world, global, asid, vmid }: Tag, page: number, leaf: 0 | 1): string {
  const rest = `${addressName(page)}, Leaf ${leaf})`;
  if (stage === 2) return `CMD_TLBI_S2_IPA(VMID ${vmid}, ${rest}`;
  if (world === WORLD.EL1)
    return global ? `CMD_TLBI_NH_VAA(VMID ${vmid}, ${rest}` : `CMD_TLBI_NH_VA(VMID ${vmid}, ASID ${asid}, ${rest}`;
  return global || world === WORLD.EL2 ? `CMD_TLBI_EL2_VAA(${rest}` : `CMD_TLBI_EL2_VA(ASID ${asid}, ${rest}`;
}

export function watchStage({ auditor, caches, features }: Parts, stage: Stage): StageWatch<Leaf, TlbTagField> {
  const { tlb, walks } = stage === 1 ? caches.stage1 : caches.stage2;
  const tags = auditor.tagSpace({
    name: (tag) => spaceName(stage, tlb.unpack(tag)),
    section: stage === 1 ? 'SMMUv3 §5.4.1' : 'SMMUv3 §5.2.1',
    remedy: (tag) => `${invalidateSpace(stage, tlb.unpack(tag))} ${SYNCHRONIZED}`,
  });
  const policy = <Value>(leaf: 0 | 1): Omit<Policy<Value, TlbTagField>, 'kind'> => ({
    section: 'SMMUv3 §3.21.1 and §4.4',
    tags,
    nameKey: addressName,
    name: ({ first }, tag) => `${addressName(first)} in ${spaceName(stage, tag)}`,
    remedy: ({ first }, tag) => `${invalidateAddress(stage, tag, first, leaf)} or a wider one, ${SYNCHRONIZED}`,
    judge(descriptor: Descriptor, now: Uint32Array): Change {
      const change = judgeDescriptor(descriptor, now, features.bbml);
      if (stage === 2 || descriptor.layout !== STAGE2_DESCRIPTOR) return change;
      // Stage 2 only says where a stage 1 table is.
      return change === 'replaced' || !STAGE2_DESCRIPTOR.V.isSet(now) ? 'withdrawn' : 'harmless';
    },
    needsBreak: (descriptor, now) => !changesSize(descriptor, now) || features.bbml === 0,
  });
  auditor.watch(walks, { ...policy(0), kind: 'walk-cache', target: ({ value }) => value.address });
  return {
    tags,
    tlb: auditor.watch(tlb, { ...policy(1), kind: 'tlb', target: ({ value }) => value.page * PAGE_SIZE }),
  };
}

/** It holds nothing: only its watch remembers the stage 2 half of each entry that combines both stages. */
export function watchCombinedEntries(
  { auditor, caches, features }: Parts,
  owner: CacheOwner,
): Cache<undefined, TlbTagField> {
  const combined = new Cache<undefined, TlbTagField>({ ...owner, cacheMode: 'off' }, 'nested tlb', 0, TLB_TAG);
  auditor.watch(combined, {
    kind: 'tlb',
    section: 'SMMUv3 §4.4.3.1',
    nameKey: addressName,
    name: ({ first }, tag) => `both stages of ${addressName(first)} in ${spaceName(1, tag)}`,
    judge: (descriptor, now) => judgeDescriptor(descriptor, now, features.bbml),
    remedy: (_, { vmid }) => `CMD_TLBI_NH_ALL(VMID ${vmid}) once the CMD_TLBI_S2_IPA is complete, ${SYNCHRONIZED}`,
  });
  caches.follow(1, combined);
  return combined;
}

export function watchConfiguration(auditor: Auditor, caches: Caches): void {
  const policy = (
    structure: string,
    command: string,
    nameKey: (key: number) => string,
    leaf: 0 | 1,
  ): Policy<unknown, never> => ({
    kind: 'configuration',
    section: 'SMMUv3 §3.21.3 and §4.3',
    judge: judgeStructure,
    nameKey,
    name: ({ first }) => `the ${structure} of ${nameKey(first)}`,
    remedy: ({ first }) => `${command}(${nameKey(first)}, Leaf ${leaf}) ${SYNCHRONIZED}`,
  });
  auditor.watch<unknown, never>(caches.streamTables, policy('L1STD', 'CMD_CFGI_STE', streamName, 0));
  auditor.watch<unknown, never>(caches.streams, policy('STE', 'CMD_CFGI_STE', streamName, 1));
  auditor.watch<unknown, never>(caches.contextTables, policy('L1CD', 'CMD_CFGI_CD', contextName, 0));
  auditor.watch<unknown, never>(caches.contexts, policy('CD', 'CMD_CFGI_CD', contextName, 1));
}
