import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { KiB, PAGE_SIZE, pageOf } from '../../devices/core/bits.js';
import { NO_PASID } from '../../devices/core/dma.js';
import { Ram } from '../../devices/core/ram.js';
import { Random } from '../../devices/core/random.js';
import { RegisterFile } from '../../devices/core/register-file.js';
import { State } from '../../devices/core/state.js';
import { defineDevice } from '../../devices/endpoints/define-device.js';
import { INFRA_MISC } from '../../iommu/m4u/registers.js';
import { DSP_SYS_MMU_CONFIG } from '../../iommu/omap/registers.js';
import { GCMD, GSTS } from '../../iommu/vtd/layouts/registers.js';
import { fuzz } from '../../scripts/fuzzing.js';
import { Host } from '../host/host.js';
import { createMachine } from '../machine/create.js';

const IOVA = 0x2000_0000;
const PAGES = 2;
const EXTRA_RAM = 0x3000_0000;

/** A device in a domain, with work that follows from a seed alone, and a log of all that can be seen of it. */
class Lab {
  log = [];
  /** The registers that the host stack has written, and one of each block. */
  registers = new Map();

  constructor(board, seed, shortcuts) {
    const random = (this.random = new Random(seed));
    const channels = (this.channels = []);
    const own = (context) => channels.push(context.dmaChannel());
    const type = defineDevice({
      name: 'probe',
      pci: () => ({
        ...{ vendorId: 0x1234, deviceId: 1, classCode: 0xff0000, bars: {} },
        pasid: { width: 8, privileged: true, execute: true },
        create: (pci) => (own(pci), { bars: {}, snapshot: {} }),
      }),
      platform: (context) => (own(context), { registers: new RegisterFile({}), size: 4 * KiB, snapshot: {} }),
    });
    const isPci = board === 'smmuv3' || board === 'vtd';
    const machine = (this.machine = createMachine(board, {
      sanitize: 'off',
      caches: random.pick(['faithful', 'faithful', 'lazy', 'hoard', 'off']),
      // Else turning translation off clears the caches, which would hide a shortcut that outlives the register.
      set: board === 'vtd' ? { 'vtd0.enhancedRootPointers': false } : {},
      deviceTypes: [type],
      devices: isPci ? ['root-port,id=port', 'probe,id=a,bus=port', 'probe,id=b'] : ['probe,id=a', 'probe,id=b'],
    }));
    machine.shortcuts.enabled = shortcuts;
    machine.trace.of('guestError', 'fault').subscribe((event) => this.log.push(event));
    const noting = machine.trace.mmio.events.subscribe((event) => event.write && this.note(event));
    for (const { name, base, mmio } of machine.memory.regions) {
      const offset = { infracfg: INFRA_MISC.offset, dsp1: DSP_SYS_MMU_CONFIG.offset }[name] ?? 0;
      if (mmio) this.note({ source: name, address: base + offset });
    }

    const host = (this.host = new Host(machine));
    host.device('a').enable();
    host.device('b').enable();
    const kind = isPci ? random.pick(['stage 1', 'stage 2', 'nested', 'pasid']) : 'plain';
    const { physical, bytes } = host.allocate(2 * PAGES * PAGE_SIZE);
    this.bytes = bytes;
    this.targets = [physical, physical + PAGES * PAGE_SIZE, EXTRA_RAM];
    const parent = kind === 'nested' ? host.createDomain('a', { nestParent: true }) : undefined;
    parent?.map({ iova: physical, physical, size: 2 * PAGES * PAGE_SIZE });
    this.pasid = kind === 'pasid' ? host.allocatePasid('a') : undefined;
    const stage = { 'stage 1': 1, 'stage 2': 2 }[kind];
    this.domain = host.attachNewDomain('a', { stage, parent, pasid: this.pasid, flush: 'deferred' });
    this.domain.map({ iova: IOVA, physical, size: PAGES * PAGE_SIZE });
    noting.unsubscribe();
  }

  note({ source, offset, address }) {
    const { memory, pci } = this.machine;
    const config = () => pci.root.functions.get(source);
    const [read, write] =
      address === undefined
        ? [() => config()?.readConfig(offset & ~3, 4), (value) => config()?.writeConfig(offset & ~3, 4, value)]
        : [() => memory.read(Number(address), 4), (value) => memory.write(Number(address), 4, value)];
    this.registers.set(`${source} ${address ?? offset & ~3}`, { read, write });
  }

