/** Transactions that wait for software (SMMUv3 §3.12.2). */
import { hex } from '../../../devices/core/bits.js';
import { MAX_HELD, type DmaRequest } from '../../../devices/core/dma.js';
import type { Codec, State } from '../../../devices/core/state.js';
import { EVENTQ } from '../layouts/registers.js';
import type { Parts } from '../parts.js';

/** How many stalls can have a tag at once. */
export const STALL_MAX = 256;

interface Stall {
  readonly streamId: number;
  readonly ticket: number;
}

const stallCodec: Codec<Stall> = (state, stall) => ({
  streamId: state.integer('streamId', stall?.streamId),
  ticket: state.integer('ticket', stall?.ticket),
});

export class Stalls {
  private readonly tagged = new Map<number, Stall>();
  /** Stalls with no event yet, for want of a tag or of room in the queue. They are retried when there is some. */
  private unrecorded: Stall[] = [];
  private nextTag = 0;

  constructor(private readonly parts: Parts) {
    parts.auditor.atCheckpoint(() => this.reportUnanswered());
  }

  /** Holds a request. It returns the STAG for its event, unless it cannot have one yet. */
  hold(request: DmaRequest, recordable: boolean): number | undefined {
    const { context, counts } = this.parts;
    const stall = { streamId: request.streamId, ticket: context.pending.hold(request) };
    if (!recordable || this.tagged.size >= STALL_MAX) {
      // A device that gives up and tries again leaves dead tickets behind.
      this.unrecorded = [...this.unrecorded.filter(({ ticket }) => context.pending.get(ticket)), stall];
      return undefined;
    }
    while (this.tagged.has(this.nextTag)) this.nextTag = (this.nextTag + 1) % STALL_MAX;
    const tag = this.nextTag;
    this.nextTag = (tag + 1) % STALL_MAX;
    this.tagged.set(tag, stall);
    counts.stalls++;
    return tag;
  }

  retryUnrecorded(): void {
    if (this.tagged.size >= STALL_MAX) return;
    for (const { ticket } of this.unrecorded.splice(0)) this.parts.context.pending.retry(ticket);
  }

  /** CMD_RESUME. */
  resume(streamId: number, tag: number, action: 'retry' | 'abort' | 'razwi'): void {
    const { context, counts } = this.parts;
    const stall = this.tagged.get(tag);
    if (stall?.streamId !== streamId)
      return context.trace.guestError(context.id, `CMD_RESUME: stream ${streamId} has no stall with STAG ${tag}`);
    this.tagged.delete(tag);
    if (action !== 'retry') return this.terminate(stall, action);
    counts.stallsRetried++;
    context.pending.retry(stall.ticket);
  }

  /** Aborts the stalls of one stream, or of all. */
  abort(streamId?: number): void {
    const selected = (stall: Stall): boolean => streamId === undefined || stall.streamId === streamId;
    for (const [tag, stall] of this.tagged) {
      if (!selected(stall)) continue;
      this.tagged.delete(tag);
      this.terminate(stall, 'abort');
    }
    for (const stall of this.unrecorded.filter(selected)) this.terminate(stall, 'abort');
    this.unrecorded = this.unrecorded.filter((stall) => !selected(stall));
  }

  persist(state: State): void {
    state.map('tagged', this.tagged, STALL_MAX, (each, entry) => [
      each.integer('tag', entry?.[0], STALL_MAX - 1),
      stallCodec(each, entry?.[1]),
    ]);
    this.unrecorded = state.list('unrecorded', this.unrecorded, MAX_HELD, stallCodec);
    this.nextTag = state.integer('nextTag', this.nextTag, STALL_MAX - 1);
  }

  /** A device that has given up its transaction waits for nothing. */
  private reportUnanswered(): void {
    const { context, auditor } = this.parts;
    for (const [tag, { streamId, ticket }] of [
      ...this.tagged,
      ...this.unrecorded.map((stall) => [undefined, stall] as const),
    ]) {
      const request = context.pending.get(ticket);
      if (!request) continue;
      auditor.violation(
        'unanswered-request',
        'SMMUv3 §3.12.2',
        'a stall',
        () => ({
          message: `The access of ${request.device} to ${hex(request.address)} is still stalled.`,
          needed:
            tag === undefined
              ? 'room for its event in an enabled event queue, and then a CMD_RESUME'
              : `CMD_RESUME(StreamID ${hex(streamId)}, STAG ${tag}), also for a fault that nobody handles`,
          facts: { device: request.device, address: hex(request.address) },
        }),
        auditor.culprits.write(EVENTQ.cons),
      );
    }
  }

  private terminate({ ticket }: Stall, action: 'abort' | 'razwi'): void {
    const { context, counts } = this.parts;
    counts.stallsTerminated++;
    if (action === 'abort') return context.pending.abort(ticket, 'iommu');
    context.pending.get(ticket)?.discard();
    context.pending.complete(ticket);
  }
}
