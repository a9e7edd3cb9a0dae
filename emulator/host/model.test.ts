/** Random attach, map, hot-plug, reset and close, beside a model of who may own and reach what. */
import { expect, test } from 'vitest';
import { Random } from '../../devices/core/random.js';
import { CACHE_MODES } from '../../iommu/common/cache.js';
import { createMachine } from '../machine/create.js';
import { boardNames } from '../machine/file/file.js';
import { boot } from './testing/boot.js';

const PAGE = 4096;
const STEPS = 500;
const IOVAS = [0x10000, 0x11000, 0x600000];

/** The first letter of an id names its group. `s0` and `s1` sit in slots that cannot keep them apart. */
const PCI = {
  devices: [
    ...['dma-engine,id=a0,addr=3.0', 'dma-engine,id=a1,addr=3.1', 'dma-engine,id=b0,ats=false,pri=false'],
    ...['root-port,id=port-s0,addr=8.0,acs=false', 'root-port,id=port-s1,addr=8.1,acs=false', 'root-port,id=port-t0'],
  ],
  fixed: ['a0', 'a1', 'b0'],
  cards: ['s0', 's1', 't0'],
};
const PLATFORM = { devices: ['dma-engine,id=a0', 'dma-engine,id=b0'], fixed: ['a0', 'b0'], cards: [] };

/** Calls the host stack, and expects it to refuse exactly when the model does. */
function expectOutcome(refusal, call) {
  if (refusal) return void expect(call).toThrow(refusal);
  return call();
}

class World {
  /** By id: its kernel driver, its user, the open VFIO device, and the user's address space that it is attached to. */
  devices = new Map();
  users = [];

  constructor(board, caches, seed) {
    this.topology = createMachine(board).pci ? PCI : PLATFORM;
    this.host = boot(this.topology.devices, { board, caches, seed, sanitize: 'error' });
    this.random = new Random(seed, board);
    this.memory = this.host.allocate(4 * PAGE);
    for (const id of this.topology.fixed) this.devices.set(id, { id });
  }

  peersOf({ id }) {
    return [...this.devices.values()].filter((other) => other.id[0] === id[0] || !this.host.features.has('isolation'));
  }

  pick(filter = () => true) {
    const candidates = [...this.devices.values()].filter(filter);
    return candidates.length > 0 ? this.random.pick(candidates) : undefined;
  }

  user() {
    if (this.users.length < 2) {
      const context = this.host.openIommufd({ allowUnsafeInterrupts: true });
      this.users.push({ context, spaces: [0, 1].map(() => ({ ioas: context.createIoas(), pages: new Map() })) });
    }
    return this.random.pick(this.users);
  }

  forget(device) {
    Object.assign(device, { user: undefined, opened: undefined, space: undefined });
  }

  // Each action returns whether it had an effect.

  toggleKernelDriver() {
    const device = this.pick(({ user }) => !user);
    if (!device || (!device.driver && this.random.below(2))) return false;
    const real = this.host.device(device.id);
    if (device.driver) real.unbindDriver();
    else {
      const refusal = this.peersOf(device).some(({ user }) => user) && 'EBUSY';
      expectOutcome(refusal, () => real.bindDriver({ name: 'kernel' }));
      if (refusal) return false;
    }
    device.driver = !device.driver;
    return true;
  }

  open() {
    const [device, user] = [this.pick(), this.user()];
    const taken = this.peersOf(device).some((peer) => peer.driver || (peer.user && peer.user !== user));
    const refusal = device.user || device.driver ? 'EBUSY' : taken && 'EPERM';
    const opened = expectOutcome(refusal, () => this.host.vfio.open(device.id, user.context));
    if (opened) Object.assign(device, { user, opened });
    return !refusal;
  }

  closeDevice() {
    const device = this.pick(({ user }) => user);
    if (!device || this.random.below(2)) return false;
    device.opened.close();
    this.forget(device);
    return true;
  }

  attach() {
    const device = this.pick(({ user }) => user);
    if (!device) return false;
    const space = this.random.pick(device.user.spaces);
    const attached = this.peersOf(device).filter((peer) => peer.space);
    const { binding } = device.opened;
    const refusal = !device.space && attached.some((peer) => peer.space !== space) && 'EINVAL';
    expectOutcome(refusal, () => (device.space ? binding.replace(space.ioas) : binding.attach(space.ioas)));
    if (!refusal) for (const each of [device, ...attached]) each.space = space;
    return !refusal;
  }

