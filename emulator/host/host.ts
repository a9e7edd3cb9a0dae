/** The software side of a machine: what an operating system would be to it. */
import { Subject, type Observable } from 'rxjs';
import { hex, MiB, type Wide } from '../../devices/core/bits.js';
import type { JsonObject } from '../../devices/core/component.js';
import { InputError } from '../../devices/core/errors.js';
import type { DeviceSpec } from '../machine/file/entry.js';
import type { Machine } from '../machine/machine.js';
import { reportSoftware, type Software } from '../machine/topology.js';
import { Cpu, littleEndian } from './cpu.js';
import type { DeviceRef, HostDevice } from './device.js';
import { DeviceList } from './device-list.js';
import { ENDPOINT_DRIVERS } from './endpoints/registry.js';
import { TestDevice } from './endpoints/test-device.js';
import { HostError } from './errno.js';
import { describeHardware, type HardwareDescription } from './hardware.js';
import { InterruptController } from './interrupts.js';
import { IommuCore } from './iommu/core.js';
import { Domain, type DomainOptions } from './iommu/domain.js';
import type { Fault } from './iommu/faults.js';
import type { DefaultDomainType, Group } from './iommu/group.js';
import { wide } from './iommu/iova.js';
import { Iommufd, type IommufdOptions } from './iommufd/context.js';
import { HostMemory, type Memory } from './memory.js';
import type { Placement } from './page-allocator.js';
import { PciDevice } from './pci/device.js';
import { PciRoot } from './pci/root.js';
import { PlatformDevice } from './platform-device.js';
import type { DeviceEvent, Services } from './services.js';
import { Vfio } from './vfio/vfio.js';

export interface HostOptions {
  /** What each group starts with; `strict` unless given. */
  readonly defaultDomain?: DefaultDomainType;
  /** Choices for the IOMMU's driver. Each IOMMU's page lists them. */
  readonly driver?: JsonObject;
  /** False leaves ATS, and so PRI, off in every device. */
  readonly ats?: boolean;
  /**
   * The 1 MiB of IOVAs where domains map the MSI doorbell, behind an IOMMU that translates MSIs. `high` is near the
   * end of what it translates, out of the way of a guest's RAM.
   */
  readonly msiWindow?: number | 'high';
}

/** What the host stack holds. A test can compare two of these to find a leak. */
export interface HostUsage {
  readonly memory: number;
  readonly domains: number;
  readonly groups: number;
  readonly pasids: number;
  readonly vectors: number;
}

/** Linux's, for the SMMU. */
const MSI_WINDOW = 128 * MiB;

const booted = new WeakSet<Machine>();

export class Host {
  /** What the drivers of all its IOMMUs can do. */
  readonly features: ReadonlySet<string>;
  /** Every fault that an IOMMU's driver reports. */
  readonly faults: Observable<Fault>;
  readonly deviceEvents: Observable<DeviceEvent>;
  /** Takes devices from their drivers, resets them, and opens them for a user. */
  readonly vfio: Vfio;
  /** @internal */
  readonly services: Services;
  private readonly core: IommuCore;
  private readonly list: DeviceList;
  private readonly testDevices = new WeakMap<HostDevice, TestDevice>();

  /** Boots: starts the IOMMUs' drivers, enumerates the devices, and gives each group its default domain. */
  constructor(
    readonly machine: Machine,
    options: HostOptions = {},
  ) {
    if (booted.has(machine)) throw new InputError(`a host stack is running on ${machine.name} already`);
    booted.add(machine);
    const { defaultDomain = 'strict', driver = {}, ats = true, msiWindow = MSI_WINDOW } = options;
    const hardware = describeHardware(machine);
    const { pci } = hardware;
    const services = (this.services = createServices(machine, hardware));
    const busWindows = Object.values(pci?.windows ?? {});
    this.faults = services.faults.asObservable();
    this.deviceEvents = services.deviceEvents.asObservable();
    try {
      this.core = new IommuCore(services, hardware, { driver, msiWindow, busWindows }, defaultDomain);
      this.features = this.core.features;
      this.list = new DeviceList(services, this.core);

      for (const device of hardware.platformDevices) this.list.add(new PlatformDevice(services, device));
      this.vfio = new Vfio(machine, this.list);
      reportSoftware(machine, () => softwareOf(this));
      if (!pci) return;
      new PciRoot(services, pci, this.list, {
        allowAts: ats && pci.ats,
        devices: () => machine.describe().devices,
        reset: (requesterId) => machine.pci?.resetByFirmware(requesterId),
      }).enumerate();
    } catch (error) {
      if (!(error instanceof HostError)) throw error;
      throw new InputError(`the host stack cannot boot on ${machine.name}: ${error.message}`, { cause: error });
    }
  }

  get devices(): HostDevice[] {
    return this.list.all;
  }

  get groups(): Group[] {
    return [...this.core.groups];
  }

  get usage(): HostUsage {
    const { core, services } = this;
    return {
      memory: services.memory.pages.allocatedBytes,
      domains: core.units.reduce((sum, { domains }) => sum + domains, 0),
      groups: core.groups.size,
      pasids: core.pasids.inUse,
      vectors: services.interrupts.vectorsInUse,
    };
  }

  device(ref: DeviceRef): HostDevice {
    return this.list.get(ref);
  }

  pciDevice(ref: DeviceRef): PciDevice {
    const device = this.device(ref);
    if (device instanceof PciDevice) return device;
    throw new HostError('ENODEV', `${device.id} is not a PCI device`);
  }

