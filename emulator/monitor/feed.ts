/**
 * One client's subscription to one machine. In the machine's time, an event is only filtered, and queued or counted.
 * The queue is sent later, in batches, whenever the connection is ready. Once it is full, the feed stops listening to
 * the frequent kinds, so that the machine no longer makes those events, and works out how many were lost from the
 * machine's own counts. The notice that empties the queue carries that number, and the feed listens again.
 */
import { Subscription } from 'rxjs';
import { TRACE_KINDS, type Trace, type TraceEvent, type TraceKind } from '../../devices/core/trace.js';
import { NamedInOrder } from '../machine/traced-findings.js';
import { eventFilter, type TraceFilter } from '../trace/filter.js';
import { recordToJson } from '../trace/json.js';
import type { Connection } from './connection.js';

const QUEUE_LENGTH = 10_000;
const EVENTS_PER_NOTICE = 250;
/** Events that come close together share a notice. */
const GATHER_MS = 10;
/** The machine counts these even while it makes none. */
const COUNTED: readonly TraceKind[] = ['mmio', 'command', 'walk', 'dma', 'invalidation', 'interrupt'];

export class Feed {
  private readonly queue: TraceEvent[] = [];
  /** Once one is lost, all are until the queue has been sent, so that the count has one place in the stream. */
  private lost = 0;
  private sending = false;
  private ended = false;
  private subscription = Subscription.EMPTY;
  /** The kinds that are only being counted, and the machine's count of them at the start. */
  private skipped: { readonly kinds: readonly TraceKind[]; readonly count: number } = { kinds: [], count: 0 };
  private readonly named = new NamedInOrder<TraceEvent>((event) => this.take(event));
  private readonly passes: (event: TraceEvent) => boolean;

  constructor(
    private readonly connection: Connection,
    private readonly id: string,
    private readonly trace: Trace,
    private readonly filter: TraceFilter,
  ) {
    this.passes = eventFilter(filter);
    this.listen();
  }

  /** Takes no more events, and resolves when the rest have been sent. */
  async finish(): Promise<void> {
    this.ended = true;
    this.listen();
    await this.sendAll();
  }

  /** For when the machine or the client goes, and cannot wait. */
  close(): void {
    this.ended = true;
    this.listen();
    while (this.hasMore) this.send();
  }

  private get hasMore(): boolean {
    return this.queue.length > 0 && this.connection.isOpen;
  }

  /** Between the machine's turns only, when no event is half made. */
  private listen(skip: readonly TraceKind[] = []): void {
    const { trace, filter } = this;
    const countOf = (kinds: readonly TraceKind[]): number =>
      kinds.reduce((sum, kind) => sum + trace.stream(kind).count, 0);
    const kinds = this.ended ? [] : [...new Set(filter.kinds ?? TRACE_KINDS)];
    const skipped = kinds.filter((kind) => skip.includes(kind));
    this.lost += countOf(this.skipped.kinds) - this.skipped.count;
    this.skipped = { kinds: skipped, count: countOf(skipped) };
    this.subscription.unsubscribe();
    this.subscription = trace
      .of(...kinds.filter((kind) => !skip.includes(kind)))
      .subscribe((event) => this.named.add(event));
    if (this.ended) this.named.flush();
  }

  private take(event: TraceEvent): void {
    if (!this.passes(event)) return;
    if (this.lost === 0 && this.queue.length < QUEUE_LENGTH) this.queue.push(event);
    else if (this.lost++ === 0) queueMicrotask(() => this.listen(COUNTED));
    if (this.sending) return;
    this.sending = true;
    setTimeout(() => void this.sendAll(), GATHER_MS);
  }

  private async sendAll(): Promise<void> {
    while (this.hasMore) await this.connection.whenReady(() => this.send());
    this.sending = false;
  }

  private send(): void {
    const events = this.queue.splice(0, EVENTS_PER_NOTICE).map(recordToJson);
    if (events.length === 0) return;
    if (this.queue.length === 0 && this.lost > 0) this.listen();
    const lost = this.queue.length === 0 ? this.lost : 0;
    this.lost -= lost;
    // An event that was never made may not have passed such a filter.
    const atMost = lost > 0 && (this.filter.devices ?? this.filter.addresses) !== undefined;
    this.connection.send({ notice: 'events', machine: this.id, events, lost, ...(atMost && { atMost }) });
  }
}
