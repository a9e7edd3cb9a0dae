/**
 * A machine's first and latest faults and findings, each with the walk as it was at that moment. The first ones stay
 * for good. Later ones take turns in a ring for each kind, where a new one replaces the oldest.
 */
import type { Subscription } from 'rxjs';
import { InputError } from '../../devices/core/errors.js';
import type { TraceEvent } from '../../devices/core/trace.js';
import { type Explained, withWalks } from '../explain/incidents.js';
import { formatExplanation } from '../explain/text.js';
import type { Machine } from '../machine/machine.js';
import { NamedInOrder } from '../machine/traced-findings.js';
import { recordToJson } from '../trace/json.js';
import { eventLine } from '../trace/text.js';
import type { Incident, ResultOf } from './protocol.js';

/** Of each kind, so that a storm of faults pushes out no finding. */
const HISTORY_LENGTH = 1000;
/** The first fault is often the cause of the others. */
const FIRST_KEPT = 100;

function incidentOf(number: number, event: Explained): Incident {
  return { number, event: recordToJson({ ...event, walk: undefined }) };
}

export class History {
  private total = 0;
  private readonly kept = new Map<number, Explained>();
  /** The numbers that are kept, in a ring for each kind. */
  private readonly rings = {
    fault: { numbers: [] as number[], next: 0 },
    finding: { numbers: [] as number[], next: 0 },
  };
  private readonly subscription: Subscription;

  constructor(machine: Machine, onChange: () => void) {
    const explained = withWalks(machine);
    const incidents = new NamedInOrder<Explained<TraceEvent<'fault' | 'finding'>>>((event) => {
      const number = ++this.total;
      this.kept.set(number, event);
      onChange();
      if (number <= FIRST_KEPT) return;
      const ring = this.rings[event.kind];
      this.kept.delete(ring.numbers[ring.next]);
      ring.numbers[ring.next] = number;
      ring.next = (ring.next + 1) % HISTORY_LENGTH;
    });
    this.subscription = machine.trace.of('fault', 'finding').subscribe((event) => incidents.add(explained(event)));
  }

  list(after: number, limit: number): ResultOf<'history'> {
    const wanted = [...this.kept].filter(([number]) => number > after).slice(0, limit);
    return { incidents: wanted.map(([number, event]) => incidentOf(number, event)), total: this.total };
  }

  get(number: number): ResultOf<'incident'> {
    const event = this.kept.get(number);
    if (!event) {
      const cause = number > this.total ? `there have been ${this.total}` : 'it is too old to be kept';
      throw new InputError(`there is no incident ${number}: ${cause}`);
    }
    const incident = incidentOf(number, event);
    const { walk } = event;
    const parts = [
      eventLine(incident.event),
      event.kind === 'finding' && event.message.includes('\n') && event.message,
      walk ? formatExplanation(walk) : event.kind === 'fault' && 'It was one of a storm of faults, and has no walk.',
    ];
    return { ...incident, walk, text: parts.filter(Boolean).join('\n\n') };
  }

  close(): void {
    this.subscription.unsubscribe();
  }
}
