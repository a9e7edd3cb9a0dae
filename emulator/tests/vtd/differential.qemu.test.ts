/** One driver makes the same random tables and accesses on our unit and on QEMU's. docs/vtd.md lists the differences. */
import { afterAll, beforeAll, expect, test } from 'vitest';
import { addressOf, hex, MiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import { Random } from '../../../devices/core/random.js';
import { Gather } from '../../host/drivers/gather.js';
import { standaloneContext } from '../../host/drivers/testing/standalone.js';
import { vtdDriver } from '../../host/drivers/vtd/index.js';
import { createMachine } from '../../machine/create.js';
import { EDU_SLOT, PEER_DEVICES, PeerDevices, startQtestMachine, TESTDEV_SLOT } from '../testing/qtest-peers.js';
import { startQtestQemu } from '../testing/qtest-qemu.js';

const SEEDS = Number(process.env.IOMMULAB_RUNS ?? 8);
const STEPS = 30;
const DATA = { base: 0x1000_0000, size: 128 * MiB };
const SCRATCH = DATA.base + DATA.size;
const INTERRUPT_PAGE = 0xfee00;

const MODES = [
  { name: 'legacy mode', qemu: '', options: {}, stage: 2, reasons: [2, 4, 5, 6, 0xe] },
  { name: 'legacy mode, by registers', qemu: '', options: { queuedInvalidation: false }, stage: 2, reasons: [5, 6] },
  {
    name: 'the second stage',
    qemu: ',scalable-mode=on',
    options: {},
    stage: 2,
    reasons: [0x59, 0x79, 0x84, 0x85, 0x86, 0x87],
  },
  {
    name: 'the first stage',
    qemu: ',scalable-mode=on,fsts=on',
    options: {},
    stage: 1,
    reasons: [0x71, 0x80, 0x81, 0x85],
  },
];

function side(bus, unit, window, writeConfig, mode) {
  // The allocator takes its memory to be zero, and our machine serves every mode.
  const tables = { base: (16 + 16 * MODES.indexOf(mode)) * MiB, size: 16 * MiB };
  const options = { ...mode.options, scalable: mode.qemu !== '' };
  const context = standaloneContext(bus, unit, tables, { options });
  const driver = vtdDriver(context);
  const handles = [TESTDEV_SLOT, EDU_SLOT].map((slot) =>
    driver.probe({ id: `slot${slot}`, streamIds: [slot << 3], firmware: {} }),
  );
  const attach = (target) => handles.forEach((handle) => handle.attach(target));
  return { bus, context, driver, attach, devices: new PeerDevices(bus, window, writeConfig) };
}

/** What happened in each access, as records that two sides can be compared by. */
function play({ bus, context, driver, devices, attach }, { stage }, seed) {
  const random = new Random(seed, 'vtd');
  const domain = driver.createDomain({
    stage,
    format: { levels: stage === 1 ? 4 : random.pick([3, 4]) },
    memory: context,
  });
  const { table } = domain;
  const { last } = table.aperture;
  const mappings = [];
  /** Pages that are or were mapped. */
  const targets = [last + 1];

  const map = () => {
    const size = random.pick([PAGE_SIZE, ...table.pageSizes]);
    const pages = (size / PAGE_SIZE) * (size < 1024 * MiB ? 1 + random.below(3) : 1);
    const near = random.pick([0, last, random.below(last), random.pick(targets), random.pick(targets)]);
    const page = near - (near % (size / PAGE_SIZE));
    const inside = random.below(5) ? DATA.base + random.below(DATA.size - 8 * MiB) : INTERRUPT_PAGE * PAGE_SIZE;
    const physical = inside - (inside % size);
    const rights = random.pick([{}, {}, {}, { write: false }, stage === 1 ? { privileged: true } : { read: false }]);
    try {
      table.map(page, pages, physical, { read: true, write: true, ...rights }, size);
    } catch (error) {
      if (error.code === 'EEXIST' || error.code === 'ERANGE') return;
      throw error;
    }
    mappings.push({ page, pages });
    targets.push(page + Math.floor((inside - physical) / PAGE_SIZE));
  };
  const unmap = () => {
    const gather = new Gather();
    for (const { page, pages } of mappings.splice(random.below(mappings.length), 1)) table.unmap(page, pages, gather);
    gather.flush((ranges) => (random.below(5) ? domain.invalidate(ranges) : domain.invalidateAll()));
  };
  const fault = () => {
    driver.pollFaults();
    const [first] = context.faults.splice(0);
    return first && { code: first.details.code, source: first.streamId, page: hex(first.iova), write: first.write };
  };
  const bytesAt = (address, length) => Buffer.from(bus.readBytes(address, length)).toString('hex');

  const log = [];
  for (let count = 0; count < 4; count++) map();
  attach(domain);
  for (let step = 0; step < STEPS; step++) {
    if (random.below(4) === 0) unmap();
    if (random.below(3) === 0) map();
    const page = Math.max(0, random.pick(targets) + random.pick([0, 0, 0, 0, 1, -1]));
    const [offset, length] = [4 * random.below(1000), 4 + 4 * random.below(8)];
    const iova = addressOf(page, offset);
    const leaf = table.lookup(page);
    const physical = leaf && leaf.physical + (page - leaf.page) * PAGE_SIZE + offset;
    const isData = physical >= DATA.base && physical < SCRATCH;
    // A large page also covers memory that the two machines do not have in common.
    if (leaf && !isData && Math.floor(physical / PAGE_SIZE) !== INTERRUPT_PAGE) continue;
    if (isData) bus.writeBytes(physical, random.bytes(length));
    const record = { seed, step, iova: hex(iova), mapped: leaf?.pages };
    if (random.below(2) === 0) {
      const result = hex(devices.writePattern(iova, length, isData ? physical : SCRATCH));
      log.push({ ...record, result, fault: fault(), data: isData && bytesAt(physical, length) });
    } else {
      devices.transfer('read', iova, length);
      const refusal = fault();
      if (!refusal) {
        attach('identity');
        devices.transfer('write', BigInt(SCRATCH), length);
        attach(domain);
      }
      log.push({ ...record, fault: refusal, data: !refusal && bytesAt(SCRATCH, length) });
    }
  }
  attach('blocking');
  log.push({ seed, result: hex(devices.writePattern(BigInt(DATA.base), 4, DATA.base)), fault: fault() });
  domain.destroy();
  table.destroy();
  return log;
}

/** In scalable mode QEMU gives the second stage its legacy codes, and takes an absent PASID entry for an invalid one. */
function asQemuSays(record, { stage }) {
  const { fault } = record;
  const legacy = stage === 2 && { 0x79: fault?.write ? 5 : 6, 0x84: 4, 0x85: 5, 0x86: 6 };
  return { ...record, fault: fault && { ...fault, code: { 0x59: 0x5b, ...legacy }[fault.code] ?? fault.code } };
}

let ours;
beforeAll(async () => {
  ours = await startQtestMachine(['vtd', ...PEER_DEVICES.flatMap((device) => ['--device', device])]);
});
afterAll(() => ours?.close());

test.for(MODES)(
  "our unit and QEMU's move the same data and record the same faults in $name",
  { timeout: 3_600_000 },
  async (mode, { onTestFinished }) => {
    const devices = [`intel-iommu${mode.qemu}`, ...PEER_DEVICES].flatMap((device) => ['-device', device]);
    const peer = await startQtestQemu('amd64', ['-M', 'q35', '-m', '512M', ...devices]);
    onTestFinished(peer.close);
    const throughPorts = (slot, offset, value) => {
      peer.bus.command(`outl 0xcf8 ${2 ** 31 + (slot << 11) + offset}`);
      peer.bus.command(`outl 0xcfc ${value}`);
    };
    const { iommus, pci } = createMachine('vtd').describe();
    const throughEcam = (slot, offset, value) => ours.bus.write(Number(pci.ecam) + (slot << 15) + offset, 4, value);
    const qemu = side(peer.bus, 0xfed9_0000, 0xe000_0000, throughPorts, mode);
    const model = side(ours.bus, Number(iommus[0].base), Number(pci.window.base), throughEcam, mode);

    const all = [];
    for (let seed = 1; seed <= SEEDS; seed++) {
      const log = play(model, mode, seed);
      expect.soft(log.map((record) => asQemuSays(record, mode))).toEqual(play(qemu, mode, seed));
      all.push(...log);
    }
    expect(all.filter(({ fault, data }) => !fault && data).length).toBeGreaterThan(SEEDS * 2);
    expect([...new Set(all.map(({ fault }) => fault?.code))]).toEqual(expect.arrayContaining(mode.reasons));
  },
);
