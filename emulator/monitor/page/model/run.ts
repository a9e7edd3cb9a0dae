/** What the page keeps of one machine's run in a trace. It does not grow with the number of events. */
import type { TraceKind } from '../../../../devices/core/trace.js';
import { recordToJson } from '../../../trace/json.js';
import { isEvent, type RecordedEvent, type StartRecord, type TraceRecord } from '../../../trace/records.js';
import { addTransfer, NO_TRANSFERS, type Transfers } from '../../../trace/summary.js';
import type { Topology } from '../../protocol.js';
import { Activity, type Totals } from './activity.js';
import { IncidentLog } from './incidents.js';

const MAX_DEVICES = 65_536;

/** MessagePack can spell `constructor: undefined`, which Preact takes for an element. JSON cannot. */
function asJson<Record extends TraceRecord>(record: Record): Record {
  return recordToJson(record) as unknown as Record;
}

export class Run {
  readonly activity = new Activity();
  readonly incidents = new IncidentLog();
  readonly kinds = new Map<TraceKind, number>();
  readonly transfers = new Map<string, Transfers & { readonly device: string }>();
  topology: Topology;
  time: number;
  private readonly all = { ...NO_TRANSFERS };
  private counters: Totals['counters'] = {};

  constructor(start: StartRecord) {
    const { machine, time } = asJson(start);
    // Until the first topology record, the machine's description stands in.
    const { ram, iommus, devices } = machine as unknown as Topology;
    this.topology = {
      ram,
      iommus,
      devices: devices.map(({ id, type, bdf, base, iommu, bus }) => ({ id, type, bdf, base, iommu, bus })),
      groups: [],
    };
    this.time = time;
  }

  countOf(kind: TraceKind): number {
    return this.kinds.get(kind) ?? 0;
  }

  take(record: TraceRecord): void {
    this.time = record.time;
    if (isEvent(record)) return this.count(record);
    if (record.kind === 'topology') this.topology = asJson(record).topology;
    if (record.kind === 'counters') {
      const ids = new Set(this.topology.iommus.map(({ id }) => id));
      this.counters = Object.fromEntries(Object.entries(record.counters).filter(([id]) => ids.has(id)));
    }
    const { bytesRead, bytesWritten } = this.all;
    this.activity.add({ at: this.time / 1e9, bytesRead, bytesWritten, counters: this.counters });
  }

  private count(event: RecordedEvent): void {
    this.kinds.set(event.kind, this.countOf(event.kind) + 1);
    if (event.kind === 'fault' || event.kind === 'finding') {
      const entry = this.incidents.add(this.incidents.total + 1, recordToJson({ ...event, walk: undefined }));
      if (entry) entry.walk = asJson(event).walk;
    } else if (event.kind === 'dma' && event.status !== 'pending') {
      const { device } = event;
      const sums = this.transfers.get(device) ?? { device, ...NO_TRANSFERS };
      if (this.transfers.size < MAX_DEVICES) this.transfers.set(device, sums);
      for (const each of [sums, this.all]) addTransfer(each, event);
    }
  }
}
