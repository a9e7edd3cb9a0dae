/**
 * What the devices behind an IOMMU may hold in their own TLBs, as far as the IOMMU's answers tell.
 *
 * Each translation that is granted goes under a watch, as if the device kept it until an ATS invalidation or a reset. A
 * translated request names only a physical page, so a second cache leads from that page back to the grant, which then
 * counts as used.
 */
import {
  translationCodec,
  type AtsInvalidation,
  type DeviceLink,
  type Translation,
  type TranslationRequest,
} from '../../devices/core/ats.js';
import { addressOf, hex } from '../../devices/core/bits.js';
import { NO_PASID, type DmaRequest } from '../../devices/core/dma.js';
import type { State } from '../../devices/core/state.js';
import { cacheFormat, type DescriptorFormat } from '../common/cache-format.js';
import { Cache } from '../common/cache.js';
import type { Provenance } from '../common/descriptor.js';
import type { AnyWatch, Auditor } from './auditor.js';
import type { Policy } from './policy.js';

/** A PASID is kept plus one, so that 0 stands for none. */
const TAG = { stream: 32, pasid: 21 };
const WITH_PASID = { prefixed: 1 };
const MAX_AIMED_PAGES = 2 ** 32;
/** One for each stage. */
const MAX_SOURCES = 2;
const REMEMBERED_GRANTS = 2 ** 16;

/** The entry of one of the IOMMU's own TLBs that answered. */
export interface Source {
  readonly watch: AnyWatch;
  readonly tag: number;
  readonly key: number;
}

export interface Grant {
  readonly translation: Translation;
  readonly generation: number | undefined;
  readonly sources: readonly Source[];
}

export interface DeviceTlbRules extends Pick<Policy<Grant, never>, 'section' | 'judge'> {
  /** @param pasid NO_PASID without one. */
  remedy(streamId: number, pasid: number, address: string): string;
  link(): DeviceLink | undefined;
}

export class DeviceTlbs {
  /** It holds nothing: only its watch remembers. */
  private readonly grants: Cache<Grant, keyof typeof TAG>;
  /** From a physical page back to the last grant that led there, since a translated request names nothing else. */
  private readonly byOutput: Cache<{ tag: number; page: number }, 'stream'>;

  constructor(
    private readonly auditor: Auditor,
    private readonly rules: DeviceTlbRules,
  ) {
    this.grants = new Cache({ ...auditor.context, cacheMode: 'off' }, 'device TLB', 0, TAG);
    this.byOutput = new Cache({ ...auditor.context, cacheMode: 'faithful' }, 'grants', REMEMBERED_GRANTS, {
      stream: TAG.stream,
    });
    const address = (page: number): string => hex(addressOf(page));
    auditor.watch(this.grants, {
      kind: 'device-tlb',
      section: rules.section,
      judge: rules.judge,
      remedy: ({ first }, { stream, pasid }) => rules.remedy(stream, pasid - 1, address(first)),
      name: ({ first }, { stream, pasid }) =>
        `${address(first)} (stream ${hex(stream)}${pasid ? `, PASID ${pasid - 1}` : ''})`,
      // One for all addresses goes with a change of domain, which the descriptors behind a grant need not show.
      refetches: ({ first, last }) => first !== undefined && last !== undefined && last - first < MAX_AIMED_PAGES,
      staleAtSource: ({ value }) => value.sources.some(({ watch, tag, key }) => watch.holdsStale(tag, key)),
      inReach: ({ tag, value: { generation } }) =>
        generation !== undefined && generation === this.generationOf(this.grants.unpack(tag).stream),
    });
  }

  /** Call it for each successful completion, with the page-table descriptors behind it. */
  granted(
    { streamId, pasid, page }: TranslationRequest,
    translation: Translation,
    provenance: Provenance,
    sources: readonly Source[] = [],
  ): void {
    if (!this.auditor.enabled || !(translation.read || translation.write)) return;
    const tag = this.grants.tag({ stream: streamId, pasid: pasid + 1 });
    this.grants.lookup(tag, page);
    const grant = { translation, generation: this.generationOf(streamId), sources };
    this.grants.fill(tag, page, translation.pages, grant, provenance, pasid === NO_PASID ? undefined : WITH_PASID);
    this.byOutput.fill(streamId, translation.page, translation.pages, { tag, page }, []);
  }

  /** Call it for each translated request. */
  used({ streamId, page }: DmaRequest): void {
    const grant = this.auditor.enabled ? this.byOutput.peek(streamId, page)?.value : undefined;
    if (grant) this.grants.lookup(grant.tag, grant.page);
  }

  /** An invalidation without a PASID also removes all entries that have one, at every address (PCIe §10.3.8). */
  invalidate(cause: string, stream: number, { pasid, page, pages, global }: AtsInvalidation): void {
    const { observer } = this.grants;
    const range = { first: page, last: page + pages - 1 };
    observer?.invalidated({
      cause,
      tag: { stream, pasid: global && pasid !== NO_PASID ? undefined : pasid + 1 },
      ...range,
    });
    if (pasid === NO_PASID) observer?.invalidated({ cause, tag: { stream }, marks: WITH_PASID });
  }

  /** The devices have answered, and software has waited for that. */
  sync(): void {
    this.grants.sync();
  }

  persist(state: State, descriptors: DescriptorFormat): void {
    const grants = cacheFormat<Grant>(descriptors, (each, grant) => ({
      translation: each.value('translation', grant?.translation, translationCodec),
      generation: each.optional('generation', grant?.generation, (name, value) => each.integer(name, value)),
      sources: each.list('sources', grant?.sources, MAX_SOURCES, (one, source) => ({
        watch: one.oneOf('cache', source?.watch, this.auditor.watches),
        tag: one.integer('tag', source?.tag),
        key: one.integer('key', source?.key),
      })),
    }));
    const outputs = cacheFormat<{ tag: number; page: number }>(descriptors, (each, grant) => ({
      tag: each.integer('tag', grant?.tag),
      page: each.integer('page', grant?.page),
    }));
    this.grants.persist(state.within('grants'), grants);
    this.byOutput.persist(state.within('outputs'), outputs);
  }

  private generationOf(streamId: number): number | undefined {
    return this.rules.link()?.cacheGeneration?.(streamId);
  }
}
