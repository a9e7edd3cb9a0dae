/** A fabric in front of fake IOMMUs, and what a driver would do to set it up. */
import { alignUp, KiB, MiB } from '../../../../devices/core/bits.js';
import { createBoard } from '../../../../devices/core/board.js';
import type { Component, Context, PlatformContext } from '../../../../devices/core/component.js';
import { Ram } from '../../../../devices/core/ram.js';
import type { State } from '../../../../devices/core/state.js';
import { persistComponent } from '../../../../devices/core/stored-parts.js';
import type { DeviceType } from '../../../../devices/endpoints/device-type.js';
import { platformEndpointContext } from '../../../../devices/endpoints/platform-context.js';
import { parseBdf } from '../../../../devices/pci/bdf.js';
import { pciPlacement, pciSection } from '../../../machine/file/pci-schema.js';
import { PciAssembly } from '../../../machine/pci/assembly.js';
import { DEVICE_TYPES } from '../../../machine/registry.js';
import { CAP, Config, ECAM, EXT } from './config.js';
import { FakeIommu } from './fake-iommu.js';
import { probeType, type Probe } from './probe.js';

export { CAP, ECAM, EXT } from './config.js';
export { MSIX_PBA, MSIX_TABLE } from './probe.js';
export const WINDOW = 0x2000_0000;
export const WINDOW64 = 0x1000_0000_0000;
export const RAM = 0x4000_0000;
export const DOORBELL = 0x0800_0000;
/** Where the registers of the one device with `bus=platform` are. */
export const PLATFORM = 0x0900_0000;

export class TestFabric {
  readonly board = createBoard();
  readonly memory = this.board.memory;
  readonly iommus = [new FakeIommu(this.board), new FakeIommu(this.board)];
  readonly iommu = this.iommus[0];
  readonly pci: PciAssembly;
  readonly messages: { data: number; deviceId: number }[] = [];
  readonly probes = new Map<string, Probe>();
  /** By id, in the order in which they came. `plugged` is how a hot-plugged one was given. */
  readonly parts = new Map<string, { component: Component; plugged?: string }>();
  private readonly ram = new Ram(MiB);
  private nextAddress = WINDOW;

  /** @param devices As `--device` takes them, but with the id second: `probe a bus=rp`. */
  constructor(devices: string[], section: object = {}) {
    const { memory, interrupts } = this.board;
    memory.mapRam('RAM', RAM, this.ram);
    memory.mapMmio('msi', DOORBELL, 4 * KiB, interrupts.doorbell('msi', DOORBELL));
    interrupts.listen({ message: (_, data, deviceId) => this.messages.push({ data, deviceId }) });
    const windows = { window: { base: WINDOW, size: 256 * MiB }, window64: { base: WINDOW64, size: 2 ** 44 } };
    this.pci = new PciAssembly(this.board, pciSection.parse({ ecam: ECAM, ...windows, ...section }), {
      iommu: (id) => this.iommus[Number(id.at(-1))],
      iommuIds: ['iommu0', 'iommu1'],
      msiControllers: [{ id: 'msi0' }, { id: 'msi1' }],
      interrupt: (name) => interrupts.wire('pci', name, interrupts.lines.length, 'level'),
    });
    this.pci.root.removals.subscribe(({ id }) => this.parts.delete(id));
    for (const device of devices) this.add('add', device);
    this.pci.finish();
  }

  add(when: 'add' | 'plug', device: string): void {
    const [name, id, ...pairs] = device.split(' ');
    const values = Object.fromEntries(pairs.map((pair) => pair.split('='))) as Record<string, string>;
    const type = DEVICE_TYPES.find((each) => each.name === name) ?? probeType(this.probes);
    const own = Object.entries(values).filter(([key]) => !(key in pciPlacement.shape));
    const context: Context = { ...this.board, id, untranslated: this.memory };
    const properties = type.properties.parse(Object.fromEntries(own));
    const component =
      values.bus === 'platform'
        ? this.addToPlatform(context, type, properties)
        : this.pci[when](context, type, pciPlacement.parse(values), properties);
    this.parts.set(id, { component, plugged: when === 'plug' ? device : undefined });
  }

