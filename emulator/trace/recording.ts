/** The records of one machine's run: its events, and between them what the machine looks like now and then. */
import type { Subscription } from 'rxjs';
import { MICROSECOND, MILLISECOND } from '../../devices/core/clock.js';
import { withWalks } from '../explain/incidents.js';
import type { Machine } from '../machine/machine.js';
import { topologyOf } from '../machine/topology.js';
import { NamedInOrder } from '../machine/traced-findings.js';
import type { CountersRecord, TopologyRecord, TraceRecord } from './records.js';

/** A run may last microseconds or hours, so the time between samples grows with it, within these bounds. */
const SHORTEST_INTERVAL = MICROSECOND;
const LONGEST_INTERVAL = 250 * MILLISECOND;
const INTERVAL_SHARE = 1 / 32;
/** Between two looks at the topology, so that their cost follows the events however many devices there are. */
const EVENTS_PER_DEVICE = 8;

/** A sample is taken when an event finds one due, since a timer would change what the machine does. */
export class Recording {
  private readonly records: NamedInOrder<TraceRecord>;
  private readonly began: number;
  private readonly iommus: string[];
  private readonly subscription: Subscription;
  private readonly latest = { counters: '', topology: '' };
  private nextSample = 0;
  private eventsUntilTopology = 0;
  private ended = false;

  constructor(
    private readonly machine: Machine,
    label: string,
    write: (record: TraceRecord) => void,
  ) {
    const records = (this.records = new NamedInOrder(write));
    const facts = machine.describe();
    this.began = machine.clock.now;
    this.iommus = facts.iommus.map(({ id }) => id);
    records.add({ kind: 'start', time: this.began, label, seed: machine.seed, machine: facts });
    this.sample();
    const explained = withWalks(machine);
    this.subscription = machine.trace.events.subscribe({
      next: (event) => {
        records.add(explained(event));
        this.eventsUntilTopology--;
        if (event.time >= this.nextSample) this.sample();
      },
      complete: () => this.finish(),
    });
  }

  /** Gives the last records. The machine's closing does the same. */
  stop(): void {
    this.subscription.unsubscribe();
    this.finish();
  }

  /** Gives the records that wait behind a finding without its stacks. */
  flush(): void {
    this.records.flush();
  }

  private finish(): void {
    if (this.ended) return;
    this.ended = true;
    this.putTopology();
    this.putCounters([...this.machine.parts.keys()]);
    this.records.add({ kind: 'end', time: this.machine.clock.now });
    this.flush();
  }

  private sample(): void {
    const { now } = this.machine.clock;
    this.nextSample =
      now + Math.min(Math.max((now - this.began) * INTERVAL_SHARE, SHORTEST_INTERVAL), LONGEST_INTERVAL);
    if (this.eventsUntilTopology <= 0) this.putTopology();
    this.putCounters(this.iommus);
  }

  private putTopology(): void {
    const topology = topologyOf(this.machine);
    this.eventsUntilTopology = EVENTS_PER_DEVICE * topology.devices.length;
    this.putIfChanged({ kind: 'topology', time: this.machine.clock.now, topology });
  }

  private putCounters(ids: readonly string[]): void {
    const counters = Object.fromEntries(ids.map((id) => [id, this.machine.counters(id)]));
    this.putIfChanged({ kind: 'counters', time: this.machine.clock.now, counters });
  }

  private putIfChanged(record: CountersRecord | TopologyRecord): void {
    const contents = JSON.stringify({ ...record, time: 0 });
    if (contents !== this.latest[record.kind]) this.records.add(record);
    this.latest[record.kind] = contents;
  }
}