  detach() {
    const device = this.pick(({ space }) => space);
    if (!device || this.random.below(2)) return false;
    device.opened.binding.detach();
    device.space = undefined;
    return true;
  }

  map() {
    const [{ ioas, pages }, iova, page] = [
      this.random.pick(this.user().spaces),
      this.random.pick(IOVAS),
      this.random.below(4),
    ];
    const refusal = pages.has(iova) && 'EEXIST';
    expectOutcome(refusal, () => ioas.map({ iova, physical: this.memory.physical + page * PAGE, size: PAGE }));
    if (!refusal) pages.set(iova, page);
    return !refusal;
  }

  unmap() {
    const [{ ioas, pages }, iova] = [this.random.pick(this.user().spaces), this.random.pick(IOVAS)];
    expectOutcome(!pages.has(iova) && 'ENOENT', () => ioas.unmap({ iova, size: PAGE }));
    return pages.delete(iova);
  }

  closeContext() {
    const user = this.user();
    if (this.random.below(5)) return false;
    user.context.close();
    this.users = this.users.filter((other) => other !== user);
    for (const device of this.devices.values()) if (device.user === user) this.forget(device);
    return true;
  }

  reset() {
    const device = this.pick();
    const owned = this.peersOf(device).some(({ user }) => user);
    if (device.opened) device.opened.reset();
    else expectOutcome(owned && 'EBUSY', () => this.host.vfio.reset(device.id));
    return true;
  }

  hotPlug() {
    const id = this.random.pick(this.topology.cards);
    if (!id || (this.devices.has(id) && this.random.below(2))) return false;
    if (this.devices.delete(id)) this.host.unplug(id, { surprise: this.random.below(2) === 0 });
    else this.devices.set(id, { id: this.host.plug(`dma-engine,id=${id},bus=port-${id}`).id });
    return true;
  }

  /** A write arrives in the page that the group's address space maps there, and nowhere else. */
  async dma() {
    const [device, iova] = [this.pick(), this.random.pick(IOVAS)];
    const page = this.peersOf(device)
      .find(({ space }) => space)
      ?.space.pages.get(iova);
    this.memory.bytes.fill(0);
    this.host.device(device.id).enable();
    const outcome = await this.host
      .testDevice(device.id)
      .fill(iova, 0xff, 1)
      .then(
        () => 'done',
        (error) => error.name,
      );
    const written = [this.memory.bytes.indexOf(0xff), this.memory.bytes.lastIndexOf(0xff)];
    expect([outcome, ...written]).toEqual(
      page === undefined ? ['DmaError', -1, -1] : ['done', page * PAGE, page * PAGE],
    );
    return page !== undefined;
  }

  checkOwners() {
    for (const device of this.devices.values()) {
      const peers = this.peersOf(device);
      const { owner, devices } = this.host.device(device.id).group;
      expect(owner).toBe(
        peers.some(({ user }) => user) ? 'user' : peers.some(({ driver }) => driver) ? 'kernel' : 'none',
      );
      expect(devices.filter(({ type }) => type === 'dma-engine').length).toBe(peers.length);
    }
  }
}

const ACTIONS = [
  ...['toggleKernelDriver', 'open', 'closeDevice', 'attach', 'attach', 'detach', 'map', 'map', 'unmap'],
  ...['closeContext', 'reset', 'hotPlug', 'dma', 'dma', 'dma', 'dma'],
];

const runs = boardNames().flatMap((board) => CACHE_MODES.map((caches, seed) => [board, caches, seed]));

test.each(runs)('%s with %s caches keeps ownership and isolation, and ends empty', async (board, caches, seed) => {
  const world = new World(board, caches, seed);
  const { host } = world;
  // A driver may keep a table for each bus on which it has seen a device.
  for (const id of world.topology.cards) host.unplug(host.plug(`edu,bus=port-${id}`));
  const before = host.usage;
  const effective = new Set();
  for (let step = 0; step < STEPS; step++) {
    const action = world.random.pick(ACTIONS);
    try {
      if (await world[action]()) effective.add(action);
      world.checkOwners();
    } catch (error) {
      throw new Error(`at step ${step}, ${action}`, { cause: error });
    }
  }
  expect(ACTIONS.filter((action) => !effective.has(action))).toEqual(host.machine.pci ? [] : ['hotPlug']);

  for (const { context } of world.users) context.close();
  for (const id of world.topology.cards) if (world.devices.has(id)) host.unplug(id);
  host.checkpoint();
  expect(host.usage).toEqual(before);
  expect(host.machine.sanitizer.findings).toEqual([]);
});
