/** One IOMMU with its driver, and the way from its reports to the devices that they are about. */
import { MiB } from '../../../devices/core/bits.js';
import type { JsonObject } from '../../../devices/core/component.js';
import type { Region } from '../device.js';
import type { DriverFactory, FaultReport, IommuDriver, ReservedRegion } from '../drivers/driver.js';
import { HostError } from '../errno.js';
import type { FixedComponent, HardwareDescription } from '../hardware.js';
import type { Services } from '../services.js';
import type { Member } from './member.js';

export interface UnitOptions {
  readonly driver: JsonObject;
  readonly msiWindow: number | 'high';
  /** The PCI windows: a switch would take DMA to such an IOVA for its own devices. */
  readonly busWindows: readonly Region[];
}

export class IommuUnit {
  readonly id: string;
  readonly type: string;
  readonly driver: IommuDriver;
  /** Where domains map the MSI doorbell, if this IOMMU translates MSIs. */
  readonly msiWindow: ReservedRegion | undefined;
  /** What the core keeps clear of when it chooses an IOVA. */
  readonly avoided: Region[];
  /** Domains whose unmaps wait for a flush. */
  readonly unflushed = new Set<{ flush(): void }>();
  domains = 0;
  private readonly byStream = new Map<number, Member[]>();

  constructor(
    readonly services: Services,
    factory: DriverFactory,
    iommu: FixedComponent,
    { doorbells, blocks }: HardwareDescription,
    options: UnitOptions,
  ) {
    const { cpu, memory, interrupts } = services;
    const doorbell = [...doorbells.values()].at(0);
    this.id = iommu.id;
    this.type = iommu.type;
    this.driver = factory({
      id: this.id,
      base: iommu.base,
      bus: cpu,
      pages: memory.pages,
      interrupts: {
        onLine: (name, handler) => {
          const line = interrupts.linesOf(this.id).find((each) => each.name === name);
          interrupts.onLine(line, handler);
        },
        allocateMessage: (handler) => (doorbell === undefined ? undefined : interrupts.allocate(doorbell, handler)),
      },
      firmware: iommu.facts,
      blocks,
      options: options.driver,
      reportFault: (report) => this.report(report),
      requestPage: (request, respond) => {
        const member = this.memberOf(request.streamId);
        if (member) member.requestPage(request, respond);
        else if (request.last) respond('invalid');
      },
    });
    const translatesMsi = this.has('translated-msi') && doorbell !== undefined;
    if (translatesMsi) {
      const base = options.msiWindow === 'high' ? this.highWindow() : options.msiWindow;
      this.msiWindow = { kind: 'software-msi', base, size: MiB };
    }
    this.avoided = [...options.busWindows];
  }

  has(feature: string): boolean {
    return this.driver.features.has(feature);
  }

  require(feature: string, what: string): void {
    if (!this.has(feature)) throw new HostError('EOPNOTSUPP', `${this.id} (${this.type}) cannot ${what}`);
  }

  report(report: FaultReport, member = this.memberOf(report.streamId)): void {
    this.services.faults.next({ ...report, iommu: this.id, device: member?.device.id });
  }

  add(member: Member): void {
    for (const id of member.master.streamIds) this.byStream.set(id, [...(this.byStream.get(id) ?? []), member]);
    for (const region of member.reservedRegions) {
      if (!this.avoided.some(({ base, size }) => base === region.base && size === region.size))
        this.avoided.push(region);
    }
  }

  /** Returns the stream IDs that no device has any more. */
  remove(member: Member): number[] {
    return member.master.streamIds.filter((id) => {
      const others = (this.byStream.get(id) ?? []).filter((other) => other !== member);
      if (others.length > 0) this.byStream.set(id, others);
      else this.byStream.delete(id);
      return others.length === 0;
    });
  }

  /** x86's 0xfee00000, scaled to a default domain's width. */
  private highWindow(): number {
    const probe = this.driver.createDomain({ memory: this.services.memory });
    const pages = Math.min(probe.table.aperture.last + 1, 2 ** 36);
    probe.destroy();
    probe.table.destroy();
    return pages * 0xfee;
  }

  private memberOf(streamId: number | undefined): Member | undefined {
    const members = streamId === undefined ? this.byStream.values().next().value : this.byStream.get(streamId);
    return members?.find(({ master }) => master.streamIds[0] === streamId) ?? members?.[0];
  }
}
