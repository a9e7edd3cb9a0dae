/** Puts each cache under the sanitizer's watch, with the descriptors that would have emptied it. */
import { addressOf, alignDown, hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import { formatBdf } from '../../../devices/pci/bdf.js';
import type { CacheEntry, Scope } from '../../common/cache.js';
import { DeviceTlbs } from '../../sanitizer/device-tlb.js';
import type { StageWatch } from '../../sanitizer/watch.js';
import { GSTS, TTM } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { loadContext } from '../translation/context.js';
import { detachedEnvironment } from '../translation/environment.js';
import { loadRegime } from '../translation/pasid.js';
import type { Fault, Leaf, Regime } from '../translation/types.js';
import { isPresent, judgeGrant, judgePaging, judgeStructure } from './changes.js';

export const WAITED = 'and a wait descriptor that software waits for';
const SECTION = 'VT-d §6.5.3.3';

type Entry = Pick<CacheEntry<unknown>, 'tag' | 'provenance'>;

/** The configurations of a domain that the context and PASID caches may hold. */
export type CachedRegimes = (did: number) => readonly { pasid: number; regime: Regime }[];

export function rangeText({ first, span }: CacheEntry<unknown>): string {
  return `ADDR ${hex(addressOf(first))}, AM ${Math.log2(span)}`;
}

function isPresentLeaf(value: Leaf | Fault): value is Leaf {
  return value.kind === 'leaf' && (value.read || value.write);
}

/** An IOTLB invalidation that comes before that of the context or PASID entry may be undone through the old entry. */
function refetchTest(
  cachedRegimes: CachedRegimes,
): (scope: Scope<string>, entry: Entry, did: number, pasid?: number) => boolean {
  let last: { scope: Scope<string>; did: number; regimes: ReturnType<CachedRegimes> } | undefined;
  return (scope, { provenance }, did, pasid) => {
    if (scope.first !== undefined) return false;
    if (last?.scope !== scope || last.did !== did) last = { scope, did, regimes: cachedRegimes(did) };
    const top = alignDown(provenance[0].address, PAGE_SIZE);
    return last.regimes.some(({ pasid: index, regime: { first, second } }) =>
      pasid === undefined ? second?.root === top : index === pasid && first?.root === top,
    );
  };
}

export function watchSecondStage(
  { auditor, caches }: Parts,
  cachedRegimes: CachedRegimes,
): StageWatch<Leaf | Fault, 'did'> {
  const tags = auditor.tagSpace({
    name: (did) => `Domain ID ${did}`,
    section: 'VT-d §6.2.2.1 and §6.2.3.1',
    remedy: (did) => `a domain-selective IOTLB invalidation (DID ${did}) ${WAITED}`,
  });
  const isRefetched = refetchTest(cachedRegimes);
  const common = {
    section: SECTION,
    tags,
    refetches: (scope: Scope<'did'>, entry: Entry) => isRefetched(scope, entry, entry.tag),
  };
  auditor.watch(caches.secondStageWalks, {
    ...common,
    kind: 'walk-cache',
    judge: judgePaging,
    target: ({ value }) => value.address,
    remedy: ({ first }, { did }) =>
      `an IOTLB invalidation (DID ${did}) with IH 0 that touches ${hex(addressOf(first))}, ${WAITED}`,
  });
  const tlb = auditor.watch(caches.secondStageTlb, {
    ...common,
    kind: 'tlb',
    // What caching mode keeps of an absent page is for `CachingModeAudit` to judge.
    judge: (descriptor, now, { value }) => (isPresentLeaf(value) ? judgePaging(descriptor, now) : 'harmless'),
    target: ({ value }) => (isPresentLeaf(value) ? value.output * PAGE_SIZE : undefined),
    remedy: (entry, { did }) => `an IOTLB invalidation (DID ${did}, ${rangeText(entry)}) or a wider one, ${WAITED}`,
  });
  return { tags, tlb };
}

export function watchFirstStage(
  { auditor, caches }: Parts,
  cachedRegimes: CachedRegimes,
): StageWatch<Leaf, 'did' | 'pasid'> {
  const space = (tag: number): string => {
    const { did, pasid } = caches.firstStageTlb.unpack(tag);
    return `DID ${did}, PASID ${hex(pasid)}`;
  };
  const tags = auditor.tagSpace({
    name: (tag) => `The tag ${space(tag)}`,
    section: 'VT-d §6.2.3.1',
    remedy: (tag) => `a PASID-selective PASID-based IOTLB invalidation (${space(tag)}) ${WAITED}`,
  });
  const isRefetched = refetchTest(cachedRegimes);
  const common = {
    section: SECTION,
    tags,
    judge: judgePaging,
    refetches(scope: Scope<'did' | 'pasid'>, entry: Entry): boolean {
      const { did, pasid } = caches.firstStageTlb.unpack(entry.tag);
      return isRefetched(scope, entry, did, pasid);
    },
  };
  const orSecondStage = 'For a change in the second stage, an IOTLB invalidation with that DID';
  auditor.watch(caches.firstStageWalks, {
    ...common,
    kind: 'walk-cache',
    // Under a second stage the table's address is not a physical one.
    target: ({ value, provenance }) => (provenance[0].name.startsWith('FS') ? value.address : undefined),
    remedy: ({ first, tag }) =>
      `a PASID-based IOTLB invalidation (${space(tag)}) with IH 0 that touches ${hex(addressOf(first))}, ${WAITED}. ${orSecondStage}`,
  });
  const tlb = auditor.watch(caches.firstStageTlb, {
    ...common,
    kind: 'tlb',
    target: ({ value }) => value.output * PAGE_SIZE,
    remedy: (entry) =>
      `a PASID-based IOTLB invalidation (${space(entry.tag)}, ${rangeText(entry)}) or a wider one, ${WAITED}. ${orSecondStage}`,
  });
  return { tags, tlb };
}

export function watchConfiguration(parts: Parts): void {
  const { auditor, caches, registers, root } = parts;
  const looking = detachedEnvironment(parts);
  /** A faulty entry of caching mode is out of date only once the whole way to a sound one is there. */
  const isSoundNow = (sid: number, pasid?: number): boolean => {
    const context = loadContext(looking, root.address, root.mode === TTM.scalable, sid).value;
    if (context.kind === 'fault' || pasid === undefined) return context.kind !== 'fault';
    return pasid < context.pasidLimit && loadRegime(looking, sid, context.directory, pasid).value.kind !== 'fault';
  };
  const common = {
    kind: 'configuration',
    section: SECTION,
    nameKey: formatBdf,
    inReach: () => registers.isSet(GSTS.TES),
  } as const;

  auditor.watch(caches.context, {
    ...common,
    judge(descriptor, now, { value, first }) {
      if (value.kind !== 'fault') return judgeStructure(descriptor, now);
      return isSoundNow(first) ? 'replaced' : 'harmless';
    },
    name: ({ first }) => `the context entry of ${formatBdf(first)}`,
    remedy: ({ first, marks }) =>
      `a device-selective context-cache invalidation (SID ${hex(first)}, DID ${marks?.did}) ${WAITED}`,
  });
  auditor.watch(caches.pasid, {
    ...common,
    judge(descriptor, now, { value, first, tag }) {
      if (value.kind !== 'fault') return judgeStructure(descriptor, now);
      return isSoundNow(first, tag) ? 'replaced' : 'harmless';
    },
    name: ({ first, tag }) => `PASID ${hex(tag)} of ${formatBdf(first)}`,
    remedy: ({ tag, value }) =>
      `a PASID-selective PASID-cache invalidation (${value.kind === 'fault' ? '' : `DID ${value.did}, `}PASID ${hex(tag)}) ${WAITED}`,
  });
  auditor.watch(caches.interruptEntries, {
    kind: 'interrupt-entry',
    section: 'VT-d §6.4 and §6.5.2.7',
    inReach: () => registers.isSet(GSTS.IRES),
    judge(descriptor, now, { value }) {
      if (value.kind !== 'fault') return judgeStructure(descriptor, now);
      return isPresent(now) ? 'replaced' : 'harmless';
    },
    name: ({ first }) => `interrupt index ${first}`,
    remedy: ({ first }) => `an interrupt-entry-cache invalidation (IIDX ${first}) ${WAITED}`,
  });
}

export function watchDevices(parts: Parts): DeviceTlbs {
  return new DeviceTlbs(parts.auditor, {
    link: () => parts.link,
    section: 'VT-d §4.3 and §6.5.3.3',
    judge: judgeGrant,
    remedy: (sid, pasid, address) =>
      `a ${pasid === NO_PASID ? 'device-TLB invalidation (' : `PASID-based device-TLB invalidation (PASID ${hex(pasid)}, `}` +
      `SID ${hex(sid)}, ${address}) after the IOTLB's, ${WAITED}`,
  });
}
