/**
 * The monitor's protocol, as docs/monitor.md describes it. Types only, so that the page can import it. Everything in
 * it is plain JSON: addresses and sizes are hex strings, and times are virtual nanoseconds.
 */
import type { JsonObject } from '../../devices/core/component.js';
import type { MappedRange } from '../explain/address-map.js';
import type { Access, Explanation } from '../machine/access.js';
import type { Hex, Topology } from '../machine/topology-types.js';

export type { MappedRange } from '../explain/address-map.js';
export type { Device, Group, Hex, Topology } from '../machine/topology-types.js';

/** Later releases of one version only add: requests, optional arguments, notices and fields. */
export type Version = 1;

export interface Status {
  /** What requests name as `machine`. */
  machine: string;
  /** The board, or the name in the machine file. */
  name: string;
  /** Who plays the CPU. */
  driver: 'none' | 'host' | 'qtest' | 'linux';
  state: 'running' | 'paused';
  time: number;
  /** The requests that cannot apply to this machine, each with the reason. */
  refused: Record<string, string>;
}

/** An address space, as the hardware's tables show it. */
export interface Domain {
  iommu: string;
  /** Unique on its IOMMU: `stage 1, ASID 3, table 0x40001000`. */
  label: string;
  kind: 'translated' | 'bypassed' | 'blocked';
  users: { device: string; pasid?: number }[];
}

/** An event as `iommulab trace --json` prints it. */
export interface MachineEvent extends JsonObject {
  kind: string;
  time: number;
  source: string;
}

/** What a subscription lets through. A key that is absent lets all through. */
export interface EventFilter {
  kinds?: string[];
  devices?: string[];
  /** Both ends are included. */
  addresses?: { from: Hex; to: Hex };
}

/** A fault or a finding in the history. */
export interface Incident {
  /** From 1, without gaps. */
  number: number;
  /** Without its walk, which the request `incident` gives. */
  event: MachineEvent;
}

export interface Counters {
  time: number;
  /** In milliseconds from any origin, for rates where virtual time stands still. */
  wall: number;
  /** Of all devices. */
  dma: { bytesRead: number; bytesWritten: number };
  /** By component id. */
  counters: Record<string, Record<string, number>>;
}

/** Adds the machine that a request is for. It may be left out while the monitor has only one. */
type On<Arguments = unknown> = Arguments & { machine?: string };
type Done = Record<string, never>;

/** Each request's arguments, and its result. A `device` is an id or a PCI address. */
export interface Requests {
  machines: [unknown, { machines: Status[] }];
  status: [On, Status];
  topology: [On, Topology];
  /** Without `device`, those of a page of devices: join pages by `iommu` and `label`. */
  domains: [On<{ device?: string; from?: number }>, { domains: Domain[]; next?: number }];
  /** `next` is the `from` of the next page, which may come after an empty one. */
  map: [
    On<{ device: string; pasid?: number; from?: Hex; limit?: number }>,
    { kind: Domain['kind']; mappings: MappedRange[]; next?: Hex },
  ];
  counters: [On<{ ids?: string[] }>, Counters];
  /** Over the whole run, oldest first, with the hits and misses of the IOMMUs' caches alone. */
  activity: [On, { samples: Counters[] }];
  /** RAM only. `data` has two hex digits a byte. */
  memory: [On<{ address: Hex; length?: number }>, { address: Hex; data: string }];
  /** `text` is the tree as `iommulab explain` prints it. */
  explain: [On<Omit<Access, 'address'> & { address: Hex }>, { walk: Explanation; text: string }];
  /** The oldest that are kept, after the number `after`. `total` counts all that there have been. */
  history: [On<{ after?: number; limit?: number }>, { incidents: Incident[]; total: number }];
  incident: [On<{ number: number }>, Incident & { walk?: Explanation; text: string }];
  /** It replaces this connection's earlier subscription to the machine. */
  subscribe: [On<EventFilter>, Done];
  unsubscribe: [On, Done];
  pause: [On, Status];
  /** Pauses, and runs `count` timers (1 unless given), or else lets `nanoseconds` pass. */
  step: [On<{ count?: number; nanoseconds?: number }>, Status];
  resume: [On, Status];
  /** `spec` is as `--device` takes it. */
  plug: [On<{ spec: string }>, { device: string }];
  unplug: [On<{ device: string; surprise?: boolean }>, Done];
  vfs: [On<{ device: string; count: number }>, Done];
  assign: [On<{ device: string; socket: string }>, Done];
  /** Takes a device from its driver, for VFIO. */
  detach: [On<{ device: string }>, Done];
  /** Ends an assignment, and gives the device back to its driver. */
  reattach: [On<{ device: string }>, Done];
  reset: [On<{ device: string }>, Done];
  /** `fault` is as `--inject` takes it. */
  inject: [On<{ fault: string }>, Done];
  /** `omitted` names what takes part in the run and is no hardware, so that the file does not hold it. */
  snapshot: [On<{ path: string }>, { path: string; bytes: number; omitted: string[] }];
}

export type RequestName = keyof Requests;
export type ArgumentsOf<Name extends RequestName> = Requests[Name][0];
export type ResultOf<Name extends RequestName> = Requests[Name][1];

export type Id = number | string;

export type ErrorCode = 'invalid' | 'refused' | 'failed' | 'missing';

/** `id` is null where the request had none, or could not be read. */
export type Reply<Name extends RequestName = RequestName> =
  { id: Id | null; result: ResultOf<Name> } | { id: Id | null; error: { code: ErrorCode; message: string } };

export type Change = 'machines' | 'status' | 'topology' | 'history';

/** What the monitor sends unasked, in the encoding of the client's latest request: JSON before the first. */
export type Notice =
  | { notice: 'hello'; version: Version; machines: Status[] }
  /** `lost` counts the events that were dropped after these: with `atMost`, those of any device and address. */
  | { notice: 'events'; machine: string; events: MachineEvent[]; lost: number; atMost?: true }
  /** What the requests of these names would answer has changed. Each is sent ten times a second at most. */
  | { notice: 'changed'; machine: string; what: Change };
