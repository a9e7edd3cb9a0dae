/** A PCI function as a device of the host stack. */
import type { JsonObject } from '../../../devices/core/component.js';
import { HEADER } from '../../../devices/pci/registers/index.js';
import { HostDevice, type IommuLink } from '../device.js';
import type { DeviceInterrupts, InterruptKind } from '../endpoints/endpoint.js';
import { HostError } from '../errno.js';
import type { Bar } from './bars.js';
import { functionsUnder, type PciFunction } from './function.js';
import {
  countInterrupts,
  enableIntx,
  enableMsi,
  enableMsix,
  type InterruptSource,
  type RoutedMessage,
} from './interrupts.js';
import { isolationKeysOf, requesterIdsOf } from './isolation.js';
import { forgetLinkChange, resetMethodsOf, saveConfiguration, triggerReset, type ResetMethod } from './reset.js';
import type { PciRoot } from './root.js';
import { translationServices } from './translation.js';

export class PciDevice extends HostDevice {
  readonly isPci = true;
  /** Those that are enabled. */
  virtualFunctions: readonly PciDevice[] = [];
  private source: InterruptSource | undefined;

  /** @internal */
  constructor(
    private readonly root: PciRoot,
    /** @internal Its configuration space, capabilities and place in the tree. */
    readonly pci: PciFunction,
    id: string,
    type: string,
    firmware: JsonObject,
    readonly physicalFunction: PciDevice | undefined,
  ) {
    super(root.services, id, type, firmware);
  }

  /** `00:01.0` */
  get address(): string {
    return this.pci.address;
  }

  /** @internal */
  get regions(): readonly (Bar | undefined)[] {
    return this.pci.bars;
  }

  /** The best first. */
  get resetMethods(): ResetMethod[] {
    return resetMethodsOf(this.pci);
  }

  enable(): void {
    this.checkPresent();
    this.pci.header.update(HEADER.Command, { MemorySpace: true, BusMaster: true });
  }

  /** Has this many virtual functions from now on. To go from one number to another, go through 0. */
  setNumVfs(count: number): readonly PciDevice[] {
    this.checkPresent();
    const { totalVfs } = this.pci;
    if (!Number.isInteger(count) || count < 0 || count > totalVfs) {
      throw new HostError('ERANGE', `${this.id} can have 0 to ${totalVfs} virtual functions, not ${count}`);
    }
    if (count === this.virtualFunctions.length) return this.virtualFunctions;
    if (count === 0) this.root.removeVirtualFunctions(this);
    else if (this.virtualFunctions.length === 0) this.root.addVirtualFunctions(this, count);
    else throw new HostError('EBUSY', `${this.id} has ${this.virtualFunctions.length} virtual functions already`);
    return this.virtualFunctions;
  }

  /** Every device that a reset would hit, this one included, each before those that depend on it. */
  resetScope(method: ResetMethod): PciDevice[] {
    const functions =
      method === 'bus' ? functionsUnder(this.pci.bus) : [this.pci, ...functionsUnder(this.pci.secondary)];
    return functions
      .flatMap((each) => this.root.deviceOf(each) ?? [])
      .flatMap((device) => [device, ...device.virtualFunctions]);
  }

  /**
   * Resets it, by default in the best way, and restores the configuration of every device that this hit. EBUSY if one
   * of those has another owner.
   */
  reset(method: ResetMethod | undefined = this.resetMethods.at(0)): void {
    this.checkPresent();
    if (!method || !this.resetMethods.includes(method)) {
      throw new HostError('ENOTTY', `${this.id} cannot be reset${method ? ` by ${method}` : ''}`);
    }
    const scope = this.resetScope(method);
    const user = this.member?.group.userOwner;
    const foreign = scope.find((other) => {
      const otherUser = other.member?.group.userOwner;
      return other !== this && (otherUser ? otherUser !== user : other.driver && !other.driver.managesDma);
    });
    if (foreign)
      throw new HostError('EBUSY', `resetting ${this.id} would also hit ${foreign.id}, which has another owner`);

    for (const { member } of scope) member?.refusePageRequests(() => true);
    const restorers = scope.map(({ pci }) => saveConfiguration(pci));
    if (method === 'firmware') this.root.platform.reset(this.pci.requesterId);
    else triggerReset(this.pci, method);
    scope.forEach((device, index) => {
      restorers[index]();
      forgetLinkChange(device.pci.bus.bridge);
      device.refreshMessages();
    });
  }

  interruptCount(kind: InterruptKind): number {
    return kind === 'wired' || this.root.firmware.msiTarget(this.pci.requesterId) ? countInterrupts(this.pci, kind) : 0;
  }

  /** @internal */
  iommuLink(): IommuLink | undefined {
    const { pci, root } = this;
    const streams = requesterIdsOf(pci).flatMap((id) => root.firmware.streamOf(id, root.scopesOf(pci)) ?? []);
    // The last alias is the one that arrives.
    const iommu = streams.at(-1)?.iommu;
    if (iommu === undefined) return undefined;
    const master = {
      id: this.id,
      streamIds: [...new Set(streams.filter((stream) => stream.iommu === iommu).map(({ streamId }) => streamId))],
      firmware: this.firmware,
      pci: { requesterId: pci.requesterId, physicalFunction: pci.physical?.requesterId },
      ...translationServices(pci, root.platform),
    };
    return { iommu, master, isolationKeys: isolationKeysOf(pci) };
  }

  /** @internal */
  refreshMessages(): void {
    this.source?.refresh();
  }

  /** @internal */
  protected enableInterrupts(
    kind: InterruptKind,
    count: number,
    handler: (vector: number) => void,
  ): Pick<DeviceInterrupts, 'setMasked' | 'free'> {
    const source = this.createSource(kind, count, handler);
    try {
      source.refresh();
    } catch (error) {
      source.free();
      throw error;
    }
    this.source = source;
    const free = (): void => {
      this.source = undefined;
      source.free();
    };
    return { setMasked: source.setMasked, free };
  }

  private createSource(kind: InterruptKind, count: number, handler: (vector: number) => void): InterruptSource {
    const { cpu, interrupts } = this.services;
    const { msi, msix } = this.pci.capabilities;
    if (kind === 'msi' && msi)
      return enableMsi(
        msi,
        (each) => this.route(each),
        (job) => cpu.defer(job),
        () => handler(0),
      );
    if (kind !== 'msix' || !msix) return enableIntx(this.pci, interrupts, () => handler(0));
    const messages: RoutedMessage[] = [];
    try {
      for (let vector = 0; vector < count; vector++) messages.push(this.route(() => handler(vector)));
    } catch (error) {
      for (const message of messages) message.free();
      throw error;
    }
    return enableMsix(this.pci, msix, messages);
  }

  private route(handler: () => void): RoutedMessage {
    const { member } = this;
    const targets = requesterIdsOf(this.pci).flatMap((id) => this.root.firmware.msiTarget(id) ?? []);
    const { doorbell } = targets[targets.length - 1];
    const vector = this.services.interrupts.allocate(
      doorbell,
      handler,
      targets.map(({ deviceId }) => deviceId),
    );
    try {
      const remapped = member?.handle.remapMsi?.(vector);
      return {
        compose: () => remapped ?? { address: member?.doorbellAddress(vector) ?? vector.address, data: vector.data },
        free() {
          remapped?.release();
          vector.free();
        },
      };
    } catch (error) {
      vector.free();
      throw error;
    }
  }
}
