/** The sanitizer's rules for a remapping unit. It exists only while the sanitizer is on, and changes no outcome. */
import type {
  AtsInvalidation,
  PageRequest,
  PageResponse,
  Translation,
  TranslationRequest,
} from '../../../devices/core/ats.js';
import { addressOf, formatSize, hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { State } from '../../../devices/core/state.js';
import { formatBdf } from '../../../devices/pci/bdf.js';
import type { DescriptorFormat } from '../../common/cache-format.js';
import type { Scope } from '../../common/cache.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { DeviceTlbs } from '../../sanitizer/device-tlb.js';
import { IdLedger } from '../../sanitizer/id-ledger.js';
import { OpenPageGroups } from '../../sanitizer/page-groups.js';
import type { StageWatch, Watch } from '../../sanitizer/watch.js';
import { describeChange } from '../../sanitizer/wording.js';
import type { InterruptEntry } from '../interrupts/entry.js';
import type { BlockedInterrupt } from '../interrupts/remapper.js';
import { PQH, PRS } from '../layouts/registers.js';
import { SECOND_STAGE_ENTRY } from '../layouts/tables.js';
import type { Parts } from '../parts.js';
import type { InvalidationListener } from '../translation/caches.js';
import { detachedEnvironment } from '../translation/environment.js';
import { Translator, type Access, type RequestType } from '../translation/translator.js';
import { fault, type DeviceContext, type Fault, type Found, type Leaf, type Regime } from '../translation/types.js';
import { CachingModeAudit } from './caching-mode.js';
import { checkFault, checkRegime, checkRegisterWrites, checkUpdate } from './fields.js';
import { LiveAudit } from './live.js';
import { TablePointers, type Pointer } from './table-pointers.js';
import {
  rangeText,
  WAITED,
  watchConfiguration,
  watchDevices,
  watchFirstStage,
  watchSecondStage,
  type CachedRegimes,
} from './watches.js';

type Configuration = Found<DeviceContext | Regime>;

function regimeIn({ value }: Configuration): Regime | undefined {
  return value.kind === 'context' ? value.regime : value.kind === 'regime' ? value : undefined;
}

export class Audit implements InvalidationListener {
  readonly deviceTlbs: DeviceTlbs;
  readonly live: LiveAudit;
  cachedRegimes: CachedRegimes = () => [];
  /** The regimes and mappings that have been through the checks for a first use. */
  readonly used = new WeakSet<object>();
  private readonly first: StageWatch<Leaf, 'did' | 'pasid'>;
  private readonly second: StageWatch<Leaf | Fault, 'did'>;
  private readonly pointers: TablePointers;
  private readonly pageGroups: OpenPageGroups;
  private readonly ids: IdLedger;
  private readonly cachingMode: CachingModeAudit | undefined;
  private readonly uncached: Translator;

  constructor(
    private readonly parts: Parts,
    private readonly translator: Translator,
  ) {
    const { auditor, features, context, caches } = parts;
    const cachedRegimes: CachedRegimes = (did) => this.cachedRegimes(did);
    watchConfiguration(parts);
    checkRegisterWrites(parts);
    this.first = watchFirstStage(parts, cachedRegimes);
    this.second = watchSecondStage(parts, cachedRegimes);
    this.deviceTlbs = watchDevices(parts);
    this.pointers = new TablePointers(parts);
    auditor.atCheckpoint(() => this.checkOverflowCleared());
    this.pageGroups = new OpenPageGroups(auditor, {
      section: 'VT-d §7.6',
      consumer: PQH,
      matchesPasid: true,
      remedy: ({ streamId, group, pasid }) =>
        `a page group response (RID ${hex(streamId)}, PRGI ${group}${pasid === NO_PASID ? '' : `, PASID ${hex(pasid)}`})`,
      // A device that has been removed waits for nothing.
      isWaiting: ({ streamId }) => parts.link?.physicalFunction?.(streamId) !== undefined,
    });
    const idRules = { noun: 'domain IDs', section: 'VT-d §11.4.2, CAP.ND', count: features.domainIds };
    this.live = new LiveAudit(parts, idRules);
    this.ids = new IdLedger(auditor, idRules, this.live.ids);
    this.cachingMode = features.cachingMode ? new CachingModeAudit(context.memory) : undefined;
    this.uncached = new Translator(detachedEnvironment(parts), parts.root);
    caches.listeners.push(this);
    translator.beforeWalk = (access, regime) => this.isFirstUse(regime) && this.bind(access, regime);
  }

  reset(): void {
    this.pointers.reset();
    this.pageGroups.clear();
    this.live.refresh();
    this.disabled();
  }

  /** No table is in force any more. */
  disabled(): void {
    this.first.tags.release();
    this.second.tags.release();
    this.cachingMode?.forget();
  }

  pointerSet(command: Pointer): void {
    if (command === 'SRTP') this.disabled();
    this.pointers.pointerSet(command);
  }

  /** The translator has just served a request. */
  served(access: Access, write: boolean, type: RequestType, outcome: Leaf | Fault): void {
    const { regime, leaf } = this.translator;
    this.pointers.require('SRTP');
    if (outcome.kind === 'fault') {
      checkFault(this.parts, outcome, this.translator.provenance);
      if (type === 'untranslated' && leaf) this.checkStaleDenial(access, write, leaf);
      return;
    }
    this.live.used(this.translator);
    if (this.cachingMode && regime?.second && leaf && this.isFirstUse(leaf.value))
      this.checkAnnounced(access, regime.did, leaf);
  }

  granted(request: TranslationRequest, translation: Translation): void {
    const { context, pasidEntry, regime, leaf } = this.translator;
    const provenance = [...((pasidEntry ?? context)?.provenance.slice(-1) ?? []), ...(leaf?.provenance ?? [])];
    const watch = regime?.first ? this.first.tlb : regime?.second && this.second.tlb;
    const sources = regime && watch ? [{ watch, tag: regime.first?.tag ?? regime.did, key: request.page }] : [];
    this.deviceTlbs.granted(request, translation, provenance, sources);
  }

  interruptServed(blocked: BlockedInterrupt | undefined): void {
    this.pointers.require('SIRTP');
    if (blocked) checkFault(this.parts, blocked.fault, []);
  }

  interruptEntryRead({ value, provenance }: Found<InterruptEntry>): void {
    if (value.kind === 'irte' && value.reserved) checkFault(this.parts, fault('IR.24', value.reserved), provenance);
  }

  /** For a request, or unasked. */
  configurationRead(found: Configuration): void {
    const { value, provenance } = found;
    const regime = regimeIn(found);
    if (value.kind === 'fault') checkFault(this.parts, value, provenance);
    if (regime) checkRegime(this.parts, regime, provenance[provenance.length - 1]);
    if (regime?.second) this.cachingMode?.attached(regime.second);
  }

  configurationInvalidated(found: Configuration): void {
    const regime = regimeIn(found);
    if (!regime) return;
    checkUpdate(this.parts, found.provenance[found.provenance.length - 1]);
    this.cachingMode?.forget(regime.did);
  }

  context({ first, marks }: Scope<never>): void {
    if (first === undefined && !marks) this.pointers.invalidatedGlobally('context cache');
  }

  pasid({ marks }: Scope<'pasid'>): void {
    if (!marks) this.pointers.invalidatedGlobally('PASID cache');
  }

  interrupt({ first }: Scope<never>): void {
    if (first === undefined) this.pointers.invalidatedGlobally('interrupt entry cache');
  }

  firstStage(scope: Scope<'did' | 'pasid'>): void {
    this.ids.named(scope.tag?.did ?? 0);
    this.checkCoversLargePage(this.first.tlb, scope);
  }

  secondStage(scope: Scope<'did'>, leafOnly: boolean): void {
    const did = scope.tag?.did;
    if (did === undefined) this.pointers.invalidatedGlobally('IOTLB');
    else this.ids.named(did);
    this.checkCoversLargePage(this.second.tlb, scope);
    this.cachingMode?.invalidated(did, scope.first, scope.last, leafOnly);
  }

  deviceInvalidated(sid: number, pfsid: number, invalidation: AtsInvalidation): void {
    this.deviceTlbs.invalidate(
      invalidation.pasid === NO_PASID ? 'dev_tlb_inv_dsc' : 'p_dev_tlb_inv_dsc',
      sid,
      invalidation,
    );
    const physical = this.parts.link?.physicalFunction?.(sid);
    if (physical === undefined || physical === pfsid) return;
    this.parts.auditor.violation('invalidation-wrong-tag', 'VT-d §6.5.2.5', 'PFSID', () => ({
      message:
        `A device-TLB invalidation for ${formatBdf(sid)} has PFSID ${hex(pfsid)}. ECAP.DIT is set, so the unit limits ` +
        'the invalidations that are outstanding for the function which that names.',
      needed: `PFSID ${hex(physical)}, the device's physical function: bits 3:0 at 15:12, and bits 15:4 at 63:52`,
    }));
  }

  /** A wait descriptor has completed. */
  waited(): void {
    this.deviceTlbs.sync();
  }

  pageRequestQueued(request: PageRequest): void {
    if (request.read || request.write) this.pageGroups.queued(request);
  }

  answered(sid: number, { group, pasid }: PageResponse): void {
    this.pageGroups.answered(sid, group, pasid);
  }

  /** Each cache stores its own watch. */
  persist(state: State, descriptors: DescriptorFormat): void {
    this.deviceTlbs.persist(state.within('deviceTlbs'), descriptors);
    const owed = state.within('duties');
    this.pointers.persist(owed);
    this.pageGroups.persist(owed);
    state.child('domainIds', this.ids);
    if (state.restoring) this.live.restart();
    if (this.cachingMode) state.child('announcements', this.cachingMode);
  }

  private checkOverflowCleared(): void {
    const { registers, violate } = this.parts;
    if (!registers.isSet(PRS.PRO)) return;
    violate(
      'unanswered-request',
      '§7.4.1',
      'PRS.PRO is still set after an overflow, so no page request is queued',
      this.parts.auditor.culprits.write(PQH),
    );
  }

  private isFirstUse(thing: object): boolean {
    return !this.used.has(thing) && Boolean(this.used.add(thing));
  }

  private bind({ streamId, pasid }: Access, { did, first, second }: Regime): void {
    const { provenance = [] } = this.translator.pasidEntry ?? this.translator.context ?? {};
    const outer = second && `the second-stage table at ${hex(second.root)} (${second.levels.length} levels)`;
    if (outer) this.second.tags.bind(did, outer, provenance);
    if (first) {
      const inner = `the first-stage table at ${hex(first.root)} (${first.levels.length} levels)`;
      this.first.tags.bind(first.tag, outer ? `${inner} within ${outer}` : inner, provenance);
    }
    if (first || second) this.ids.note(streamId * 2 ** 21 + pasid, did);
  }

  /** Rights that are added need an invalidation too, unless a page request follows (§6.5.3.3). */
  private checkStaleDenial(access: Access, write: boolean, { provenance }: Found<Leaf>): void {
    const { auditor } = this.parts;
    const stale = provenance.find((descriptor) => auditor.changeOf(descriptor));
    if (!stale || this.uncached.translate(access, write, 'untranslated').kind === 'fault') return;
    const now = auditor.changeOf(stale) ?? stale.words;
    const { lines, facts } = describeChange(stale, now);
    const address = hex(addressOf(access.page));
    auditor.violation(
      'stale-tlb',
      'VT-d §6.5.3.3',
      'a stale refusal',
      () => ({
        message: [
          `A ${write ? 'write' : 'read'} at ${address} was refused from a cache, although the tables allow it now.`,
          ...lines,
        ].join('\n'),
        needed: `an invalidation of that address in the IOTLB and the paging-structure caches, ${WAITED}`,
        facts: { address, descriptor: facts },
      }),
      auditor.culprits.change(stale, now),
    );
  }

  private checkAnnounced({ page }: Access, did: number, { provenance }: Found<Leaf>): void {
    const isLeaf = ({ layout, name, words }: Descriptor): boolean =>
      layout === SECOND_STAGE_ENTRY && (name === 'SS-PTE' || SECOND_STAGE_ENTRY.PS.isSet(words));
    const leaf = provenance.find((descriptor) => isLeaf(descriptor) && !this.cachingMode?.covers(did, descriptor));
    if (!leaf) return;
    const address = hex(addressOf(page));
    this.parts.auditor.violation(
      'stale-tlb',
      'VT-d §6.1',
      'a mapping that was not announced',
      () => ({
        message:
          `The ${leaf.name} at ${hex(leaf.address)}, which an access to ${address} needs, has become present with no ` +
          'invalidation since. CAP.CM is set, so the IOTLB may still hold it as not present.',
        needed: `an IOTLB invalidation (DID ${did}) of each new mapping, with IH 0 if it has new tables, ${WAITED}`,
        facts: { address },
      }),
      this.parts.auditor.culprits.store(leaf),
    );
  }

  /** Hardware may cache a large page in pieces (§6.2.4), so an invalidation must cover all of it. */
  private checkCoversLargePage<Value, Tag extends string>(
    watch: Watch<Value, Tag> | undefined,
    scope: Scope<Tag>,
  ): void {
    const { cause, first, last } = scope;
    if (!watch || first === undefined || last === undefined) return;
    const pages = last + 1 - first;
    const cut = watch.staleIn({ ...scope, last: first }).find(({ span }) => span > pages);
    if (!cut) return;
    this.parts.auditor.violation('invalidation-too-narrow', 'VT-d §6.5.2.3', 'a part of a large page', () => ({
      message:
        `${cause} covers ${formatSize(pages * PAGE_SIZE)} of the page of ${formatSize(cut.span * PAGE_SIZE)} at ` +
        `${hex(addressOf(cut.first))}, which has changed. Hardware may keep the rest of it.`,
      needed: `an invalidation with ${rangeText(cut)}`,
    }));
  }
}
