/** What becomes of a transaction that faults, and of its event (SMMUv3 §3.12, §7.2). */
import { NO_PASID, type DmaRequest, type DmaStatus } from '../../../devices/core/dma.js';
import { traceFault } from '../../common/iommu.js';
import { encodeEvent, EVENT_FIELDS, type EventName, type EventValues } from '../layouts/events.js';
import { EVENTQ } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import type { Fault, Transaction } from '../translation/transaction.js';
import type { Interrupts } from './interrupts.js';
import { OutputQueue } from './queue.js';
import { Stalls } from './stalls.js';

export function streamFields({ streamId, substreamId }: Transaction): EventValues {
  return { StreamID: streamId, SSV: substreamId !== NO_PASID, SubstreamID: Math.max(substreamId, 0) };
}

export class Faults {
  readonly queue: OutputQueue;
  readonly stalls: Stalls;

  constructor(
    private readonly parts: Parts,
    private readonly interrupts: Interrupts,
  ) {
    this.queue = new OutputQueue(parts, interrupts, 'EVENTQ', EVENTQ);
    this.stalls = new Stalls(parts);
    this.queue.onConsumed = () => this.retryUnrecordedStalls();
  }

  handle(request: DmaRequest, transaction: Transaction, { event, details, policy }: Fault): DmaStatus {
    const { faultClass = 'IN' } = details;
    this.parts.counts.faults++;
    traceFault(this.parts.context, event ?? 'abort', request);
    const tag = policy.stall ? this.stalls.hold(request, this.queue.writable) : undefined;
    if (event && (policy.stall ? tag !== undefined : policy.record)) {
      this.record(event, {
        ...streamFields(transaction),
        STAG: tag,
        Stall: policy.stall,
        PnU: transaction.privileged,
        InD: transaction.execute,
        RnW: !transaction.write,
        InputAddr: request.address,
        S2: details.ipa !== undefined,
        IPA: details.ipa,
        CLASS: EVENT_FIELDS.CLASS.values[faultClass],
        TTRnW: faultClass === 'TT' && !details.tableWrite,
        FetchAddr: details.fetchAddress,
      });
    }
    if (policy.stall) return 'pending';
    return policy.abort ? request.fail('iommu') : request.discard();
  }

  record(event: EventName, values: EventValues): void {
    const { counts, context } = this.parts;
    const lose =
      !values.Stall && this.queue.writable && context.injector?.strikes('queue-overflow', context.id) !== undefined;
    const written = this.queue.push(encodeEvent(event, values), lose) === 'written';
    counts[written ? event : 'eventsLost']++;
    // A queue that was really full would have interrupted before.
    if (lose || (written && this.queue.used === 1)) this.interrupts.raise('eventq');
  }

  /** For whatever may have made room in the queue, or freed a stall tag. */
  retryUnrecordedStalls(): void {
    if (this.queue.writable) this.stalls.retryUnrecorded();
  }
}
