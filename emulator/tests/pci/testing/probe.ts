/** `probe`, a device type with every capability, whose behaviour is whatever a test does with it. */
import * as z from 'zod';
import { KiB, offsetOf, pageOf } from '../../../../devices/core/bits.js';
import type { DmaChannel } from '../../../../devices/core/dma-channel.js';
import type { MmioHandler } from '../../../../devices/core/mmio.js';
import type { DeviceType } from '../../../../devices/endpoints/device-type.js';
import type { FunctionModel, PciFunctionHandle, ResetKind } from '../../../../devices/pci/endpoint.js';

export const MSIX_TABLE = 0x2000;
export const MSIX_PBA = 0x3000;

/** Every offset of its BARs is one word of storage. */
export class Probe implements FunctionModel, MmioHandler {
  readonly bars = { 0: this, 2: this };
  readonly resets: ResetKind[] = [];
  readonly events: unknown[] = [];
  readonly channel: DmaChannel;
  readonly snapshot: FunctionModel['snapshot'];
  private readonly storage = new Uint32Array(1);

  constructor(readonly pci: PciFunctionHandle) {
    this.channel = pci.dmaChannel((status) => this.events.push(status));
    this.snapshot = { word: this.storage, dma: this.channel };
  }

  get word(): number {
    return this.storage[0];
  }

  set word(value: number) {
    this.storage[0] = value;
  }

  read(): number {
    return this.word;
  }

  write(_offset: number, _size: number, value: number): void {
    this.word = value;
  }

  reset(kind: ResetKind): void {
    this.word = 0;
    this.resets.push(kind);
  }

  pageResponse(response: unknown): void {
    this.events.push(response);
  }

  flushTranslations(): void {
    this.events.push('flush');
  }

  /** Writes a word by DMA, and returns `done`, `pending` or the fault. */
  send(address: number, value = 0xc0ffee): string | undefined {
    const status = this.channel.write(pageOf(address), offsetOf(address), new Uint8Array(Uint32Array.of(value).buffer));
    this.pci.clock.runDue();
    return this.channel.busy ? status : (this.channel.fault ?? 'done');
  }
}

/** @param probes Gets each probe by its id as it is made, VFs too. */
export function probeType(probes: Map<string, Probe>): DeviceType {
  const create = (pci: PciFunctionHandle): Probe => probes.set(pci.id, new Probe(pci)).get(pci.id) as Probe;
  const msix = { vectors: 4, bar: 0, tableOffset: MSIX_TABLE, pbaOffset: MSIX_PBA };
  const type: DeviceType<{ vfs: number }> = {
    name: 'probe',
    summary: '',
    properties: z.strictObject({ vfs: z.coerce.number().default(0) }),
    pci: (_, { vfs }) => ({
      ...{ vendorId: 0xabcd, deviceId: 1, classCode: 0xff0000, intx: true, msix, create },
      bars: { 0: { size: 16 * KiB }, 2: { size: 2 ** 33, is64: true, prefetchable: true } },
      msi: { vectors: 4, maskable: true },
      ats: true,
      pri: { capacity: 4 },
      pasid: { width: 8, privileged: true },
      sriov:
        vfs > 0 ? { totalVfs: vfs, vf: { deviceId: 2, bars: { 0: { size: 16 * KiB } }, msix, create } } : undefined,
    }),
  };
  return type;
}
