/** Typed streams of what the machine does. A stream with no subscriber costs one test of `active`. */
import { merge, Observable, Subject } from 'rxjs';
import type { Clock } from './clock.js';
import type { DmaFault, DmaStatus } from './dma.js';
import type { Decoded } from './layout.js';

/** What each kind of event carries, beside its kind, its virtual time and the id of its source. */
export interface TraceDetails {
  /** An access by software to a declared register. */
  register: { name: string; write: boolean; fields: Decoded };
  /** A transfer has ended or become pending. */
  dma: { address: bigint; length: number; write: boolean; pasid?: number; status: DmaStatus; fault?: DmaFault };
  /** An IOMMU took a command from its queue. */
  command: { name: string; fields: Decoded };
  /** An IOMMU read a descriptor. */
  walk: { name: string; address: number; fields: Decoded };
  /** An invalidation took effect on one cache. */
  invalidation: { cache: string; cause: string; dropped: number };
  /** An IOMMU refused or held a request, recorded or not. `name` is the architecture's own. */
  fault: { name: string; device: string; streamId: number; pasid?: number; address: bigint; write: boolean };
  interrupt: { line: number; level: boolean } | { address: number; data: number; deviceId: number };
  /** Software did something that the hardware ignores, or whose result is not defined. */
  guestError: { message: string };
}

export type TraceKind = keyof TraceDetails;

export type TraceEvent<Kind extends TraceKind = TraceKind> = {
  [K in Kind]: { kind: K; time: number; source: string } & TraceDetails[K];
}[Kind];

export class TraceStream<Kind extends TraceKind> {
  /** Whether anyone listens. Test it before building an event. */
  active = false;
  readonly events: Observable<TraceEvent<Kind>>;
  private readonly subject = new Subject<TraceEvent<Kind>>();

  constructor(
    private readonly kind: Kind,
    private readonly clock: Clock,
  ) {
    this.events = new Observable((subscriber) => {
      const subscription = this.subject.subscribe(subscriber);
      this.active = true;
      return () => {
        subscription.unsubscribe();
        this.active = this.subject.observed;
      };
    });
  }

  emit(source: string, details: TraceDetails[Kind]): void {
    if (this.active)
      this.subject.next({ kind: this.kind, time: this.clock.now, source, ...details } as TraceEvent<Kind>);
  }
}

export class Trace {
  readonly register: TraceStream<'register'>;
  readonly dma: TraceStream<'dma'>;
  readonly command: TraceStream<'command'>;
  readonly walk: TraceStream<'walk'>;
  readonly invalidation: TraceStream<'invalidation'>;
  readonly fault: TraceStream<'fault'>;
  readonly interrupt: TraceStream<'interrupt'>;
  readonly guestErrors: TraceStream<'guestError'>;
  /** Every kind, in the order in which they happen. */
  readonly events: Observable<TraceEvent>;

  constructor(clock: Clock) {
    const streams = [
      (this.register = new TraceStream('register', clock)),
      (this.dma = new TraceStream('dma', clock)),
      (this.command = new TraceStream('command', clock)),
      (this.walk = new TraceStream('walk', clock)),
      (this.invalidation = new TraceStream('invalidation', clock)),
      (this.fault = new TraceStream('fault', clock)),
      (this.interrupt = new TraceStream('interrupt', clock)),
      (this.guestErrors = new TraceStream('guestError', clock)),
    ];
    this.events = merge(...streams.map((stream): Observable<TraceEvent> => stream.events));
  }

  guestError(source: string, message: string): void {
    this.guestErrors.emit(source, { message });
  }
}
