import { expect, test } from 'vitest';
import { NO_PASID } from '../../../devices/core/dma.js';
import { Random } from '../../../devices/core/random.js';
import { State } from '../../../devices/core/state.js';
import { ControlDevice, CONTROL_SIZE } from '../../../devices/endpoints/control/control.js';
import { fuzz } from '../../../scripts/fuzzing.js';
import { CAP, DOORBELL, EXT, PLATFORM, RAM, WINDOW } from './testing/fabric.js';
import { Twins } from './testing/twins.js';

const page = (index) => RAM + index * 4096;
const [DATA, LIST, RING] = [page(16), page(8), page(1)];
const put = ({ memory }, address, words) => words.forEach((word, index) => memory.write(address + 4 * index, 4, word));
const poke = ({ memory }, base, values) =>
  Object.entries(values).forEach(([at, value]) => memory.write(base + Number(at), 4, value));
const settle = ({ board }) => board.clock.advance(2e8);
const anyAddress = (random) =>
  random.below(8) ? DATA + random.below(0x8000) : random.pick([0, DOORBELL, WINDOW, PLATFORM, RING, page(255) + 4000]);
const anyWord = (random) =>
  random.pick([random.below(8), 1 << random.below(32), random.uint32(), 0xffffffff, anyAddress(random)]);

/** Most of what a driver writes is right. */
function spoil(words, random) {
  while (random.below(5) === 0) words[random.below(words.length)] = anyWord(random);
  return words;
}

function enumerate(fabric, vfs = 0) {
  fabric.pci.root.bus.reset('power');
  fabric.enumerate();
  if (vfs > 0) fabric.enableVfs('it', vfs);
}

function enableMsix(fabric, id, table) {
  fabric.config(id).cap(CAP.msix).update(0x02, 0x8000);
  for (const vector of [0, 1]) put(fabric, table + 16 * vector, [DOORBELL, 0, vector, 0]);
}

// Each driver has `bases`, where its functions' registers are, and `places`, the offsets that matter. `start` brings
// the device to work from any state, `work` gives it something to do, and `works` says whether it did a plain job.

/** The host bridge takes the first MiB of the window. */
const [PF, VF] = [WINDOW + 2 ** 20, WINDOW + 2 ** 21];

const engine = (device, bases) => ({
  device,
  bases,
  places: [0x10, 0x14, 0x1c, 0x20, 0x2c, 0x100, 0x118, 0x140, 0x144, 0x148, 0x154, 0x158, 0x240, 0x254, 0x258],
  start(fabric) {
    if (bases[0] === PLATFORM) return poke(fabric, PLATFORM, { 0x10: 1 });
    enumerate(fabric, 1);
    const config = fabric.config('it');
    config.ext(EXT.pasid).update(0x06, 7);
    config.ext(EXT.pri).write(0x0c, 6);
    config.ext(EXT.pri).update(0x04, 1);
    for (const id of ['it', 'it.vf0']) fabric.config(id).ext(EXT.ats).update(0x06, 0x8000);
    enableMsix(fabric, 'it.vf0', VF + 0x2000);
    fabric.iommu.grants = 'read';
  },
  work(fabric, random) {
    const [base, index] = [random.pick(bases), random.below(2)];
    const channel = base + 0x100 * (1 + index);
    const operation =
      random.pick([1, 2, 2, 3, 3, 4, 5, 6]) | (random.uint32() & random.pick([0x3100, 0x3100, 0x1ff00]));
    const attributes = random.pick([0, 0, 2 ** 31 + 5, 2 ** 31 + 2 ** 30 + 5]);
    const words = [
      operation,
      attributes,
      anyAddress(random),
      0,
      anyAddress(random),
      0,
      random.below(0x3000),
      random.uint32(),
    ];
    if (index === 0) return (put(fabric, channel, spoil(words, random)), poke(fabric, channel, { 0x40: 1 }));
    if (!fabric.memory.read(channel + 0x57, 1)) poke(fabric, channel, { 0x48: RING, 0x54: 2 ** 31 + 2 });
    const tail = fabric.memory.read(channel + 0x58, 4) & 3;
    put(fabric, RING + 64 * tail, spoil(words, random));
    poke(fabric, channel, { 0x58: tail + 1 });
  },
  works(fabric) {
    poke(fabric, bases[0], { 0x100: 3, 0x110: DATA, 0x118: 4, 0x11c: 0xfeed, 0x140: 1 });
    settle(fabric);
    return fabric.memory.read(DATA, 4) === 0xfeed;
  },
});

