/** What a trace file holds: one record a frame, in MessagePack with msgpackr's record extension. */
import { MiB } from '../../devices/core/bits.js';
import type { JsonObject } from '../../devices/core/component.js';
import { TRACE_KINDS, type TraceEvent } from '../../devices/core/trace.js';
import type { Explanation } from '../machine/access.js';
import type { Topology } from '../machine/topology-types.js';
import type { Format } from '../util/framing.js';

export const TRACE_FORMAT: Format = { name: 'trace', tag: 'trac', version: 1, maxFrameBytes: 16 * MiB };

/** A fault or a finding may have the walk of its access, as it was at that moment. */
export type RecordedEvent = TraceEvent & { walk?: Explanation };

/** The run of one machine begins. All up to the next `start` belongs to it. */
export interface StartRecord {
  kind: 'start';
  time: number;
  /** The machine's name, with the scenario or the variant where a file has several runs. */
  label: string;
  seed: number;
  /** As `iommulab describe --json` prints it. */
  machine: JsonObject;
}

/** After `start`, and again when it has changed. */
export interface TopologyRecord {
  kind: 'topology';
  time: number;
  topology: Topology;
}

/** Totals since power-on, by component id: of the IOMMUs now and then, and of all components before `end`. */
export interface CountersRecord {
  kind: 'counters';
  time: number;
  counters: Record<string, Record<string, number>>;
}

export interface EndRecord {
  kind: 'end';
  time: number;
}

/** Not stored: the last that a reader gives for a file that stops before its end. */
export interface CutRecord {
  kind: 'cut';
  time: number;
  message: string;
}

export type TraceRecord = RecordedEvent | StartRecord | TopologyRecord | CountersRecord | EndRecord | CutRecord;

const EVENT_KINDS: ReadonlySet<string> = new Set(TRACE_KINDS);

export function isEvent(record: TraceRecord): record is RecordedEvent {
  return EVENT_KINDS.has(record.kind);
}
