/** Explains faults and findings as they happen, since the tables will have changed by the time anyone asks. */
import type { Subscription } from 'rxjs';
import { pageOf } from '../../devices/core/bits.js';
import { MILLISECOND } from '../../devices/core/clock.js';
import { InputError } from '../../devices/core/errors.js';
import type { TraceEvent } from '../../devices/core/trace.js';
import { explainAccess, explainArrival, probeOf, type Explanation } from '../machine/access.js';
import type { Machine } from '../machine/machine.js';
import { formatExplanation } from './text.js';

/** A storm of faults must not slow the machine: so many walks at once, and then one in each interval of its time. */
const BURST = 256;
const INTERVAL = 10 * MILLISECOND;
/** How many faults and findings a failing test prints. */
const INCIDENTS_KEPT = 2;

export type Explained<Event extends TraceEvent = TraceEvent> = Event & { walk?: Explanation };

/** The walk for a fault, a finding or a DMA, as things are now. Undefined if the event names no access. */
function walkFor(machine: Machine, event: TraceEvent): Explanation | undefined {
  try {
    if (event.kind === 'fault') {
      return explainArrival(machine, event.device, { iommu: event.source, streamId: event.streamId }, probeOf(event));
    }
    if (event.kind !== 'dma' && event.kind !== 'finding') return undefined;
    const { address, write, pasid, privileged, execute } = event;
    const device = event.kind === 'dma' ? event.source : event.device;
    // The address of a translated request is not one that the tables know.
    if (device === undefined || address === undefined || event.ats === 'translated') return undefined;
    return explainAccess(machine, { device, address, write, pasid, privileged, execute });
  } catch (error) {
    // The device has gone, or is none of the machine's own.
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** Returns a function that adds its walk to a fault or a finding. Call it from within the subscription. */
export function withWalks(machine: Machine): <Event extends TraceEvent>(event: Event) => Explained<Event> {
  /** The time at which the whole burst is available again. */
  let rested = 0;
  return (event) => {
    if (event.kind === 'fault') {
      if (rested - event.time >= BURST * INTERVAL) return event;
      rested = Math.max(rested, event.time) + INTERVAL;
    } else if (event.kind !== 'finding') return event;
    const walk = walkFor(machine, event);
    return walk ? { ...event, walk } : event;
  };
}

/** Keeps what a failing test is to print: its last faults, and its last DMA. */
export class LastAccesses {
  private incidents: Explained<TraceEvent<'fault' | 'finding'>>[] = [];
  private dma: TraceEvent<'dma'> | undefined;
  private readonly subscription: Subscription;

  constructor(
    private readonly machine: Machine,
    { dma = true } = {},
  ) {
    const { trace } = machine;
    const explained = withWalks(machine);
    this.subscription = trace.of('fault', 'finding').subscribe((event) => {
      if (event.address !== undefined) this.incidents = [...this.incidents, explained(event)].slice(-INCIDENTS_KEPT);
    });
    if (!dma) return;
    this.subscription.add(
      trace.dma.events.subscribe((event) => {
        // A fault of the IOMMU has a better explanation, and an interrupt is not what a test is about.
        if (event.fault === 'iommu') this.dma = undefined;
        else if (event.length > 4 || event.fault) this.dma = event;
      }),
    );
  }

  /** Forgets all so far, as at the start of a test. */
  clear(): void {
    this.incidents = [];
    this.dma = undefined;
  }

  /** Forgets the faults so far in the pages of a range, which a test has caused on purpose. */
  forgetFaults(address: bigint, size = 1n): void {
    const [first, last] = [pageOf(address), pageOf(address + size - 1n)];
    this.incidents = this.incidents.filter(
      (event) => event.kind !== 'fault' || pageOf(event.address) < first || pageOf(event.address) > last,
    );
  }

  /** Empty if nothing has happened. Call it before the machine is closed. */
  text(): string {
    const events: Explained[] = [...this.incidents, ...(this.dma ? [this.dma] : [])];
    const sections = events.flatMap((event) => {
      const walk = event.walk ?? walkFor(this.machine, event);
      const what =
        event.kind === 'fault'
          ? `The fault ${event.name}`
          : event.kind === 'finding'
            ? `The finding ${event.rule}`
            : 'The last DMA';
      const when = event.walk ? 'as things were then' : 'as things are now';
      return walk ? `${what}, ${when}:\n${formatExplanation(walk)}` : [];
    });
    return sections.join('\n\n');
  }

  stop(): void {
    this.subscription.unsubscribe();
  }
}
