/** A machine, assembled from its description. */
import type { AddressSpace, Region } from '../../devices/core/address-space.js';
import { createBoard, type Board } from '../../devices/core/board.js';
import type { Clock } from '../../devices/core/clock.js';
import type { Component, Context, PlatformComponent, PlatformContext } from '../../devices/core/component.js';
import type { PendingDma } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import type { InterruptHub } from '../../devices/core/interrupts.js';
import { quote } from '../../devices/core/properties.js';
import { Ram } from '../../devices/core/ram.js';
import type { State } from '../../devices/core/state.js';
import { persistComponent } from '../../devices/core/stored-parts.js';
import { suggest } from '../../devices/core/suggest.js';
import type { Trace } from '../../devices/core/trace.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import { platformEndpointContext } from '../../devices/endpoints/platform-context.js';
import type { CacheMode } from '../../iommu/common/cache.js';
import type { Iommu, IommuType } from '../../iommu/common/iommu.js';
import { Sanitizer, type SanitizeMode } from '../../iommu/common/sanitizer.js';
import type { Rule } from '../../iommu/sanitizer/rules.js';
import { explainAccess, type Access, type Explanation } from './access.js';
import { traceFindings } from './traced-findings.js';
import { ARCHITECTURES, type Architecture } from './platform/architecture.js';
import { checkIdIsFree, type Description } from './file/description.js';
import { Entry, type DeviceSpec, type Registry } from './file/entry.js';
import { factsOf, type MachineFacts } from './facts.js';
import { Injections } from './injection.js';
import type { Part } from './part.js';
import { pciPlacement } from './file/pci-schema.js';
import { PciAssembly } from './pci/assembly.js';
import { MasterRoute, PlatformBus } from './platform-bus.js';
import { BLOCK_TYPES, IOMMU_TYPES } from './registry.js';
import { ENTRY_KEYS } from './file/schema.js';
import { at, type Mapping } from './file/source.js';

export interface BuildOptions {
  readonly caches?: CacheMode;
  readonly sanitize?: SanitizeMode;
  /** Rules of the sanitizer that are to give no finding. */
  readonly suppress?: readonly Rule[];
  readonly seed?: number;
  /** Faults to inject, each as `--inject` takes it. */
  readonly inject?: readonly string[];
}

export class Machine implements Board {
  readonly name: string;
  readonly seed: number;
  readonly clock: Clock;
  readonly trace: Trace;
  readonly pending: PendingDma;
  readonly memory: AddressSpace;
  readonly interrupts: InterruptHub;
  readonly sanitizer: Sanitizer;
  /** @internal */
  readonly architecture: Architecture;
  /** @internal Absent on a board without PCIe. */
  readonly pci: PciAssembly | undefined;
  /** @internal In the order in which they were built: blocks, IOMMUs, devices. */
  readonly parts = new Map<string, Part>();
  /** @internal The entries of the hot-plugged devices that are still there, in the order in which they came. */
  readonly plugged = new Map<string, Mapping>();
  /** @internal The bus as it was built. What is mapped later belongs to another process. */
  readonly ownRegions: ReadonlySet<Region>;
  private readonly injections: Injections;
  private readonly iommus = new Map<string, { type: IommuType; iommu: Iommu }>();
  private readonly platform: PlatformBus;
  private readonly deviceTypes: Registry<DeviceType<unknown>>;

