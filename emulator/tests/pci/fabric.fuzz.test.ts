import { expect, test } from 'vitest';
import { NO_PASID } from '../../../devices/core/dma.js';
import { Random } from '../../../devices/core/random.js';
import { fuzz } from '../../../scripts/fuzzing.js';
import { DOORBELL, ECAM, MSIX_TABLE, RAM, TestFabric, WINDOW } from './testing/fabric.js';
import { Twins } from './testing/twins.js';

const DEVICES = [
  ...['root-port rp', 'switch sw bus=rp', 'switch-port d0 bus=sw', 'switch-port d1 bus=sw acs=false'],
  ...['probe pf bus=d0 vfs=9', 'pci-bridge pb bus=d1', 'probe old bus=pb', 'probe older bus=pb'],
  ...[
    'probe m0 addr=4 acs=true vfs=2',
    'probe m1 addr=4.1 quirk=dma-function-0',
    'root-port slot',
    'probe card bus=slot',
  ],
];
/** A card may leave from these two. The rest must stay, so that the end of a round can be compared with the start. */
const CARDS = { slot: 'card', d0: 'pf' };
const VALUES = [0, 1, 2, 3, 6, 9, 0x40, 0x8000, 0xffffffff, 0x20f02000, 0xff0100, 0x010101];
/** By capability, as `Config.capabilities` numbers them: the registers that make something happen. */
const CONTROLS = {
  0: [0x04, 0x04, 0x10, 0x18, 0x18, 0x1c, 0x20, 0x24, 0x3e],
  0x01: [0x04],
  0x05: [0x02, 0x04, 0x10],
  0x10: [0x08, 0x10, 0x18, 0x18, 0x1a, 0x1c, 0x22, 0x28],
  0x11: [0x02],
  0x101: [0x04, 0x08, 0x0c, 0x2c, 0x30],
  0x10d: [0x06],
  0x10f: [0x06],
  0x110: [0x08, 0x08, 0x10, 0x20, 0x24],
  0x113: [0x04, 0x0c],
  0x11b: [0x06],
};
const reached = {};
const count = (name) => (reached[name] = (reached[name] ?? 0) + 1);

const exists = (fabric, id) => fabric.parts.has(id);
const anyFunction = (fabric, random) => random.pick(fabric.pci.functions());
const anyProbe = (fabric, random) =>
  fabric.probe(random.pick(fabric.pci.functions().filter(({ type }) => type === 'probe')).id);
const anyAddress = (random) =>
  random.pick([
    RAM,
    DOORBELL,
    0,
    ECAM + 0x8004,
    ...[0, MSIX_TABLE + 12, 0x3ffe, 0x4000].map((at) => WINDOW + random.below(14) * 2 ** 20 + at),
  ]);
const anyValue = (random) => random.pick([random.pick(VALUES), anyAddress(random), random.uint32()]);

function powerCycle(fabric) {
  fabric.iommu.resume();
  fabric.pci.root.bus.reset('power');
  expect(fabric.highLines()).toEqual([]);
  if (!exists(fabric, 'pf')) fabric.add('plug', 'probe pf bus=d0 vfs=9');
  fabric.pci.root.bus.reset('power');
  fabric.enumerate();
}

/** Turns on all that a driver could, and notes where each function has its capabilities. */
const capabilities = new Map();
function setUp(fabric, random) {
  powerCycle(fabric);
  fabric.enableVfs('pf', 1 + random.below(9));
  for (const { id, kind } of fabric.pci.functions()) {
    const config = fabric.config(id);
    const found = config.capabilities();
    capabilities.set(kind === 'vf' ? 'vf' : id, [[0, 0], ...found]);
    const settings = [
      [0x10, 0x08, 0xf],
      [0x10, 0x18, 0x1029],
      [0x10, 0x1c, 8],
      [0x01, 0x04, 0x100],
      [0x101, 0x2c, 7],
      [0x10d, 0x06, random.pick([0, 0x1d, 0x1f])],
      [0x10f, 0x06, 0x8000],
      [0x113, 0x0c, 3],
      [0x113, 0x04, 1],
      [0x11b, 0x06, 5],
    ];
    for (const [cap, at, bits] of settings) if (found.has(cap)) config.update(found.get(cap) + at, bits);
    if (found.has(0x05) && random.below(2)) fabric.enableMsi(id, 0x40, 1);
    if (kind === 'bridge') config.update(0x3e, 2);
  }
}

function configure(fabric, random) {
  const { id, kind } = anyFunction(fabric, random);
  const config = fabric.config(fabric.pci.function(id).requesterId);
  const [cap, start] = random.pick(capabilities.get(kind === 'vf' ? 'vf' : id) ?? [[0, 0]]);
  const at = start + (random.below(5) ? random.pick(CONTROLS[cap] ?? [4]) : random.below(0x40));
  const size = at % 4 === 0 && random.below(2) ? 4 : random.pick([1, 2, 2]);
  const value = random.below(4) ? config.read(at, size) ^ (1 << random.below(8 * size)) : anyValue(random);
  config.write(at, value, size);
  return config.read(at & ~3);
}