  persist(state: State): void {
    const { memory, interrupts, pending, clock } = this.board;
    const parts = state.within('parts');
    for (const [id, { component }] of this.parts) persistComponent(parts.within(id), id, component);
    const { pci, iommu, ram } = this;
    for (const [name, each] of Object.entries({ pci, iommu, ram, memory, interrupts, pending, clock }))
      state.child(name, each);
  }

  probe(id: string): Probe {
    const probe = this.probes.get(id);
    if (!probe) throw new Error(`no probe ${id}`);
    return probe;
  }

  /** By id, or by routing ID. */
  config(which: string | number): Config {
    const rid = typeof which === 'number' ? which : parseBdf(String(this.pci.describeDevice(which).bdf));
    return new Config(this.board, rid ?? 0);
  }

  bar(id: string): number {
    return this.config(id).read(0x10) & ~0xf;
  }

  /** The INTx lines that are high. */
  highLines(): number[] {
    return this.board.interrupts.lines.filter(({ level }) => level).map(({ number }) => number);
  }

  /** Gives out the bus numbers that `describe` promises and 1 MiB for each BAR 0, and enables everything. */
  enumerate(bus?: string): this {
    if (bus === undefined) this.nextAddress = WINDOW;
    for (const { id } of this.pci.root.functions.values()) {
      const { secondaryBus, subordinateBus, bus: parent, vfs } = this.pci.describeDevice(id);
      if (parent !== bus) continue;
      const config = this.config(id);
      const base = this.nextAddress;
      if (secondaryBus === undefined) {
        config.write(0x10, this.allocate(MiB));
        // At address 0, the 8 GiB BAR of a probe would cover all the others.
        config.write(0x1c, 0xffff0000);
        if (vfs) config.ext(EXT.sriov).write(0x24, this.allocate(config.ext(EXT.sriov).read(0x0e, 2) * 16 * KiB));
      } else {
        config.write(0x18, (config.rid >> 8) | (Number(secondaryBus) << 8) | (Number(subordinateBus) << 16));
        if (config.cap(CAP.express).read(0x24) & 0x20) config.cap(CAP.express).update(0x28, 0x20);
        this.enumerate(id);
        this.allocate(MiB);
        config.write(0x20, (base >>> 16) | (this.nextAddress - MiB));
      }
      config.update(0x04, 6);
    }
    return this;
  }

  enableVfs(id: string, count: number): void {
    const sriov = this.config(id).ext(EXT.sriov);
    sriov.write(0x10, count, 2);
    sriov.update(0x08, 0x9);
    for (let index = 0; index < count; index++) this.config(`${id}.vf${index}`).update(0x04, 4);
  }

  /** Aims a function's MSI at the doorbell. */
  enableMsi(id: string, data: number, log2Vectors = 0): Config {
    const msi = this.config(id).cap(CAP.msi);
    msi.write(0x04, DOORBELL);
    msi.write(0x0c, data, 2);
    msi.update(0x02, 1 | (log2Vectors << 4));
    return msi;
  }

  private allocate(size: number): number {
    this.nextAddress += alignUp(size, MiB);
    return this.nextAddress - alignUp(size, MiB);
  }

  private addToPlatform(context: Context, type: DeviceType, properties: unknown): Component {
    const { interrupts } = this.board;
    const interrupt: PlatformContext['interrupt'] = (name, trigger) =>
      interrupts.wire(context.id, name, interrupts.lines.length, trigger);
    const component = type.platform?.(
      platformEndpointContext({ ...context, interrupt } as PlatformContext, this.iommu),
      properties,
    );
    if (!component) throw new Error(`${type.name} has no platform form`);
    this.memory.mapMmio(context.id, PLATFORM, component.size, component.registers);
    return component;
  }
}
