/** The SMMU's PCIe port: translation requests, ATC invalidations (SMMUv3 §3.9) and page requests (chapter 8). */
import type {
  AtsInvalidation,
  DeviceLink,
  PageRequest,
  PageResponse,
  TranslationCompletion,
  TranslationRequest,
} from '../../../devices/core/ats.js';
import { addressOf, PAGE_COUNT, PAGE_SHIFT, pow2 } from '../../../devices/core/bits.js';
import type { Timer } from '../../../devices/core/clock.js';
import { MAX_PASID, NO_PASID } from '../../../devices/core/dma.js';
import type { State } from '../../../devices/core/state.js';
import { traceFault } from '../../common/iommu.js';
import { GRANULE_BITS } from '../layouts/descriptors.js';
import { PRI_ENTRY } from '../layouts/events.js';
import { PRIQ, PRIQ_IRQ_CFG2 } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { completionOf } from '../translation/completion.js';
import { Fault, Transaction } from '../translation/transaction.js';
import type { Translator } from '../translation/translator.js';
import { streamFields, type Faults } from './faults.js';
import type { Interrupts } from './interrupts.js';
import { OutputQueue } from './queue.js';

/** Past this many, a lazy SMMU sends its invalidations without waiting for a CMD_SYNC. */
const MAX_UNSENT = 2 ** 16;

export class AtsPort {
  link: DeviceLink | undefined;
  readonly queue: OutputQueue;
  private unsent: { streamId: number; invalidation: AtsInvalidation }[] = [];
  private timedOut = false;
  private readonly timeout: Timer;

  /** @param onTimeout Called when a CMD_SYNC need wait no longer. */
  constructor(
    private readonly parts: Parts,
    private readonly translator: Translator,
    private readonly faults: Faults,
    private readonly interrupts: Interrupts,
    onTimeout: () => void,
  ) {
    this.queue = new OutputQueue(parts, interrupts, 'PRIQ', PRIQ);
    this.timeout = parts.context.clock.timer(`${parts.context.id}.atc-timeout`, () => {
      parts.counts.atcTimeouts++;
      this.timedOut = true;
      onTimeout();
    });
  }

  reset(): void {
    this.unsent = [];
    this.timedOut = false;
    this.timeout.cancel();
  }

  requestTranslation(request: TranslationRequest): TranslationCompletion {
    const { context, features, counts, auditor, audit } = this.parts;
    if (!features.ats) return 'unsupported-request';
    counts.atsRequests++;
    const { device, streamId, pasid, page, write } = request;
    const transaction = new Transaction().begin('ats-request', streamId, pasid, page, write);
    const { privileged, execute } = transaction.withAttributes(request.privileged, request.execute);
    auditor.device = device;
    const result = this.translator.translate(transaction);
    audit?.served(transaction, result);
    if (result instanceof Fault) {
      const address = addressOf(page);
      const name = result.event ?? 'abort';
      traceFault(context, name, { device, streamId, pasid, address, write });
      if (name === 'F_BAD_ATS_TREQ') {
        const access = { InputAddr: address, Span: 1, R: true, W: write, X: execute, P: privileged };
        this.faults.record(name, { ...streamFields(transaction), ...access });
      }
    }
    const smallest = Math.min(...features.granules.map((granule) => GRANULE_BITS[granule]));
    const completion = completionOf(request, transaction, result, pow2(smallest - PAGE_SHIFT));
    if (typeof completion !== 'string') audit?.granted(request, completion, transaction);
    auditor.device = undefined;
    return completion;
  }

  /** CMD_ATC_INV. */
  invalidate(streamId: number, invalidation: AtsInvalidation): void {
    this.parts.audit?.deviceTlbs.invalidate('CMD_ATC_INV', streamId, invalidation);
    this.unsent.push({ streamId, invalidation });
    if (this.parts.context.cacheMode !== 'lazy' || this.unsent.length > MAX_UNSENT) this.send();
  }

  /** Where the invalidations before a CMD_SYNC stand. A time-out is reported once (§3.9.1.4). */
  synchronize(): 'complete' | 'waiting' | 'timed-out' {
    this.send();
    if (this.timeout.armed) return 'waiting';
    const { timedOut } = this;
    this.timedOut = false;
    return timedOut ? 'timed-out' : 'complete';
  }

  requestPage(request: PageRequest): void {
    const { features, controls, registers, counts } = this.parts;
    const { streamId, read, write, last, group } = request;
    const pasid = features.ssidBits > 0 ? request.pasid : NO_PASID;
    const prefixed = pasid !== NO_PASID;
    const entry = PRI_ENTRY.encode({
      StreamID: streamId,
      SSV: prefixed,
      SubstreamID: prefixed ? pasid : 0,
      Priv: prefixed && request.privileged,
      X: prefixed && request.execute,
      R: read,
      W: write,
      L: last,
      PRGIndex: group,
      Page: request.page,
    });
    const open = controls.streamTable !== undefined && this.queue.open;
    const result = !open ? 'closed' : this.queue.overflowed ? 'overflow' : this.queue.push(entry);
    counts[result === 'written' ? 'pageRequests' : 'pageRequestsLost']++;
    if (result === 'written') this.parts.audit?.pageRequestQueued(request);

    const lastOnly = registers.isSet(PRIQ_IRQ_CFG2.LO);
    if (result === 'written' ? (lastOnly ? last : this.queue.used === 1) : result === 'overflow' && lastOnly && last)
      this.interrupts.raise('priq');
    const stopMarker = prefixed && last && !read && !write;
    if (result === 'written' || stopMarker) return;
    if (result !== 'overflow') this.link?.respond(streamId, { pasid: NO_PASID, group, code: 'failure' });
    else if (last) this.link?.respond(streamId, this.overflowResponse(streamId, pasid, group));
  }

  persist(state: State): void {
    this.unsent = state.list('unsent', this.unsent, MAX_UNSENT, (each, unsent) => ({
      streamId: each.integer('streamId', unsent?.streamId, 2 ** 32 - 1),
      invalidation: {
        pasid: each.integer('pasid', unsent?.invalidation.pasid, MAX_PASID, NO_PASID),
        global: each.boolean('global', unsent?.invalidation.global),
        page: each.integer('page', unsent?.invalidation.page, PAGE_COUNT - 1),
        pages: each.powerOfTwo('pages', unsent?.invalidation.pages),
      },
    }));
    this.timedOut = state.boolean('timedOut', this.timedOut);
    state.child('timeout', this.timeout);
  }

  /** §8.1 */
  private overflowResponse(streamId: number, pasid: number, group: number): PageResponse {
    if (pasid === NO_PASID) return { pasid, group, code: 'success' };
    const stream = this.translator.findStream(new Transaction().begin('ats-request', streamId, pasid, 0, false));
    if (stream instanceof Fault) return { pasid: NO_PASID, group, code: 'failure' };
    return { pasid: stream.pasidInAutoResponse ? pasid : NO_PASID, group, code: 'success' };
  }

  private send(): void {
    const { context, features } = this.parts;
    for (const { streamId, invalidation } of this.unsent.splice(0)) {
      const answer = this.link?.invalidate(streamId, invalidation);
      const lost = answer === 'done' && context.injector?.strikes('lost-invalidation', context.id);
      if ((answer === 'unanswered' || lost) && !this.timeout.armed) this.timeout.arm(features.atcTimeout);
    }
  }
}
