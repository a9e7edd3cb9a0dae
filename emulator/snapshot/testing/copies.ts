/** For tests: a restored copy of a machine, and what tells two machines apart. */
import { Observable, Subscription } from 'rxjs';
import { CpuTracker } from '../../../devices/core/cpu-tracker.js';
import { Ram } from '../../../devices/core/ram.js';
import { Trace } from '../../../devices/core/trace.js';
import type { DeviceType } from '../../../devices/endpoints/device-type.js';
import { LiveIds } from '../../../iommu/sanitizer/live/ids.js';
import { LiveTables } from '../../../iommu/sanitizer/live/tables.js';
import { LiveAudit } from '../../../iommu/vtd/audit/live.js';
import type { Machine } from '../../machine/machine.js';
import { DEVICE_TYPES } from '../../machine/registry.js';
import { machineFrom, recordsOf } from '../records.js';

/**
 * The fields, by class, that no snapshot holds because nothing follows from them: what is filled in afresh before each
 * use, what only saves a search, and who is listening.
 */
const SCRATCH: Record<string, string[] | undefined> = {
  Machine: ['description', 'options', 'trace', 'deviceTypes', 'ownRegions', 'plugged'],
  Builder: ['description', 'deviceTypes'],
  Clock: ['heap', 'onEarlierDeadline', 'running'],
  Timer: ['heapIndex', 'sequence'],
  Bucket: ['removals'],
  AddressSpace: ['recent', 'pages'],
  InterruptHub: ['listeners'],
  DmaChannel: ['request', 'page', 'offset', 'start', 'length', 'writing'],
  DmaRequest: ['views', 'data'],
  CacheIndex: ['recent', 'spans', 'tagIndexes', 'entryIndexes'],
  Auditor: ['scratch', 'device'],
  Sanitizer: ['foundInDryRun'],

  // PCI and endpoints.
  PciBus: ['claims', 'routes'],
  EndpointFunction: ['channels', 'timers'],
  // Its cancelled requests are not stored.
  PeerDelivery: ['queue'],
  Channel: ['buffer'],
  IommuTestdev: ['length', 'moved', 'differs', 'received', 'receivedWords'],
  Queue: ['data', 'segment', 'position'],

  // SMMUv3.
  SmmuUnit: ['transaction', 'inspector'],
  CommandQueue: ['command'],
  Audit: ['dryRun'],

  // VT-d.
  Translator: ['context', 'pasidEntry', 'pasid', 'regime', 'leaf', 'environment'],
  InterruptRemapper: ['entry'],
  InvalidationQueue: ['words', 'firstHalf'],
  Prefetcher: ['filling', 'looking'],
  CachingModeAudit: ['reads'],

  // M4U and OMAP.
  Tlb: ['recentPages', 'recentSlots'],
};

/** Saves and restores, without a file. */
export function restoredCopy(machine: Machine, ownTypes: readonly DeviceType<unknown>[] = []): Machine {
  return machineFrom(recordsOf(machine), [...DEVICE_TYPES, ...ownTypes], {});
}

/** Who is listening, and what is known of the CPUs, which a snapshot leaves out. */
const OPAQUE = [Observable, Subscription, Trace, CpuTracker, LiveTables, LiveIds, LiveAudit];

function isOpaque(value: object): boolean {
  return OPAQUE.some((type) => value instanceof type);
}

function membersOf(value: object): Map<unknown, unknown> {
  if (value instanceof Ram) return new Map([...value.contents()].map(({ offset, bytes }) => [offset, bytes]));
  if (value instanceof Set) return new Map([...value].entries());
  if (value instanceof Map) {
    // Keys that are objects differ between machines, so those entries are paired by their order.
    return new Map(
      [...value].map(([key, each], index) => (typeof key === 'object' ? [index, [key, each]] : [key, each])),
    );
  }
  const scratch = SCRATCH[value.constructor?.name] ?? [];
  return new Map(Object.entries(value).filter(([key]) => !scratch.includes(key)));
}

/** Walks all that two machines refer to, and lists where they differ: the fields that a `persist` has forgotten. */
export function differences(original: object, restored: object, limit = 20): string[] {
  const found: string[] = [];
  const compared = new Map<object, Set<object>>();
  const queue: [path: string, a: unknown, b: unknown][] = [['machine', original, restored]];
  for (const [path, a, b] of queue) {
    if (found.length >= limit) break;
    if (a === b || Object.is(a, b) || (typeof a === 'function' && typeof b === 'function')) continue;
    if (typeof a === 'object' && a !== null && isOpaque(a)) continue;
    if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) {
      const show = (value: unknown): string => (typeof value === 'object' && value ? 'an object' : String(value));
      found.push(`${path}: ${show(a)}, but restored ${show(b)}`);
    } else if (ArrayBuffer.isView(a) && ArrayBuffer.isView(b)) {
      const [left, right] = [a, b].map((view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength));
      if (!left.equals(right)) found.push(`${path}: other bytes`);
    } else if (!compared.get(a)?.has(b)) {
      compared.set(a, (compared.get(a) ?? new Set()).add(b));
      const [left, right] = [membersOf(a), membersOf(b)];
      const owner = Object.getPrototypeOf(a) && !['Object', 'Array', 'Map', 'Set'].includes(a.constructor.name);
      for (const key of new Set([...left.keys(), ...right.keys()]))
        queue.push([`${path}${owner ? `(${a.constructor.name})` : ''}.${String(key)}`, left.get(key), right.get(key)]);
    }
  }
  return found;
}
