/** The monitor's results in words. They are not yet safe for a terminal. */
import { formatSize, hex } from '../../devices/core/bits.js';
import type { Device, Domain, RequestName, ResultOf, Status, Topology } from '../monitor/protocol.js';
import { eventLine, formatTime } from '../trace/text.js';
import { indent, table } from './output.js';

const BYTES_PER_ROW = 16;
const USERS_SHOWN = 8;

function state({ machine, state, time }: Status): string {
  return `${machine}: ${state} at ${formatTime(time)} s`;
}

const DRIVERS: Record<Status['driver'], string> = {
  none: 'Nothing plays its CPU.',
  host: 'The host stack drives it.',
  qtest: 'A qtest client plays its CPU.',
  linux: 'Linux runs on it.',
};

function status(result: Status): string {
  const byReason = new Map<string, string[]>();
  for (const [name, reason] of Object.entries(result.refused)) {
    byReason.set(reason, [...(byReason.get(reason) ?? []), name]);
  }
  const refusals = [...byReason].map(([reason, names]) => `No ${names.join(', ')}: ${reason}.`);
  return [state(result), DRIVERS[result.driver], ...refusals].join('\n');
}

function remarks({ vfs, hotplug, socket }: Device): string {
  const all = [
    vfs && `${vfs.enabled} of ${vfs.total} VFs`,
    hotplug && 'hot-plug slot',
    socket && `served on ${socket}`,
  ];
  return all.filter(Boolean).join(', ');
}

function topology({ iommus, devices, groups, note }: Topology): string {
  const owners = new Map(groups.map(({ id, owner }) => [id, owner]));
  const below = new Map<string | undefined, Device[]>();
  for (const device of devices) {
    const parent = device.pf ?? device.bus;
    const siblings = below.get(parent) ?? [];
    below.set(parent, siblings);
    siblings.push(device);
  }
  const rowsBelow = (parent: string | undefined, depth: number): string[][] =>
    (below.get(parent) ?? []).flatMap((device) => {
      const { id, type, bdf, base, iommu, streamId, group, driver } = device;
      const stream = streamId === undefined ? undefined : hex(streamId);
      const owner = group === undefined ? undefined : owners.get(group);
      const cells = [type, bdf ?? base, iommu, stream, group, owner, driver].map((cell) => String(cell ?? '-'));
      return [['  '.repeat(depth) + id, ...cells, remarks(device)], ...rowsBelow(id, depth + 1)];
    });
  const heads = ['device', 'type', 'address', 'IOMMU', 'stream', 'group', 'owner', 'driver'];
  return [
    table([['IOMMU', 'type', 'address'], ...iommus.map(({ id, type, base }) => [id, type, base])]),
    table([heads, ...rowsBelow(undefined, 0)]),
    ...(note === undefined ? [] : [note]),
  ].join('\n\n');
}

function usersOf({ users }: Domain): string {
  const names = users.map(({ device, pasid }) => (pasid === undefined ? device : `${device} (PASID ${pasid})`));
  const more = names.length > USERS_SHOWN ? ` and ${names.length - USERS_SHOWN} more` : '';
  return names.slice(0, USERS_SHOWN).join(', ') + more;
}

function domains({ domains: all }: ResultOf<'domains'>): string {
  if (all.length === 0) return 'No device is behind an IOMMU.';
  const rows = all.map((domain) => [domain.iommu, domain.kind, domain.label, usersOf(domain)]);
  return table([['IOMMU', 'accesses', 'domain', 'devices'], ...rows]);
}

const EMPTY_MAP: Record<Domain['kind'], string> = {
  translated: 'Nothing is mapped.',
  bypassed: 'Its accesses pass untranslated.',
  blocked: 'Its accesses are blocked.',
};

function map({ kind, mappings, next }: ResultOf<'map'>): string {
  if (mappings.length === 0 || kind !== 'translated') return EMPTY_MAP[kind];
  const rows = mappings.map(({ iova, size, physical, read, write }) => [
    iova,
    hex(BigInt(iova) + BigInt(size) - 1n),
    physical,
    formatSize(Number(size)),
    `${read ? 'r' : '-'}${write ? 'w' : '-'}`,
  ]);
  const more = next === undefined ? '' : `\nThere may be more: --from ${next}`;
  return table([['first', 'last', 'physical', 'size', 'access'], ...rows]) + more;
}

function counters({ dma, counters: all }: ResultOf<'counters'>): string {
  const sections = Object.entries(all).map(([id, values]) => {
    const rows = Object.entries(values).flatMap(([name, value]) => (value === 0 ? [] : [[name, String(value)]]));
    return `${id}:\n${indent(table(rows) || 'nothing yet', 2)}`;
  });
  return [`DMA has read ${dma.bytesRead} bytes and written ${dma.bytesWritten}.`, ...sections].join('\n');
}

function memory({ address, data }: ResultOf<'memory'>): string {
  const rows = data.match(new RegExp(`.{2,${2 * BYTES_PER_ROW}}`, 'g')) ?? [];
  return table(
    rows.map((row, index) => [hex(Number(address) + index * BYTES_PER_ROW), row.replace(/..(?=.)/g, '$& ')]),
  );
}

function history({ incidents, total }: ResultOf<'history'>): string {
  if (total === 0) return 'There has been no fault and no finding.';
  const rest = total > incidents.length ? `\n${total - incidents.length} more are not shown.` : '';
  return table(incidents.map(({ number, event }) => [String(number), eventLine(event)])) + rest;
}

const WORDING: { [Name in RequestName]?: (result: ResultOf<Name>) => string } = {
  status,
  topology,
  domains,
  map,
  counters,
  memory,
  history,
  explain: ({ text }) => text,
  incident: ({ text }) => text,
  pause: state,
  step: state,
  resume: state,
  plug: ({ device }) => device,
  snapshot: ({ path, bytes, omitted }) =>
    `Saved ${bytes} bytes to ${path}.${omitted.length > 0 ? `\nIt holds the hardware, and not ${omitted.join(', nor ')}.` : ''}`,
};

/** Undefined for a request that has nothing to say. */
export function formatResult(name: RequestName, result: unknown): string | undefined {
  return (WORDING[name] as ((result: unknown) => string) | undefined)?.(result);
}