  /** By default the first `dma-engine`, or else the first other device that can do DMA on request. */
  testDevice(ref?: DeviceRef): TestDevice {
    const able = (): HostDevice[] => this.devices.filter(({ type }) => ENDPOINT_DRIVERS[type]?.tester);
    const device =
      ref === undefined ? (able().find(({ type }) => type === 'dma-engine') ?? able().at(0)) : this.device(ref);
    const tester = device && ENDPOINT_DRIVERS[device.type]?.tester;
    if (!device || !tester) {
      const cause = device ? `${device.id} is no test device` : `${this.machine.name} has no test device`;
      throw new HostError('ENODEV', `${cause}; add a dma-engine, an edu or an iommu-testdev`);
    }
    const testDevice = this.testDevices.get(device) ?? new TestDevice(this.services, device, tester);
    this.testDevices.set(device, testDevice);
    return testDevice;
  }

  /** An empty domain, for the devices behind the same IOMMU as this one. */
  createDomain(device: DeviceRef, options: DomainOptions = {}): Domain {
    return new Domain(this.device(device).requireMember().unit, options);
  }

  /** Creates a domain and puts it in place of whatever the device's group has, or has for one PASID. */
  attachNewDomain(device: DeviceRef, { pasid, ...options }: DomainOptions & { readonly pasid?: number } = {}): Domain {
    const { group } = this.device(device);
    const domain = this.createDomain(device, options);
    try {
      if (pasid === undefined) group.replace(domain);
      else group.replacePasid(pasid, domain);
    } catch (error) {
      domain.destroy();
      throw error;
    }
    return domain;
  }

  /** The lowest PASID that is not allocated, and that the device can use. */
  allocatePasid(device: DeviceRef): number {
    const { pasidBits, device: found } = this.device(device).requireMember();
    if (pasidBits === 0) throw new HostError('EOPNOTSUPP', `${found.id} cannot use PASIDs`);
    return this.core.pasids.allocate(2 ** pasidBits - 1);
  }

  /** EBUSY while a domain is attached to it. */
  freePasid(pasid: number): void {
    this.core.pasids.free(pasid);
  }

  allocate(size: Wide, placement?: Placement): Memory {
    return this.services.memory.allocate(Number(wide(size, 'the size')), placement);
  }

  /** One atomic store to RAM by the CPU, which the sanitizer judges as it does a driver's. */
  store(address: Wide, value: Wide, size: 1 | 2 | 4 | 8 | 16 = 8): void {
    const at = Number(wide(address, 'the address'));
    if (![1, 2, 4, 8, 16].includes(size) || at % size !== 0)
      throw new HostError('EINVAL', 'a store is of 1, 2, 4, 8 or 16 bytes, at a multiple of its size');
    const bits = typeof value === 'bigint' ? value : wide(value, 'the value');
    if (bits >> BigInt(8 * size) !== 0n) throw new HostError('EINVAL', `the value does not fit into ${size} bytes`);
    if (!this.services.memory.isRam(at, size)) throw new HostError('EFAULT', `there is no RAM at ${hex(at)}`);
    this.services.cpu.writeBytes(at, littleEndian(bits, size), size);
  }

  openIommufd(options: IommufdOptions = {}): Iommufd {
    return new Iommufd(this.services, (ref) => this.device(ref), options);
  }

  /** Puts a device into a hot-plug slot, and waits until the host stack has taken it on. */
  plug(spec: DeviceSpec): HostDevice {
    const id = this.machine.plug(spec);
    this.wait(`${id} to appear; a card is seen once it has function 0`, () => this.list.find(id) !== undefined);
    return this.device(id);
  }

  /** Takes a device's card out of its slot, and waits until the host stack has let go of it. */
  unplug(ref: DeviceRef, options: { readonly surprise?: boolean } = {}): void {
    const device = this.device(ref);
    this.machine.unplug(device.id, options);
    this.wait(`${device.id} to leave`, () => !device.present);
  }

  /** Lets virtual time pass, and handles interrupts. */
  run(nanoseconds = 0): void {
    this.services.cpu.run(nanoseconds);
  }

  /** The same, until `done` holds. After `timeout` nanoseconds, 1 s unless given, it throws. */
  wait(what: string, done: () => boolean, timeout?: number): void {
    this.services.cpu.wait(what, done, timeout);
  }

  /** Like `wait`, while the caller's other code goes on. */
  until(what: string, done: () => boolean, timeout?: number): Promise<void> {
    return this.services.cpu.until(what, done, timeout);
  }

  /** Completes every deferred flush, and then tells the sanitizer that all unmaps have returned. */
  checkpoint(): void {
    this.services.cpu.service();
    for (const { unflushed } of this.core.units) for (const domain of unflushed) domain.flush();
    this.machine.checkpoint();
  }
}

function softwareOf({ groups, devices }: Host): Software {
  return {
    groups: groups.map(({ id, devices: members, owner, defaultDomainType: domain }) => ({
      id,
      devices: members.map((device) => device.id),
      owner,
      domain,
    })),
    drivers: new Map(devices.flatMap(({ id, driver }) => (driver ? [[id, driver.name]] : []))),
  };
}

function createServices(machine: Machine, { ram, messages }: HardwareDescription): Services {
  const cpu = new Cpu(machine, machine.sanitizer.enabled);
  return {
    cpu,
    memory: new HostMemory(cpu, machine.memory, ram),
    interrupts: new InterruptController(cpu, machine.interrupts, messages),
    faults: new Subject(),
    deviceEvents: new Subject(),
  };
}