  /** It starts and ends with the same two transfers, so that shortcuts are waiting for whatever changes next. */
  transfer() {
    const { random } = this;
    const usual = () => [true, false].map((write) => this.dma(0, write, this.pasid));
    usual();
    const flags = { privileged: !random.below(3), execute: !random.below(3), translated: !random.below(6) };
    this.dma(random.below(2), !random.below(2), random.pick([this.pasid, NO_PASID, 7]), flags, random.pick([0, 0, 8]));
    usual();
    usual();
  }

  dma(index, write, pasid = NO_PASID, flags = {}, offset = 0) {
    const channel = this.channels[index];
    Object.assign(channel, { pasid, privileged: false, execute: false, translated: false }, flags);
    const data = new Uint8Array(PAGES * PAGE_SIZE).fill(this.log.length);
    data[PAGE_SIZE] ^= 1;
    const status = channel[write ? 'write' : 'read'](pageOf(IOVA), offset, data);
    this.log.push([status, channel.fault, channel.moved, crc32(data), crc32(this.bytes)]);
    channel.cancel();
  }

  /** What a correct driver may do. */
  step() {
    const { random, host, domain, machine } = this;
    const { group } = host.device('a');
    const remap = (physical) => {
      domain.unmap({ iova: IOVA, size: PAGES * PAGE_SIZE });
      this.transfer();
      const access = host.features.has('read-only') ? random.pick(['rw', 'rw', 'r']) : 'rw';
      domain.map({ iova: IOVA, physical, size: PAGES * PAGE_SIZE, access });
    };
    const replug = () => {
      const region = machine.memory.mapRam('extra', EXTRA_RAM, new Ram(PAGES * PAGE_SIZE));
      remap(EXTRA_RAM);
      this.transfer();
      machine.memory.unmap(region);
    };
    const reattach = () => {
      if (this.pasid) return;
      group.replace(host.features.has('identity') ? 'identity' : 'blocking');
      this.transfer();
      group.replace(domain);
    };
    const evict = () => {
      const { iova } = domain.mapScattered(new Array(80).fill({ physical: this.targets[0], size: PAGE_SIZE }));
      this.transfer();
      for (let page = 0; page < 80; page++) this.channels[0].read(pageOf(iova) + page, 0, new Uint8Array(4));
    };
    const again = () => remap(random.pick(this.targets.slice(0, 2)));
    random.pick([again, again, reattach, evict, () => machine.memory.find(EXTRA_RAM) || replug()])();
    this.transfer();
    host.run(random.below(2e7));
    this.transfer();
  }

  /** A register takes another value for a moment. */
  misstep({ read, write }) {
    const old = read() ?? 0;
    for (const value of [this.random.pick([0, 0, ~old, old ^ (1 << this.random.below(32))]), old]) {
      write(value >>> 0);
      this.transfer();
      this.machine.clock.advance(1e4);
      this.transfer();
    }
  }

  /** VT-d's main switch is written in one register and read in another. */
  globalCommand() {
    const { memory } = this.machine;
    const base = memory.regions.find(({ name }) => name === 'vtd0')?.base;
    const read = () => memory.read(base + GSTS.offset, 4);
    const write = (value) =>
      memory.write(base + GCMD.offset, 4, GCMD.pack({ TE: GCMD.TE.of(value), QIE: 1, IRE: GSTS.IRES.of(read()) }));
    return base ? [{ read, write }] : [];
  }

  /** Steps, and then missteps for as long as the usual transfers get through. */
  run() {
    for (let step = 0; step < 3; step++) this.step();
    for (const id of this.machine.iommus.keys()) this.log.push(this.machine.counters(id));
    const order = [...this.registers.values()].map((each) => ({ ...each, place: this.random.uint32() }));
    for (const register of [...this.globalCommand(), ...order.sort((a, b) => a.place - b.place)]) {
      this.misstep(register);
      if (this.log.at(-1)[0] !== 'done') break;
    }
    for (const { iommu } of this.machine.iommus.values()) iommu.reset();
    this.transfer();
    return { log: this.log, state: State.save(this.machine) };
  }
}

test.each(['smmuv3', 'vtd', 'mt8173', 'mt8192', 'dra7'])(
  'on %s, nothing tells a machine with shortcuts from one without',
  async (board) => {
    let taken = 0;
    await fuzz(10, (seed) => {
      const labs = [true, false].map((shortcuts) => new Lab(board, seed, shortcuts));
      expect(labs[0].run()).toEqual(labs[1].run());
      taken += labs[0].machine.shortcuts.taken;
    });
    expect(taken).toBeGreaterThan(1000);
  },
);
