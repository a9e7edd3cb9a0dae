/** One driver makes the same random tables and accesses on our SMMU and on QEMU's. docs/smmuv3.md lists the differences. */
import { afterAll, beforeAll, expect, test } from 'vitest';
import { addressOf, hex, MiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import { Random } from '../../../devices/core/random.js';
import { ADDRESS_SIZES, IDR5 } from '../../../iommu/smmuv3/layouts/registers.js';
import { Gather } from '../../host/drivers/gather.js';
import { smmuv3Driver } from '../../host/drivers/smmuv3/index.js';
import { standaloneContext } from '../../host/drivers/testing/standalone.js';
import { createMachine } from '../../machine/create.js';
import { EDU_SLOT, PEER_DEVICES, PeerDevices, startQtestMachine, TESTDEV_SLOT } from '../testing/qtest-peers.js';
import { startQtestQemu } from '../testing/qtest-qemu.js';

const SEEDS = Number(process.env.IOMMULAB_RUNS ?? 40);
const STEPS = 30;
const TABLES = { base: 0x4400_0000, size: 64 * MiB };
const DATA = { base: 0x5000_0000, size: 128 * MiB };
/** Where the second stage of a nested domain has the data. */
const GUEST_DATA = 0x1_1000_0000;
const VIRT = { smmu: 0x0905_0000, ecam: 0x3f00_0000, window: 0x1000_0000 };

function side(bus, { smmu, ecam, window }) {
  const context = standaloneContext(bus, smmu, TABLES);
  const driver = smmuv3Driver(context);
  const devices = new PeerDevices(bus, window, (slot, offset, value) =>
    bus.write(ecam + (slot << 15) + offset, 4, value),
  );
  const handles = [TESTDEV_SLOT, EDU_SLOT].map((slot) =>
    driver.probe({ id: `slot${slot}`, streamIds: [slot << 3], firmware: {}, pci: { requesterId: slot << 3 } }),
  );
  const attach = (target) => handles.forEach((handle) => handle.attach(target));
  return { bus, context, driver, devices, attach };
}

/** A domain of a random shape, whose mappings lead into `output`. */
class Space {
  mappings = [];
  /** Addresses that are or were mapped, and where each leads. */
  targets = [];

  constructor({ driver, context }, random, request, output) {
    const granule = random.pick([4096, 16384, 65536]);
    const format = { granule, contiguous: random.below(3) === 0, record: random.below(8) > 0 };
    if (request.stage === 1) {
      Object.assign(format, { inputBits: 33 + random.below(16), upper: random.below(4) === 0 });
      // QEMU does not heed TBI1.
      format.topByteIgnore = !format.upper && random.below(4) === 0;
    } else {
      // QEMU does not index concatenated tables, so these sizes need none.
      format.inputBits = random.pick({ 4096: [35, 39], 16384: [33, 36, 41], 65536: [34, 42] }[granule]);
    }
    this.domain = driver.createDomain({ ...request, format, memory: context });
    Object.assign(this, { random, output, format, table: this.domain.table });
  }

  map(page, bytes, physical, protection, largest) {
    try {
      this.table.map(page, bytes / PAGE_SIZE, physical, protection, largest);
    } catch (error) {
      if (error.code !== 'EEXIST' && error.code !== 'ERANGE') throw error;
      return false;
    }
    return true;
  }

  /** Half of the time it uses an address that had another mapping before. */
  mapRandom(at) {
    const { random, table } = this;
    const size = random.pick(table.pageSizes.filter((bytes) => bytes <= (at ? 32 : 1024) * MiB));
    const bytes = size * (size < 32 * MiB ? 1 + random.below(3) : 1);
    const { first, last } = table.aperture;
    const inside = this.output + random.below(DATA.size - 16 * MiB);
    const anywhere = random.pick([first, last, first + random.below(last - first)]);
    const near = at
      ? at + Math.floor((inside - this.output) / PAGE_SIZE)
      : random.below(2) && random.pick(this.targets)?.page;
    const page = (near || anywhere) - ((near || anywhere) % (size / PAGE_SIZE));
    const physical = inside - (inside % size);
    const protection = random.pick([{ write: true }, { write: true }, { write: false }, { read: false, write: true }]);
    if (!this.map(page, bytes, physical, { read: true, ...protection }, size)) return;
    this.mappings.push({ page, pages: bytes / PAGE_SIZE, restricted: !protection.write || 'read' in protection });
    for (const offset of [inside - physical, 0, bytes - 1])
      if (size < 32 * MiB || offset === inside - physical)
        this.targets.push({ page: page + Math.floor(offset / PAGE_SIZE) });
  }

  unmapRandom() {
    const [mapping] = this.mappings.splice(this.random.below(this.mappings.length), 1);
    const gather = new Gather();
    if (mapping) this.table.unmap(mapping.page, mapping.pages, gather);
    gather.flush((ranges) => (this.random.below(5) ? this.domain.invalidate(ranges) : this.domain.invalidateAll()));
  }

  isRestricted(page) {
    return this.mappings.some((each) => each.restricted && page >= each.page && page < each.page + each.pages);
  }

  translate(page) {
    const leaf = page === undefined ? undefined : this.table.lookup(page);
    return leaf && leaf.physical / PAGE_SIZE + page - leaf.page;
  }

  destroy() {
    this.domain.destroy();
    this.table.destroy();
  }
}

/** What happened in each access, as lines that two sides can be compared by. */
function play(machine, seed) {
  const { bus, context, driver, devices, attach } = machine;
  const random = new Random(seed, 'smmuv3');
  const kind = random.pick(['stage1', 'stage1', 'stage2', 'nested', 'nested']);
  const nested = kind === 'nested';
  const second =
    kind === 'stage1' ? undefined : new Space(machine, random, { stage: 2, nestParent: nested }, DATA.base);
  const top =
    kind === 'stage2'
      ? second
      : new Space(machine, random, { stage: 1, parent: second?.domain }, nested ? GUEST_DATA : DATA.base);
  const spaces = [...new Set([top, second ?? top])];
  const records = spaces.every(({ format }) => format.record);
  if (nested) {
    second.map(TABLES.base / PAGE_SIZE, TABLES.size, TABLES.base, { read: true, write: true });
    for (let i = 0; i < 24; i++) second.mapRandom(GUEST_DATA / PAGE_SIZE);
  }
  for (let i = 0; i < 4; i++) top.mapRandom();
  attach(top.domain);

  const log = [`seed ${seed}: ${kind} ${JSON.stringify(spaces.map(({ format }) => format))}`];
  const firstEvent = () => {
    driver.pollFaults();
    // QEMU goes on after a fault, four bytes at a time, and records an event for each.
    const [fault] = context.faults.splice(0);
    if (!fault) return 'no event';
    const { reason, streamId, iova, write, details } = fault;
    const ipa = details.ipa === undefined ? '' : ` IPA ${hex(details.ipa)}`;
    return `${reason} stream ${streamId} ${hex(iova)} write ${write} stage ${details.stage} ${details.class}${ipa}`;
  };
  const physicalOf = (page) => {
    const output = nested ? second.translate(top.translate(page)) : top.translate(page);
    return output === undefined ? undefined : output * PAGE_SIZE;
  };

  for (let step = 0; step < STEPS; step++) {
    const space = random.pick(spaces);
    if (random.below(4) === 0) space.unmapRandom();
    if (random.below(3) === 0) space.mapRandom(space === top ? undefined : GUEST_DATA / PAGE_SIZE);
    const page = Math.min(
      2 ** 52 - 2,
      Math.max(0, (random.pick(top.targets)?.page ?? 0) + random.pick([0, 0, 0, 0, 1, -1])),
    );
    const length = 4 + 4 * random.below(8);
    // Past an unrecorded fault, QEMU would go on to the next page and record that one's.
    const offset = random.pick([0, records ? PAGE_SIZE - 8 : 0, 4 * random.below(1000)]);
    const tag = random.below(8) === 0 ? BigInt(1 + random.below(255)) << 56n : 0n;
    const iova = addressOf(page, offset) ^ tag;
    const pieces = [
      { base: physicalOf(page), offset, length: Math.min(length, PAGE_SIZE - offset) },
      { base: physicalOf(page + 1), offset: 0, length: offset + length - PAGE_SIZE },
    ].filter((piece) => piece.length > 0);
    // A large leaf also covers what is not data. An oversized stage 2 input is a known difference.
    const isData = ({ base }) => base === undefined || (base >= DATA.base && base < DATA.base + DATA.size);
    if (!pieces.every(isData) || (kind === 'stage2' && tag)) continue;
    const mapped = pieces.filter(({ base }) => base !== undefined);
    for (const piece of mapped) bus.writeBytes(piece.base + piece.offset, random.bytes(piece.length));

    // On a TLB hit, QEMU does not record what stage 2 refuses.
    if ([page, page + 1].some((each) => second?.isRestricted(nested ? top.translate(each) : each)))
      second.domain.invalidateAll();

    let outcome;
    if (random.below(2) === 0) {
      outcome = `write ${hex(devices.writePattern(iova, length, (pieces[0].base ?? DATA.base) + offset))} ${firstEvent()}`;
      // After a fault, QEMU still writes what lies beyond it.
      const [{ base, length: bytes }] = pieces;
      const arrived = outcome.includes('dead0002')
        ? base === undefined
          ? []
          : [{ base, offset, length: bytes }]
        : mapped;
      outcome += arrived
        .map((piece) => ` ${Buffer.from(bus.readBytes(piece.base + piece.offset, piece.length)).toString('hex')}`)
        .join('');
    } else {
      devices.transfer('read', iova, length);
      outcome = `read ${firstEvent()}`;
      if (outcome === 'read no event' && records) {
        attach('identity');
        devices.transfer('write', BigInt(DATA.base + DATA.size), length);
        attach(top.domain);
        outcome += ` ${Buffer.from(bus.readBytes(DATA.base + DATA.size, length)).toString('hex')}`;
      }
    }
    log.push(`${step}: ${hex(iova)}+${length} ${outcome}`);
  }
  attach('blocking');
  log.push(`blocked: ${hex(devices.writePattern(BigInt(DATA.base), 4, DATA.base))} ${firstEvent()}`);
  for (const space of spaces) space.destroy();
  return log;
}

let qemu, ours;
const closers = [];

beforeAll(async () => {
  const virt = ['-M', 'virt,iommu=smmuv3,highmem=off', '-global', 'arm-smmuv3.stage=nested', '-m', '512M'];
  const peer = await startQtestQemu('arm64', [...virt, ...PEER_DEVICES.flatMap((device) => ['-device', device])]);
  closers.push(peer.close);
  const oas = ADDRESS_SIZES[IDR5.OAS.of(peer.bus.read(VIRT.smmu + IDR5.offset, 4))];
  const devices = PEER_DEVICES.flatMap((device) => ['--device', device]);
  const machine = await startQtestMachine(['smmuv3', '--set', `smmu0.oas=${oas}`, ...devices]);
  closers.push(machine.close);
  const { iommus, pci } = createMachine('smmuv3').describe();
  qemu = side(peer.bus, VIRT);
  ours = side(machine.bus, { smmu: Number(iommus[0].base), ecam: Number(pci.ecam), window: Number(pci.window.base) });
});
afterAll(() => closers.forEach((close) => close()));

test("our SMMU and QEMU's move the same data and record the same events", () => {
  const lines = [];
  for (let seed = 1; seed <= SEEDS; seed++) {
    const log = play(ours, seed);
    expect.soft(log, log[0]).toEqual(play(qemu, seed));
    lines.push(...log);
  }
  const kinds = [/write 0x0 no event/, /read no event \w/, /F_TRANSLATION.*stage 1/, /F_TRANSLATION.*stage 2/];
  for (const kind of [...kinds, /F_PERMISSION.*write true stage 1/, /F_PERMISSION.*write false stage 2/])
    expect(lines.filter((line) => kind.test(line)).length, String(kind)).toBeGreaterThan(2);
}, 3_600_000);
