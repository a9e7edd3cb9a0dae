import { HostError } from '../errno.js';
import type { PlatformDevice } from '../platform-device.js';
import { readRegisters, writeRegisters } from './access.js';
import type { DeviceForm, VfioIrq } from './device.js';
import type { HeldReset, PlatformResets } from './platform-resets.js';
import { type InterruptHandler, Vectors } from './vectors.js';

/** An open platform device: a region for each block of registers, and an interrupt index for each line. */
export class PlatformForm implements DeviceForm {
  readonly regionSizes: readonly number[];
  readonly irqs: readonly VfioIrq[];
  private readonly resetter: HeldReset;
  private vectors: Vectors | undefined;

  constructor(
    private readonly device: PlatformDevice,
    resets: PlatformResets,
  ) {
    this.regionSizes = device.regions.map(({ size }) => size);
    this.irqs = device.lines.map(({ trigger }) => ({ count: 1, level: trigger === 'level' }));
    this.resetter = resets.hold(device);
    try {
      this.reset();
    } catch (error) {
      this.resetter.release();
      throw error;
    }
  }

  decodes(): boolean {
    return true;
  }

  read(region: number, offset: number, data: Buffer): void {
    readRegisters(this.device.bus, this.device.regions[region].base + offset, data);
  }

  write(region: number, offset: number, data: Buffer): void {
    writeRegisters(this.device.bus, this.device.regions[region].base + offset, data);
  }

  setHandlers(index: number, _start: number, [handler]: readonly (InterruptHandler | undefined)[]): void {
    this.vectors ??= new Vectors(
      (fire) => this.device.requestInterrupts({ kind: 'wired', count: this.irqs.length }, fire),
      (line) => this.irqs[line].level,
    );
    this.vectors.setHandler(index, handler);
  }

  disableInterrupts(index: number): void {
    this.vectors?.setHandler(index, undefined);
    this.vectors?.setMasked(index, false);
  }

  setMasked(index: number, masked: boolean): void {
    if (!this.vectors) throw new HostError('EINVAL', `the interrupts of ${this.device.id} are off`);
    this.vectors.setMasked(index, masked);
  }

  request(): void {
    // As in Linux, a platform device has no request interrupt.
  }

  reset(): void {
    this.resetter.run();
  }

  restart(): void {
    this.vectors?.free();
    this.vectors = undefined;
    this.reset();
  }

  release(): void {
    try {
      this.restart();
    } finally {
      this.resetter.release();
    }
  }
}