  /** @internal Use `createMachine` or `loadMachine`. */
  constructor(
    /** @internal */
    readonly description: Description,
    deviceTypes: readonly DeviceType<unknown>[],
    /** @internal */
    readonly options: BuildOptions,
  ) {
    const board = createBoard(options.seed);
    this.deviceTypes = Object.fromEntries(deviceTypes.map((type) => [type.name, () => type]));
    this.name = description.name;
    this.seed = board.seed;
    this.clock = board.clock;
    this.trace = board.trace;
    this.pending = board.pending;
    this.memory = board.memory;
    this.interrupts = board.interrupts;
    this.sanitizer = new Sanitizer(options.sanitize ?? 'warn', this.clock, options.suppress);
    traceFindings(this.sanitizer, this.trace);
    this.injections = new Injections(this);
    this.architecture = ARCHITECTURES[description.cpu];
    this.platform = new PlatformBus(this, this.architecture, description.platform?.window);

    try {
      this.addMemory();
      for (const entry of description.blocks) this.addBlock(entry);
      for (const entry of description.iommus) this.addIommu(entry);
      this.pci = at(
        () => description.locate(['pci']),
        () => this.createPci(),
      );
      for (const entry of description.devices) this.addDevice(entry, 'add');
      at(
        () => description.locate(['pci']),
        () => this.pci?.finish(),
      );
      this.checkNamedDevices();
      this.ownRegions = new Set(this.memory.regions);
      for (const fault of options.inject ?? []) this.inject(fault);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** @internal */
  part(id: string): Part {
    const part = this.parts.get(id);
    if (!part) throw new InputError(`the machine has no ${quote(id)}; ${suggest(id, [...this.parts.keys()])}`);
    return part;
  }

  /** @internal */
  component(id: string): Component {
    return this.part(id).component;
  }

  /** @internal */
  iommu(id: string): Iommu {
    return this.iommuEntry(id).iommu;
  }

  /** How often each thing has happened in a component. Each model's page names its counters. */
  counters(id: string): Record<string, number> {
    return { ...this.component(id).counters?.(), ...this.injections.injector.counters(id) };
  }

  /** What `iommulab describe --json` prints. */
  describe(): MachineFacts {
    return factsOf(this);
  }

  /** Follows an access from its device to memory, and says why it would end as it would. It changes nothing. */
  explain(access: Access): Explanation {
    return explainAccess(this, access);
  }

  /** Puts a new device into the hot-plug slot that its `bus` names, and returns its id. */
  plug(spec: DeviceSpec): string {
    const entry = Entry.fromSpec(spec);
    const isTaken = (id: string): boolean => this.parts.has(id);
    entry.nameIfUnnamed(isTaken);
    checkIdIsFree(entry, isTaken);
    const id = this.addDevice(entry, 'plug');
    this.plugged.set(id, entry.values);
    return id;
  }

  /** Presses a slot's attention button, or with `surprise` pulls the device out at once. */
  unplug(id: string, { surprise = false } = {}): void {
    if (this.part(id).platform || !this.pci)
      throw new InputError(`${id} is not a PCI device, so it cannot be unplugged`);
    this.pci.unplug(id, surprise);
  }

  /** Arms a fault, given as `KIND[,KEY=VALUE]...`. */
  inject(fault: string): void {
    this.injections.arm(fault);
  }

  /** Has a PCI function detect an error, such as `BadTlp` or `CompleterAbort`. A VF's id is `PF.vfN`. */
  raisePciError(id: string, error: string): void {
    if (!this.pci) throw new InputError(`${this.name} has no PCIe`);
    this.pci.raiseError(id, error);
  }

  /** Tells the sanitizer that every unmap so far has returned, and that none is waiting for a deferred flush. */
  checkpoint(): void {
    this.sanitizer.review('checkpoint');
  }

  /** Gives the sanitizer its last look, and releases what the components hold on the host, such as files. */
  close(): void {
    this.sanitizer.review('end');
    this.discard();
  }

  /** @internal All but RAM. The clock and the held DMA come last, to see that all their work has an owner. */
  persist(state: State): void {
    const parts = state.within('parts');
    for (const { id, component } of this.parts.values()) persistComponent(parts.within(id), id, component);
    this.pci?.persist(state.within('pci'));
    state.child('bus', this.memory);
    state.child('interrupts', this.interrupts);
    state.child('injections', this.injections);
    state.child('sanitizer', this.sanitizer);
    state.child('dma', this.pending);
    state.child('clock', this.clock);
  }

  /** @internal Closes without a review. */
  discard(): void {
    this.trace.complete();
    for (const { component } of this.parts.values()) component.close?.();
  }

  private addMemory(): void {
    const { ram, msiControllers, locate } = this.description;
    ram.forEach(({ base, size }, index) =>
      at(
        () => locate(['ram', index]),
        () => this.memory.mapRam('RAM', base, new Ram(size)),
      ),
    );
    msiControllers.forEach(({ id, base }, index) =>
      at(
        () => locate(['msiControllers', index]),
        () => this.memory.mapMmio(id, base, this.architecture.msi.size, this.interrupts.doorbell(id, base)),
      ),
    );
  }

  private addBlock(entry: Entry): void {
    const { id, type } = entry.identify(BLOCK_TYPES);
    const { base } = entry.take(ENTRY_KEYS.fixed);
    const properties = entry.properties(type);
    const component = entry.build(() => type.create({ ...this.platformContext(id), base }, properties));
    this.place(entry, { id, type: type.name, role: 'block', properties }, component, base);
  }

  private addIommu(entry: Entry): void {
    const { id, type } = entry.identify(IOMMU_TYPES);
    const { base } = entry.take(ENTRY_KEYS.fixed);
    const properties = entry.properties(type);
    const { memory, sanitizer } = this;
    const context = {
      ...this.platformContext(id),
      base,
      memory,
      sanitizer,
      injector: this.injections.injector,
      cacheMode: this.options.caches ?? 'faithful',
    };
    const iommu = entry.build(() => type.create(context, properties));
    this.iommus.set(id, { type, iommu });
    this.place(entry, { id, type: type.name, role: 'iommu', properties }, iommu, base);
  }

  private checkNamedDevices(): void {
    const { iommus, devices, omitted } = this.description;
    const types = new Map([...omitted, ...devices].map(({ values }) => [String(values.id), String(values.type)]));
    for (const entry of iommus) entry.build(() => this.iommu(String(entry.values.id)).checkDevices?.(types));
  }

  private createPci(): PciAssembly | undefined {
    const { pci, msiControllers } = this.description;
    if (!pci) return undefined;
    const assembly = new PciAssembly(this, pci, {
      iommu: (id) => this.iommu(id),
      iommuIds: [...this.iommus.keys()],
      msiControllers: [...msiControllers],
      interrupt: (name) => this.platform.interrupt('pci', name, 'level'),
    });
    assembly.root.removals.subscribe((removed) => {
      this.parts.delete(removed.id);
      this.plugged.delete(removed.id);
      removed.close?.();
    });
    return assembly;
  }

  private addDevice(entry: Entry, when: 'add' | 'plug'): string {
    const { id, type } = entry.identify(this.deviceTypes);
    const common = entry.take(ENTRY_KEYS.device);
    const { pci } = this;
    if (pci && type.pci && entry.values.bus !== 'platform') {
      const placement = entry.take(pciPlacement);
      const properties = entry.properties(type);
      const component = entry.build(() => pci[when](this.context(id), type, placement, properties));
      this.parts.set(id, {
        id,
        type: type.name,
        role: 'device',
        component,
        properties: { ...(properties as object), ...common },
      });
    } else if (when === 'plug') {
      throw new InputError(`${entry.locate([])}: only a PCI device can be hot-plugged`);
    } else {
      this.addPlatformDevice(entry, id, type, common);
    }
    return id;
  }

  private addPlatformDevice(entry: Entry, id: string, type: DeviceType<unknown>, common: object): void {
    const create = type.platform?.bind(type);
    if (!create) {
      const cause = this.pci ? 'cannot go on the platform bus' : `needs PCIe, which ${this.name} does not have`;
      throw new InputError(`${entry.locate([])}: ${type.name} ${cause}`);
    }
    const { base, iommu: iommuId = this.defaultIommu() } = entry.take(ENTRY_KEYS.platformDevice);
    const master = iommuId === 'none' ? undefined : this.connectMaster(entry, id, iommuId);
    const properties = entry.properties(type);
    const route = master ? new MasterRoute(master.port) : this.memory;
    const component = entry.build(() => create(platformEndpointContext(this.platformContext(id), route), properties));
    const part = { id, type: type.name, role: 'device', properties: { ...(properties as object), ...common } } as const;
    this.place(entry, part, component, base, master);
  }

  private defaultIommu(): string {
    const all = [...this.iommus];
    return (all.find(([, { iommu }]) => !iommu.isOccupied) ?? all.at(0))?.[0] ?? 'none';
  }

  private connectMaster(entry: Entry, id: string, iommuId: string): NonNullable<Part['platform']>['master'] {
    const { type, iommu } = at(
      () => entry.locate(['iommu']),
      () => this.iommuEntry(iommuId),
    );
    const connect = iommu.connectMaster?.bind(iommu);
    if (!connect) throw new InputError(`${entry.locate([])}: ${iommuId} serves PCI devices only; add iommu=none`);
    const master = type.master && entry.take(type.master);
    return { iommu: iommuId, port: entry.build(() => connect(id, master)) };
  }

  private place(
    entry: Entry,
    part: Pick<Part, 'id' | 'type' | 'role'> & { properties: unknown },
    component: PlatformComponent,
    wanted: number | undefined,
    master?: NonNullable<Part['platform']>['master'],
  ): void {
    const base = at(
      () => entry.locate(wanted === undefined ? [] : ['base']),
      () => this.platform.map(part.id, component, wanted),
    );
    const properties = part.properties as Part['properties'];
    this.parts.set(part.id, { ...part, properties, component, platform: { component, base, master } });
  }

  private iommuEntry(id: string): { type: IommuType; iommu: Iommu } {
    const found = this.iommus.get(id);
    if (!found) throw new InputError(`there is no IOMMU ${quote(id)}; ${suggest(id, [...this.iommus.keys()])}`);
    return found;
  }

  private context(id: string): Context {
    return {
      id,
      seed: this.seed,
      clock: this.clock,
      trace: this.trace,
      pending: this.pending,
      untranslated: this.memory,
    };
  }

  private platformContext(id: string): PlatformContext {
    return {
      ...this.context(id),
      interrupt: (name, trigger) => this.platform.interrupt(id, name, trigger),
      component: (other, kind) => {
        const component = this.component(other);
        if (component instanceof kind) return component;
        throw new InputError(`${other} is a ${this.part(other).type}, which does not fit here`);
      },
    };
  }
}