/** Each controller has an admin pair and an I/O pair of four entries, a page apart. The driver's tails follow them. */
const queuesOf = (base) => page(base === PF ? 32 : 40);
function submit(fabric, base, queue, command) {
  const tailAt = queuesOf(base) + 0x4000 + 4 * queue;
  const tail = fabric.memory.read(tailAt, 4) & 3;
  put(
    fabric,
    queuesOf(base) + 0x2000 * queue + 64 * tail,
    Array.from({ length: 16 }, (_, at) => command[at] ?? 0),
  );
  put(fabric, tailAt, [(tail + 1) & 3]);
  // It consumes the completions of all that it has submitted before, which is too soon if one is under way.
  poke(fabric, base + 0x1000 + 8 * queue, { 0: (tail + 1) & 3, 4: tail });
}
const nvme = {
  device: 'nvme it size=64K totalvfs=1',
  bases: [PF, VF],
  places: [0x0c, 0x10, 0x14, 0x24, 0x28, 0x1000, 0x1004, 0x1008, 0x100c, 0x1010],
  start(fabric) {
    enumerate(fabric, 1);
    enableMsix(fabric, 'it.vf0', VF + 0x4000);
    for (const base of [PF, VF]) {
      const queues = queuesOf(base);
      const admin = (command) => (submit(fabric, base, 0, command), settle(fabric));
      put(fabric, queues + 0x4000, [0, 0]);
      poke(fabric, base, { 0x24: 0x30003, 0x28: queues, 0x30: queues + 0x1000 });
      poke(fabric, base, { 0x14: 0x460001 });
      admin({ 0: 5, 6: queues + 0x3000, 10: 0x30001, 11: 0x10003 });
      admin({ 0: 1, 6: queues + 0x2000, 10: 0x30001, 11: 0x10001 });
      if (base === PF) for (const action of [0x10008, 0x10108, 0x10009]) admin({ 0: 0x1c, 10: action, 11: 2 });
    }
  },
  work(fabric, random) {
    const command = Array(16).fill(0);
    const queue = Math.min(1, random.below(3));
    const blocks = 1 + random.below(32);
    if (queue === 0) {
      const first = random.pick([0, 1, 2, 3, 6, 7, 8, 9, 0x14, 0x15, 0x10007, 0x10009, 0x30002, 0x7f0002]);
      Object.assign(command, {
        0: random.pick([0, 1, 2, 2, 4, 5, 6, 6, 8, 9, 9, 10, 12, 0x1c]),
        1: random.below(2),
        6: DATA,
        8: DATA + 4096,
        10: first,
        11: random.pick([0, 1, 3, 0x10001]),
      });
    } else if (random.below(2)) {
      put(fabric, LIST + 4080, spoil([DATA + 4096, 0, LIST, 0], random));
      put(
        fabric,
        LIST,
        spoil(
          [2, 3, 4].flatMap((index) => [DATA + index * 4096, 0]),
          random,
        ),
      );
      Object.assign(command, {
        0: random.below(3),
        1: 1,
        6: DATA + 512,
        8: blocks > 15 ? LIST + 4080 : DATA + 4096,
        10: random.below(100),
        12: blocks - 1,
      });
    } else {
      const [opcode, part] = [1 + random.below(2), random.below(256)];
      const bucket = [anyAddress(random), 0, part, opcode === 2 ? 0x10000000 : 0];
      put(fabric, LIST + 4072, spoil([...bucket, LIST + 256, 0, 16, 0x30000000], random));
      put(fabric, LIST + 256, spoil([anyAddress(random), 0, blocks * 512 - part, 0], random));
      Object.assign(command, {
        0: 0x4000 + opcode,
        1: 1,
        6: LIST + 4072,
        8: 32,
        9: 0x20000000,
        10: random.below(100),
        12: blocks - 1,
      });
    }
    submit(fabric, random.pick([PF, VF]), queue, spoil(command, random));
  },
  works(fabric) {
    put(fabric, LIST, [0xfeed]);
    for (const [opcode, address] of [
      [1, LIST],
      [2, DATA],
    ]) {
      submit(fabric, PF, 1, { 0: opcode, 1: 1, 6: address });
      settle(fabric);
    }
    return fabric.memory.read(DATA, 4) === 0xfeed;
  },
};

