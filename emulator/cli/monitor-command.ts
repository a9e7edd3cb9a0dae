/** Carries out one command of `iommulab monitor`: its requests, page by page, and its output. */
import { hex } from '../../devices/core/bits.js';
import { InputError, MissingToolError } from '../../devices/core/errors.js';
import { integer } from '../../devices/core/properties.js';
import { check, type Dictionary } from '../machine/file/source.js';
import { MonitorClient, MonitorError } from '../monitor/client.js';
import { allDomains } from '../monitor/domains.js';
import type { ArgumentsOf, EventFilter, ResultOf } from '../monitor/protocol.js';
import { eventLine } from '../trace/text.js';
import { formatResult } from './monitor-text.js';
import type { MonitorCommand } from './monitor.js';
import { EXIT, printJson, printLine, printMessage } from './output.js';
import type { TraceFlags } from './trace.js';

function limitOf({ limit }: Dictionary): number {
  return limit === undefined ? Infinity : check(integer(1, Number.MAX_SAFE_INTEGER), limit, () => '--limit');
}

function filterOf(args: Dictionary): EventFilter {
  const { kind, device, address } = args as Pick<TraceFlags, 'kind' | 'device' | 'address'>;
  return { kinds: kind, devices: device, addresses: address && { from: hex(address.from), to: hex(address.to) } };
}

async function wholeMap(client: MonitorClient, args: Dictionary): Promise<ResultOf<'map'>> {
  const limit = limitOf(args);
  const map: ResultOf<'map'> = { kind: 'translated', mappings: [], next: (args.from as string | undefined) ?? '0' };
  while (map.next !== undefined && map.mappings.length < limit) {
    const wanted = { ...args, from: map.next, limit: Math.min(limit - map.mappings.length, 4096) };
    const { kind, mappings, next } = await client.request('map', wanted as ArgumentsOf<'map'>);
    map.mappings.push(...mappings);
    Object.assign(map, { kind, next });
  }
  return map;
}

/** Follows each machine in turn, as `linux --thorough` boots them. */
function followEvents(client: MonitorClient, args: Dictionary, json: boolean): Promise<void> {
  const filter = filterOf(args);
  let left = limitOf(args);
  return new Promise((done, fail) => {
    const followed = new Set<string>();
    const follow = async (): Promise<void> => {
      for (const { machine } of (await client.request('machines')).machines) {
        if (followed.has(machine)) continue;
        followed.add(machine);
        await client.request('subscribe', { ...filter, machine });
        printMessage(`following ${machine}`);
      }
    };
    process.stdout.on('drain', () => client.hold(false)).on('error', () => done());
    client.notices.subscribe({
      next(notice) {
        if (notice.notice === 'changed' && notice.what === 'machines') follow().catch(fail);
        if (notice.notice !== 'events' || left === 0) return;
        const events = notice.events.slice(0, left);
        left -= events.length;
        for (const event of events) printLine(json ? JSON.stringify(event) : eventLine(event));
        if (left === 0) return done();
        const { lost, atMost } = notice;
        if (lost > 0 && json) printLine(JSON.stringify({ kind: 'lost', count: lost, atMost }));
        else if (lost > 0) printLine(`(${atMost ? 'up to ' : ''}${lost} events were lost here)`);
        client.hold(process.stdout.writableNeedDrain);
      },
      complete: done,
    });
    follow().catch(fail);
  });
}

async function resultOf(
  client: MonitorClient,
  name: Exclude<MonitorCommand, 'events'>,
  args: Dictionary,
): Promise<unknown> {
  if (name === 'domains') return { domains: await allDomains((from) => client.request(name, { ...args, from })) };
  return name === 'map' ? wholeMap(client, args) : client.request(name, args);
}

export async function carryOut(address: string, name: MonitorCommand, args: Dictionary, json: boolean): Promise<void> {
  const client = await MonitorClient.connect(address);
  try {
    if (name === 'events') return await followEvents(client, args, json);
    const result = await resultOf(client, name, args);
    const text = json ? undefined : formatResult(name, result);
    if (json) printJson(result);
    else if (text) printLine(text);
  } catch (error) {
    if (!(error instanceof MonitorError)) throw error;
    if (error.code === 'missing') throw new MissingToolError(error.message);
    if (error.code !== 'failed') throw new InputError(error.message);
    printMessage(error.message);
    process.exitCode = EXIT.failed;
  } finally {
    client.close();
  }
}
