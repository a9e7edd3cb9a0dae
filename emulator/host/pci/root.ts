/** The driver of the root complex: it enumerates the tree, and keeps the host's devices in step with it. */
import type { ComponentFacts } from '../../machine/facts.js';
import type { DeviceList } from '../device-list.js';
import type { DeviceDriver } from '../device.js';
import type { Services } from '../services.js';
import { PciDevice } from './device.js';
import type { PciFirmware } from './firmware.js';
import { functionsUnder, type PciBus, type PciFunction } from './function.js';
import { Slot } from './hotplug.js';
import { assignResources } from './resources.js';
import { enableAcs, Scanner } from './scan.js';
import { disableVfs, enableVfs } from './sriov.js';

const BRIDGE_DRIVER: DeviceDriver = { name: 'pcieport', managesDma: true };

export interface RootServices {
  readonly allowAts: boolean;
  /** Says anew what firmware knows, which grows with each hot-plug. */
  devices(): ComponentFacts[];
  reset(requesterId: number): void;
}

export class PciRoot {
  private readonly devices = new Map<PciFunction, PciDevice>();

  constructor(
    readonly services: Services,
    readonly firmware: PciFirmware,
    private readonly list: DeviceList,
    readonly platform: RootServices,
  ) {}

  enumerate(): void {
    const { buses, windows } = this.firmware;
    this.populate({ number: 0, last: buses - 1, bridge: undefined, functions: [], windows });
  }

  deviceOf(found: PciFunction): PciDevice | undefined {
    return this.devices.get(found);
  }

  /** The ids by which firmware may name a function's place: its own, and those of the bridges above it. */
  scopesOf(found: PciFunction): string[] {
    return [found.physical ?? found, ...found.upstream].flatMap((each) => this.devices.get(each)?.id ?? []);
  }

  addVirtualFunctions(device: PciDevice, count: number): void {
    const { sriov } = device.pci.capabilities;
    if (!sriov) return;
    device.virtualFunctions = enableVfs(device.pci, sriov, this.firmware.ecam, count).map((found, index) => {
      const id = `${device.id}.vf${index}`;
      const { iommu, streamId } = this.firmware.streamOf(found.requesterId, this.scopesOf(found)) ?? {};
      const facts = {
        id,
        type: device.type,
        bdf: found.address,
        iommu,
        streamId,
        properties: device.firmware.properties,
      };
      enableAcs(found);
      return this.create(found, facts, device);
    });
    try {
      for (const each of device.virtualFunctions) this.list.add(each);
    } catch (error) {
      this.removeVirtualFunctions(device);
      throw error;
    }
    this.list.bringOnline(device);
  }

  removeVirtualFunctions(device: PciDevice): void {
    const { sriov } = device.pci.capabilities;
    if (!sriov || device.virtualFunctions.length === 0) return;
    for (const each of device.virtualFunctions.toReversed()) this.remove(each);
    device.virtualFunctions = [];
    disableVfs(sriov);
  }

  private populate(bus: PciBus): void {
    new Scanner(this.services.cpu, this.firmware.ecam).scan(bus);
    assignResources(bus);
    const known = new Map(this.platform.devices().map((facts) => [facts.bdf, facts]));
    const devices = functionsUnder(bus).map((found) =>
      this.create(found, known.get(found.address) ?? { id: found.address, type: 'pci', bdf: found.address }),
    );
    for (const device of devices) this.list.add(device);
    for (const device of devices) this.start(device);
  }

  private create(
    found: PciFunction,
    facts: Pick<ComponentFacts, 'id' | 'type' | 'bdf'>,
    physical?: PciDevice,
  ): PciDevice {
    const device = new PciDevice(this, found, facts.id, facts.type, facts, physical);
    this.devices.set(found, device);
    return device;
  }

  private start(device: PciDevice): void {
    const { secondary, hasHotPlugSlot, capabilities } = device.pci;
    if (secondary) device.bindDriver(BRIDGE_DRIVER);
    if (secondary && hasHotPlugSlot && capabilities.express) {
      new Slot(device, capabilities.express, {
        get occupied() {
          return secondary.functions.length > 0;
        },
        add: () => this.populate(secondary),
        remove: () => this.depopulate(secondary),
      }).start();
    }
    const { numvfs } = (device.firmware.properties ?? {}) as { numvfs?: number };
    if (numvfs) device.setNumVfs(numvfs);
  }

  private depopulate(bus: PciBus): void {
    for (const found of functionsUnder(bus).reverse()) {
      const device = this.devices.get(found);
      if (device) this.remove(device);
    }
    bus.functions = [];
  }

  private remove(device: PciDevice): void {
    this.removeVirtualFunctions(device);
    this.list.remove(device);
    this.devices.delete(device.pci);
  }
}