const [AVAILABLE, USED] = [page(2), page(3)];
function request(fabric, type, sector, address, length, change = (words) => words) {
  put(fabric, LIST, change([type, 0, sector, 0]));
  put(
    fabric,
    RING,
    change([LIST, 0, 16, 0x10001, address, 0, length, type === 1 ? 0x20001 : 0x20003, LIST + 16, 0, 1, 2]),
  );
  fabric.memory.write(AVAILABLE + 2, 2, fabric.memory.read(AVAILABLE + 2, 2) + 1);
  poke(fabric, PLATFORM, { 0x50: 0 });
}
const virtio = {
  device: 'virtio-blk it bus=platform size=64K',
  bases: [PLATFORM],
  places: [0x14, 0x30, 0x38, 0x44, 0x50, 0x64, 0x70, 0x80, 0x90, 0xa0],
  start(fabric) {
    poke(fabric, PLATFORM, { 0x70: 0 });
    poke(fabric, PLATFORM, { 0x38: 8, 0x44: 1, 0x80: RING, 0x90: AVAILABLE, 0xa0: USED });
    put(fabric, AVAILABLE, [0, 0, 0, 0, 0]);
  },
  work(fabric, random) {
    if (fabric.memory.read(PLATFORM + 0x70, 4) & 0x40) virtio.start(fabric);
    request(fabric, random.below(2), random.below(128), anyAddress(random), 512 * random.below(20), (words) =>
      spoil(words, random),
    );
  },
  works(fabric) {
    put(fabric, page(9), [0xfeed]);
    for (const [type, address] of [
      [1, page(9)],
      [0, DATA],
    ]) {
      request(fabric, type, 0, address, 512);
      settle(fabric);
    }
    return fabric.memory.read(DATA, 4) === 0xfeed;
  },
};

const edu = {
  device: 'edu it dma_mask=0xffffffff',
  bases: [PF],
  places: [0x04, 0x08, 0x20, 0x60, 0x64, 0x80, 0x88, 0x90, 0x98],
  start(fabric) {
    enumerate(fabric);
    fabric.enableMsi('it', 1);
  },
  work(fabric, random) {
    const out = random.below(2);
    const ends = [anyAddress(random), 0x40000 + random.below(2048)];
    const [from, to, length] = spoil([ends[out], ends[1 - out], random.below(2048)], random);
    poke(fabric, PF, { 0x08: random.below(20), 0x80: from, 0x88: to, 0x90: length, 0x98: 5 + 2 * out });
  },
  works(fabric) {
    put(fabric, LIST, [0xfeed]);
    for (const [from, to, command] of [
      [LIST, 0x40000, 1],
      [0x40000, DATA, 3],
    ]) {
      poke(fabric, PF, { 0x80: from, 0x88: to, 0x90: 4, 0x98: command });
      settle(fabric);
    }
    return fabric.memory.read(DATA, 4) === 0xfeed;
  },
};

const testdev = {
  device: 'iommu-testdev it',
  bases: [PF],
  places: [0x00, 0x04, 0x08, 0x0c, 0x14, 0x18, 0x1c],
  start: (fabric) => enumerate(fabric),
  work(fabric, random) {
    const [iova, length, physical] = spoil([anyAddress(random), random.below(0x3000), anyAddress(random)], random);
    poke(fabric, PF, { 0x04: iova, 0x08: 0, 0x0c: length % 2 ** 17, 0x14: 1, 0x1c: random.pick([iova, physical]) });
    return fabric.memory.read(PF, 4);
  },
  works(fabric) {
    poke(fabric, PF, { 0x04: DATA, 0x0c: 4, 0x14: 1, 0x1c: DATA });
    return fabric.memory.read(PF, 4) + fabric.memory.read(PF + 0x10, 4) === 0;
  },
};

const DRIVERS = [
  nvme,
  engine('dma-engine it totalvfs=1 atcEntries=4', [PF, VF]),
  virtio,
  edu,
  nvme,
  testdev,
  engine('dma-engine it bus=platform', [PLATFORM]),
];

function answerAts({ iommu, pci }, random) {
  iommu.grants = random.pick(['abort', 'read', 'read', 'write']);
  const streamId = random.pick(pci.functions())?.requesterId ?? 0;
  const pasid = random.pick([NO_PASID, 5]);
  if (!random.below(4)) return iommu.link.invalidate(streamId, { pasid, global: false, page: DATA / 4096, pages: 4 });
  const code = random.pick(['success', 'success', 'success', 'success', 'invalid', 'invalid', 'failure']);
  return iommu.link.respond(streamId, { pasid: NO_PASID, group: random.below(3), code });
}

