/**
 * Builds a machine's components from its description. RAM and MSI controllers come first, then blocks, IOMMUs, the PCIe
 * fabric and devices, so that each can name what was built before it. A complaint is prefixed with the place of the
 * entry that caused it. The builder stays with the machine, to build the devices that are hot-plugged later.
 */
import { type Board, contextOn } from '../../../devices/core/board.js';
import type { PlatformComponent, PlatformContext } from '../../../devices/core/component.js';
import { InputError } from '../../../devices/core/errors.js';
import { Ram } from '../../../devices/core/ram.js';
import type { DeviceType } from '../../../devices/endpoints/device-type.js';
import { platformEndpointContext } from '../../../devices/endpoints/platform-context.js';
import type { IommuContext } from '../../../iommu/common/iommu.js';
import type { Description } from '../file/description.js';
import type { Entry } from '../file/entry.js';
import { pciPlacement } from '../file/pci-schema.js';
import { ENTRY_KEYS } from '../file/schema.js';
import { at } from '../file/source.js';
import type { Master, Part, Parts } from '../part.js';
import { PciAssembly } from '../pci/assembly.js';
import { BLOCK_TYPES, IOMMU_TYPES } from '../registry.js';
import { MasterRoute, PlatformBus } from './platform-bus.js';

/** What an IOMMU is given beyond what every component is. */
type IommuServices = Pick<IommuContext, 'sanitizer' | 'injector' | 'cacheMode'>;

type Identity = Pick<Part, 'id' | 'type' | 'role'> & { readonly properties: unknown };

export class Builder {
  /** Absent on a board without PCIe. */
  pci: PciAssembly | undefined;
  private readonly bus: PlatformBus;

  /** @param parts Takes each component as it is built. */
  constructor(
    private readonly board: Board,
    private readonly parts: Parts,
    private readonly description: Description,
    private readonly deviceTypes: readonly DeviceType<unknown>[],
    private readonly services: IommuServices,
  ) {
    this.bus = new PlatformBus(board, description.platform.interrupts, description.platformWindow);
  }

  build(): void {
    const { blocks, iommus, devices, locate } = this.description;
    const pciSection = (): string => locate(['pci']);
    this.addMemory();
    for (const entry of blocks) this.addBlock(entry);
    for (const entry of iommus) this.addIommu(entry);
    this.pci = at(pciSection, () => this.createPci());
    for (const entry of devices) this.addDevice(entry, 'add');
    at(pciSection, () => this.pci?.finish());
    this.checkNamedDevices();
  }

  /** Returns the device's id. */
  addDevice(entry: Entry, when: 'add' | 'plug'): string {
    const { id, type } = entry.identify(this.deviceTypes);
    const common = entry.take(ENTRY_KEYS.device);
    const { pci } = this;
    if (pci && type.pci && entry.values.bus !== 'platform') {
      const placement = entry.take(pciPlacement);
      const own = entry.properties(type);
      const component = entry.build(() => pci[when](contextOn(this.board, id), type, placement, own));
      const properties = { ...(own as object), ...common };
      this.parts.set(id, { id, type: type.name, role: 'device', component, properties });
    } else if (when === 'plug') {
      throw new InputError(`${entry.locate([])}: only a PCI device can be hot-plugged`);
    } else {
      this.addPlatformDevice(entry, id, type, common);
    }
    return id;
  }

  private addMemory(): void {
    const { memory, interrupts } = this.board;
    const { ram, msiControllers, platform, locate } = this.description;
    ram.forEach(({ base, size }, index) =>
      at(
        () => locate(['ram', index]),
        () => memory.mapRam('RAM', base, new Ram(size)),
      ),
    );
    msiControllers.forEach(({ id, base }, index) =>
      at(
        () => locate(['msiControllers', index]),
        () => memory.mapMmio(id, base, platform.interrupts.msi.size, interrupts.doorbell(id, base)),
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
    const context = { ...this.platformContext(id), ...this.services, base, memory: this.board.memory };
    const unit = entry.build(() => type.create(context, properties));
    this.parts.iommus.push({ id, type, base, unit });
    this.place(entry, { id, type: type.name, role: 'iommu', properties }, unit, base);
  }

  private checkNamedDevices(): void {
    const { iommus, devices, omitted } = this.description;
    const types = new Map([...omitted, ...devices].map(({ values }) => [String(values.id), String(values.type)]));
    iommus.forEach((entry, index) => entry.build(() => this.parts.iommus[index].unit.checkDevices?.(types)));
  }

  private createPci(): PciAssembly | undefined {
    const { pci, msiControllers } = this.description;
    return (
      pci &&
      new PciAssembly(this.board, pci, {
        iommu: (id) => this.parts.iommu(id).unit,
        iommuIds: this.parts.iommus.map(({ id }) => id),
        msiControllers,
        interrupt: (name) => this.bus.interrupt('pci', name, 'level'),
      })
    );
  }

  private addPlatformDevice(entry: Entry, id: string, type: DeviceType<unknown>, common: object): void {
    const create = type.platform?.bind(type);
    if (!create) {
      const { name } = this.description;
      const cause = this.pci ? 'cannot go on the platform bus' : `needs PCIe, which ${name} does not have`;
      throw new InputError(`${entry.locate([])}: ${type.name} ${cause}`);
    }
    const { base, iommu = this.defaultIommu() } = entry.take(ENTRY_KEYS.platformDevice);
    const master = iommu === 'none' ? undefined : this.connectMaster(entry, id, iommu);
    const own = entry.properties(type);
    const route = master ? new MasterRoute(master.port) : this.board.memory;
    const component = entry.build(() => create(platformEndpointContext(this.platformContext(id), route), own));
    const properties = { ...(own as object), ...common };
    this.place(entry, { id, type: type.name, role: 'device', properties }, component, base, master);
  }

  private defaultIommu(): string {
    const { iommus } = this.parts;
    return (iommus.find(({ unit }) => !unit.isOccupied) ?? iommus.at(0))?.id ?? 'none';
  }

  private connectMaster(entry: Entry, id: string, iommu: string): Master {
    const { type, unit } = entry.build(() => this.parts.iommu(iommu), ['iommu']);
    const connect = unit.connectMaster?.bind(unit);
    if (!connect) throw new InputError(`${entry.locate([])}: ${iommu} serves PCI devices only; add iommu=none`);
    const master = type.master && entry.take(type.master);
    return { iommu, port: entry.build(() => connect(id, master)) };
  }

  private place(entry: Entry, part: Identity, component: PlatformComponent, wanted?: number, master?: Master): void {
    const base = entry.build(() => this.bus.map(part.id, component, wanted), wanted === undefined ? [] : ['base']);
    const properties = part.properties as Part['properties'];
    this.parts.set(part.id, { ...part, properties, component, platform: { component, base, master } });
  }

  private platformContext(id: string): PlatformContext {
    return {
      ...contextOn(this.board, id),
      cpu: this.board.cpu,
      interrupt: (name, trigger) => this.bus.interrupt(id, name, trigger),
      component: (other, kind) => {
        const { component, type } = this.parts.named(other);
        if (component instanceof kind) return component;
        throw new InputError(`${other} is a ${type}, which does not fit here`);
      },
    };
  }
}
