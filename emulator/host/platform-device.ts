/** A device that firmware describes: fixed registers and wired interrupts. */
import type { InterruptLine } from '../../devices/core/interrupts.js';
import type { ComponentFacts } from '../machine/facts.js';
import { HostDevice, type IommuLink, type Region } from './device.js';
import type { DeviceInterrupts, InterruptKind } from './endpoints/endpoint.js';
import type { FixedComponent } from './hardware.js';
import type { Services } from './services.js';

export class PlatformDevice extends HostDevice {
  readonly isPci = false;
  readonly physicalFunction = undefined;
  readonly regions: readonly Region[];
  readonly lines: readonly InterruptLine[];
  readonly compatible: readonly string[];
  private readonly facts: ComponentFacts;

  constructor(services: Services, { id, type, base, size, compatible, facts }: FixedComponent) {
    super(services, id, type, facts);
    this.facts = facts;
    this.compatible = compatible;
    this.regions = [{ base, size }];
    this.lines = services.interrupts.linesOf(id);
  }

  enable(): void {
    this.checkPresent();
  }

  interruptCount(kind: InterruptKind): number {
    return kind === 'wired' ? this.lines.length : 0;
  }

  iommuLink(): IommuLink | undefined {
    const { id, iommu, streamId = 0 } = this.facts;
    if (iommu === undefined) return undefined;
    const { pasidBits } = this.facts.properties as { pasidBits?: number };
    return { iommu, master: { id, streamIds: [streamId], firmware: this.facts, pasidBits }, isolationKeys: [] };
  }

  refreshMessages(): void {
    // It sends none.
  }

  protected enableInterrupts(
    _kind: InterruptKind,
    count: number,
    handler: (vector: number) => void,
  ): Pick<DeviceInterrupts, 'setMasked' | 'free'> {
    const handlers = this.lines
      .slice(0, count)
      .map((line, vector) => this.services.interrupts.onLine(line, () => handler(vector)));
    return {
      setMasked: (vector, masked) => handlers[vector].setMasked(masked),
      free: () => handlers.forEach((each) => each.free()),
    };
  }
}