function stepsOf({ bases, places, start, work }) {
  const anyRegister = (random) => random.pick(bases) + (random.below(4) ? random.pick(places) : random.below(0x1fc));
  const run = ({ board }, random) => board.clock.advance(random.pick([0, 1e4, 1e4, 1e6, 1e8]));
  const trickle = ({ iommu, board }, random) => {
    iommu.stalls = random.below(8) > 0;
    iommu.pass(random.below(4));
    if (random.below(4)) board.clock.advance(2e4);
  };
  const write = ({ memory }, random) =>
    random.below(3)
      ? memory.write(anyRegister(random), random.pick([1, 2, 4, 4]), anyWord(random))
      : memory.write64(anyRegister(random), BigInt(anyWord(random)) << BigInt(random.below(33)));
  const upset = (fabric, random) => {
    if (random.below(4)) return write(fabric, random);
    const victim = random.pick([...fabric.pci.functions(), undefined]);
    if (victim) return fabric.pci.function(victim.id).reset('function');
    fabric.iommu.resume();
    start(fabric);
  };
  const read = ({ memory }, random) => [
    memory.read(anyRegister(random), random.pick([1, 2, 4])),
    memory.read64(anyRegister(random)),
  ];
  return [work, work, work, run, run, trickle, trickle, trickle, trickle, answerAts, answerAts, upset, read];
}

function expectRecovery(fabric, { start, works }) {
  fabric.iommu.stalls = false;
  start(fabric);
  fabric.iommu.resume();
  settle(fabric);
  expect(fabric.board.clock.nextDeadline).toBe(Infinity);
  put(fabric, DATA, [0]);
  expect(works(fabric)).toBe(true);
}

/** It has no snapshot, since it exists only beside a Linux guest. */
function pokeControlDevice(random) {
  const control = new ControlDevice({ checkpoint: () => undefined, exchange: (message) => message });
  for (let left = 20; left > 0; left--) {
    const size = random.pick([1, 2, 4]);
    const offset = random.pick([random.below(0x14), 0x7ffc + random.below(8), CONTROL_SIZE - size]);
    control.write(offset, size, anyWord(random) >>> 0);
    control.read(offset, size);
  }
  control.write(0x0c, 4, 3);
  expect(control.read(0x10, 4)).toBe(3);
}

/** What snapshots must have been taken in the middle of. */
const UNDER_WAY = {
  'an NVMe fetch': /"kind":"fetch"/,
  'an NVMe list': /"kind":"list"/,
  'NVMe data': /"kind":"data"/,
  'an NVMe completion': /"kind":"post"/,
  'a job': /"begun":true/,
  'a ring': /"phase":"(fetch|writeResult|writeStatus)"/,
  'a page request': /"outstanding":\[\{/,
  'a cached translation': /"entries":\[\{/,
  'virtio data': /"phase":"(gather|scatter)"/,
  'a pattern': /"phase":"write"/,
};

test('each endpoint takes any registers, rings and queues, goes on alike from a snapshot, and recovers', async () => {
  const reached = {};
  await fuzz(2 * DRIVERS.length, (seed) => {
    const random = new Random(seed);
    const driver = DRIVERS[seed % DRIVERS.length];
    const steps = stepsOf(driver);
    const twins = new Twins([driver.device], random);
    twins.take(driver.start);
    const unseen = new Map(Object.entries(UNDER_WAY));
    for (let left = 120; left > 0; left--) {
      twins.take(random.pick(steps));
      const stored = State.save(twins.original.parts.get('it').component);
      const text = JSON.stringify(stored, (name, value) =>
        name === 'config' || value instanceof Uint8Array ? 0 : value,
      );
      const news = [...unseen].filter(([name, pattern]) => pattern.test(text) && unseen.delete(name));
      for (const [name] of news) reached[name] = (reached[name] ?? 0) + 1;
      if (news.length === 0 && random.below(30) > 0) continue;
      twins.replaceCopy();
      const damaged = twins.damaged();
      for (let count = 20; damaged && count > 0; count--) random.pick(steps)(damaged, random);
      if (damaged) expectRecovery(damaged, driver);
    }
    twins.take((fabric) => expectRecovery(fabric, driver));
    pokeControlDevice(random);
  });
  expect(Object.keys(UNDER_WAY).filter((name) => !reached[name])).toEqual([]);
});