/** What `dmaPath` foretells must come true. */
function sendDma(fabric, random) {
  const { channel, pci } = anyProbe(fabric, random);
  const address = anyAddress(random) & ~3;
  const prefix = {
    pasid: random.pick([NO_PASID, NO_PASID, 5, 0x100]),
    privileged: !random.below(3),
    execute: !random.below(6),
  };
  const probe = { page: address >>> 12, offset: address & 0xfff, write: true, ...prefix };
  const { outcome, iommu, steps } = fabric.pci.dmaPath(pci.id, probe);
  expect(steps.filter((step) => step.decisive && step.decisive in step.fields)).toHaveLength(outcome ? 1 : 0);
  count(steps.at(-1).decisive ?? 'iommu');

  Object.assign(channel, prefix, { translated: false });
  const data = Uint8Array.of(random.below(256), 0, 0, 0);
  const status = channel.write(probe.page, probe.offset, data);
  const arrived = fabric.iommu.seen.find(({ device }) => device === pci.id);
  expect(arrived?.streamId).toBe(outcome ? undefined : iommu.streamId);
  if (outcome) expect(channel.fault ?? status).toBe(outcome.fault ?? 'pending');
}

function hotplug(fabric, random) {
  const [port, card] = random.pick(Object.entries(CARDS));
  if (exists(fabric, card)) return fabric.pci.unplug(card, random.below(3) === 0);
  if (port === 'slot' && !exists(fabric, 'second') && random.below(2))
    return fabric.add('plug', 'probe second bus=slot addr=0.1');
  fabric.add('plug', `probe ${card} bus=${port} vfs=${card === 'pf' ? 9 : 0}`);
}

/** Power and its indicator, or the port's own power state. */
function switchSlot(fabric, random) {
  const id = random.pick(Object.keys(CARDS));
  const config = fabric.config(fabric.pci.function(id).requesterId);
  const places = new Map(capabilities.get(id));
  if (random.below(4)) config.update(places.get(0x10) + 0x18, random.pick([0x700, 0x700, 0x100]), 0x700);
  else config.update(places.get(0x01) + 4, random.pick([0, 3]), 3);
}

function signal(fabric, random) {
  const { pci } = anyProbe(fabric, random);
  pci.setIntx(random.below(2) === 0);
  for (let left = random.below(3); left > 0; left--) pci.sendMessage(random.below(5));
  if (!random.below(3)) pci.reportError(random.pick(['BadTlp', 'PoisonedTlp', 'MalformedTlp']));
}

function requestPage(fabric, random) {
  const { pci } = anyProbe(fabric, random);
  const [group, pasid] = [random.below(2), random.pick([NO_PASID, 5])];
  const sent = pci.requestPage({ page: 1, read: true, write: false, last: true, group, pasid });
  const code = random.pick(['success', 'success', 'invalid', 'failure']);
  if (random.below(2)) fabric.iommu.link.respond(pci.requesterId, { pasid, group, code });
  return [sent, pci.requestTranslation(1, true, { pasid })];
}

const STEPS = [
  ...[
    configure,
    configure,
    configure,
    configure,
    sendDma,
    sendDma,
    sendDma,
    hotplug,
    switchSlot,
    signal,
    signal,
    requestPage,
    requestPage,
  ],
  ({ memory }, random) => memory.write(anyAddress(random), random.pick([1, 2, 4]), anyValue(random)),
  ({ memory }, random) => [memory.read64(anyAddress(random)), memory.readBytes(anyAddress(random), random.below(40))],
  ({ iommu }, random) => (random.below(3) ? (iommu.stalls = true) : iommu.resume()),
  ({ board }, random) => board.clock.advance(random.pick([0, 1e8, 1e9])),
];

function registersAfterPowerCycle(fabric) {
  powerCycle(fabric);
  // What is in the slot of the last root port depends on the round.
  const lasting = fabric.pci.functions().filter(({ id, bus }) => id !== 'slot' && bus !== 'slot');
  const dump = (id) => Buffer.from(fabric.memory.readBytes(ECAM + fabric.config(id).rid * 4096, 0x200)).toString('hex');
  return Object.fromEntries(lasting.map(({ id }) => [id, dump(id)]));
}

/** What snapshots must have been taken in the middle of. */
const UNDER_WAY = {
  'a held DMA': /"busy":true/,
  'a waiting message': /"waiting":\[\d/,
  'an open page request': /"groups":\[\{/,
  'a removal': /"removalWanted":true/,
};

test('the fabric takes any configuration, DMA and hot-plug, goes on alike from a snapshot, and recovers', async () => {
  const pristine = registersAfterPowerCycle(new TestFabric(DEVICES));
  await fuzz(8, (seed) => {
    const random = new Random(seed);
    const twins = new Twins(DEVICES, random);
    twins.take(setUp);
    for (let left = 4; left > 0; left--) {
      for (let steps = random.below(60); steps > 0; steps--) twins.take(random.pick(STEPS));
      const stored = JSON.stringify(twins.replaceCopy());
      for (const [name, pattern] of Object.entries(UNDER_WAY)) if (pattern.test(stored)) count(name);
    }
    expect(twins.take(registersAfterPowerCycle)).toEqual(pristine);
    twins.take(setUp);

    const damaged = twins.damaged();
    for (let steps = 40; damaged && steps > 0; steps--) {
      damaged.iommu.seen.length = 0;
      random.pick(STEPS)(damaged, random);
    }
    if (damaged) expect(registersAfterPowerCycle(damaged)).toEqual(pristine);
  });
  const wanted = ['iommu', 'BusMaster', 'MemorySpace', 'RequestRedirect', 'MaxWidth', ...Object.keys(UNDER_WAY)];
  expect(wanted.filter((name) => !reached[name])).toEqual([]);
});
