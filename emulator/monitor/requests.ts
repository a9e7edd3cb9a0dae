/** Each request: what it takes, and what it does. */
import { resolve } from 'node:path';
import * as z from 'zod';
import { SECOND } from '../../devices/core/clock.js';
import { MAX_PASID } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import { choice, flag, integer, list, physicalAddress, scalar, text } from '../../devices/core/properties.js';
import { TRACE_KINDS } from '../../devices/core/trace.js';
import { formatExplanation } from '../explain/text.js';
import { accessSchema, addressSchema } from '../machine/access.js';
import { check, formatPath, type Dictionary } from '../machine/file/source.js';
import { deviceOf } from '../machine/topology.js';
import type { Connection } from './connection.js';
import type { Controls } from './controls.js';
import { countersOf, domainsOf, mapOf, memoryOf } from './inspect.js';
import type { Device, RequestName, ResultOf } from './protocol.js';
import type { Watched } from './watched.js';

type Answer<Result> = Promise<Result> | Result;

/** Checks a request's arguments, which throws InputError, and gives what carries it out. */
export type Handler<Result> = (args: Dictionary) => (watched: Watched, connection: Connection) => Answer<Result>;

function handler<Schema extends z.ZodType, Result>(
  schema: Schema,
  run: (args: z.output<Schema>, watched: Watched, connection: Connection) => Answer<Result>,
): Handler<Result> {
  return (args) => {
    const checked = check(schema, args, formatPath) as z.output<Schema>;
    return (watched, connection) => run(checked, watched, connection);
  };
}

const takes = z.strictObject;
const nothing = takes({});
const name = text(64);
const number = (min: number): z.ZodType<number> => integer(min, Number.MAX_SAFE_INTEGER);
const pasid = integer(0, MAX_PASID).optional();
const path = scalar('a path', (input) => text().safeParse(input).data || undefined);
const done = async (work: Promise<unknown>): Promise<Record<string, never>> => work.then(() => ({}));

/** A request that changes one device. */
function onDevice<Shape extends z.ZodRawShape>(
  shape: Shape,
  act: (controls: Controls, device: Device, args: z.output<z.ZodObject<Shape>>) => unknown,
): Handler<Record<string, never>> {
  return handler(takes({ ...shape, device: name }), (args, watched) => {
    const all = args as z.output<z.ZodObject<Shape>> & { device: string };
    return done(watched.act((controls) => act(controls, deviceOf(controls.machine, all.device), all)));
  });
}

const steps = takes({ count: integer(1, 10_000).optional(), nanoseconds: integer(1, 10 * SECOND).optional() }).refine(
  ({ count, nanoseconds }) => count === undefined || nanoseconds === undefined,
  { path: ['count'], error: 'give either this or nanoseconds' },
);

const filter = takes({
  kinds: list(choice(...TRACE_KINDS)).optional(),
  devices: list(name).optional(),
  addresses: takes({ from: addressSchema, to: addressSchema })
    .refine(({ from, to }) => from <= to, { error: 'the range ends before it starts' })
    .optional(),
});

/** All but `machines`, which is not for one machine. */
export const HANDLERS: { [Name in Exclude<RequestName, 'machines'>]: Handler<ResultOf<Name>> } = {
  status: handler(nothing, (_, watched) => watched.status),
  topology: handler(nothing, (_, { controls }) => controls.topology()),
  domains: handler(takes({ device: name.optional(), from: number(0).default(0) }), ({ device, from }, { machine }) =>
    domainsOf(machine, device, from),
  ),
  map: handler(
    takes({ device: name, pasid, from: addressSchema.default(0n), limit: integer(1, 4096).default(1000) }),
    (args, { machine }) => mapOf(machine, args),
  ),
  counters: handler(takes({ ids: list(name).optional() }), ({ ids }, { machine }) => countersOf(machine, ids)),
  activity: handler(nothing, (_, { samples }) => ({ samples: samples.all })),
  memory: handler(takes({ address: physicalAddress(), length: integer(1, 65536).default(64) }), (args, { machine }) =>
    memoryOf(machine, args.address, args.length),
  ),
  explain: handler(accessSchema, (args, { machine }) => {
    const walk = machine.explain(args);
    return { walk, text: formatExplanation(walk) };
  }),
  history: handler(
    takes({ after: number(0).default(0), limit: number(1).default(Number.MAX_SAFE_INTEGER) }),
    ({ after, limit }, { history }) => history.list(after, limit),
  ),
  incident: handler(takes({ number: number(1) }), (args, { history }) => history.get(args.number)),

  subscribe: handler(filter, (args, watched, connection) => {
    const { machine } = watched;
    // A VF may be yet to come, so its PF's name is enough.
    const devices = args.devices?.map((each) =>
      machine.parts.has(each.replace(/\.vf\d+$/, '')) ? each : deviceOf(machine, each).id,
    );
    return done(watched.subscribe(connection, { ...args, devices }));
  }),
  unsubscribe: handler(nothing, (_, watched, connection) => done(watched.subscribe(connection))),

  pause: handler(nothing, (_, watched) => watched.setPaused(true)),
  step: handler(steps, (args, watched) => watched.setPaused(true, args)),
  resume: handler(nothing, (_, watched) => watched.setPaused(false)),

  plug: handler(takes({ spec: text() }), ({ spec }, watched) =>
    watched.act((controls) => ({ device: controls.plug(spec) })),
  ),
  unplug: onDevice({ surprise: flag().default(false) }, (controls, device, { surprise }) => {
    if (device.pf !== undefined) throw new InputError(`${device.id} is a VF: set the number of VFs of ${device.pf}`);
    controls.unplug(device, surprise);
  }),
  vfs: onDevice({ count: integer(0, 0xffff) }, (controls, device, { count }) => {
    const { id, vfs } = device;
    if (!vfs) throw new InputError(`${id} has no SR-IOV capability`);
    if (count > vfs.total) throw new InputError(`${id} can have ${vfs.total} VFs at most; totalvfs=N changes that`);
    return controls.setVfs?.(device, count);
  }),
  assign: onDevice({ socket: path }, (controls, device, { socket }) => controls.assign?.(device, socket)),
  detach: onDevice({}, (controls, device) => {
    if (device.bridge) throw new InputError(`${device.id} is a bridge, which VFIO does not take`);
    return controls.detach?.(device);
  }),
  reattach: onDevice({}, (controls, device) => controls.reattach?.(device)),
  reset: onDevice({}, (controls, device) => controls.reset?.(device)),
  inject: handler(takes({ fault: text() }), ({ fault }, watched) =>
    done(watched.act(({ machine }) => machine.inject(fault))),
  ),
  snapshot: handler(takes({ path }), (args, watched) =>
    watched.act((controls) => controls.snapshot(resolve(args.path))),
  ),
};
