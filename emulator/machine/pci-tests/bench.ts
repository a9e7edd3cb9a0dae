/** A fabric in front of IOMMUs that only record, and a driver that spells out the specification's offsets. */
import * as z from 'zod';
import type {
  DeviceLink,
  PageRequest,
  TranslationAgent,
  TranslationCompletion,
  TranslationRequest,
} from '../../../devices/core/ats.js';
import { alignUp, KiB, MiB, offsetOf, pageOf } from '../../../devices/core/bits.js';
import { createBoard, type Board } from '../../../devices/core/board.js';
import type { Context } from '../../../devices/core/component.js';
import type { DmaChannel } from '../../../devices/core/dma-channel.js';
import type { DmaRequest, DmaStatus } from '../../../devices/core/dma.js';
import type { MmioHandler } from '../../../devices/core/mmio.js';
import { Ram } from '../../../devices/core/ram.js';
import type { DeviceType } from '../../../devices/endpoints/device-type.js';
import { parseBdf } from '../../../devices/pci/bdf.js';
import type { FunctionModel, PciFunctionHandle, ResetKind } from '../../../devices/pci/endpoint.js';
import { pciPlacement, pciSection } from '../pci-schema.js';
import { PciAssembly } from '../pci.js';
import { DEVICE_TYPES } from '../registry.js';

export const ECAM = 0x1000_0000;
export const WINDOW = 0x2000_0000;
export const WINDOW64 = 0x1000_0000_0000;
export const RAM = 0x4000_0000;
export const DOORBELL = 0x0800_0000;
export const CAP = { pm: 0x01, msi: 0x05, express: 0x10, msix: 0x11 };
export const EXT = { aer: 0x01, acs: 0x0d, ari: 0x0e, ats: 0x0f, sriov: 0x10, pri: 0x13, pasid: 0x1b };
export const MSIX_TABLE = 0x2000;
export const MSIX_PBA = 0x3000;

/** Translates nothing. While `stalls` is set, it holds each request. */
export class RecordingIommu implements TranslationAgent {
  readonly seen: { streamId: number; msiDeviceId: number; address: number; pasid: number }[] = [];
  readonly messages: (TranslationRequest | PageRequest)[] = [];
  readonly tickets: number[] = [];
  stalls = false;
  link: DeviceLink | undefined;

  constructor(private readonly board: Board) {}

  dma(request: DmaRequest): DmaStatus {
    const { streamId, msiDeviceId, pasid } = request;
    this.seen.push({ streamId, msiDeviceId, pasid, address: Number(request.address) });
    if (!this.stalls) return this.board.memory.dma(request);
    this.tickets.push(this.board.pending.hold(request));
    return 'pending';
  }

  resume(): void {
    this.stalls = false;
    for (const ticket of this.tickets.splice(0)) this.board.pending.retry(ticket);
    this.board.clock.runDue();
  }

  requestTranslation(request: TranslationRequest): TranslationCompletion {
    this.messages.push(request);
    return 'completer-abort';
  }

  requestPage(request: PageRequest): void {
    this.messages.push(request);
  }

  connect(link: DeviceLink): void {
    this.link = link;
  }
}

/** A model with one word of storage in each BAR, which does whatever a test says. */
export class Probe implements FunctionModel, MmioHandler {
  readonly bars = { 0: this, 2: this };
  readonly resets: ResetKind[] = [];
  readonly events: unknown[] = [];
  readonly channel: DmaChannel;
  word = 0;

  constructor(readonly pci: PciFunctionHandle) {
    this.channel = pci.dmaChannel((status) => this.events.push(status));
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

/** One function's configuration space. */
export class Config {
  constructor(
    private readonly board: Board,
    readonly rid: number,
    private readonly start = 0,
  ) {}

  read(offset: number, size = 4): number {
    return this.board.memory.read(ECAM + this.rid * 4096 + this.start + offset, size);
  }

  write(offset: number, value: number, size = 4): void {
    this.board.memory.write(ECAM + this.rid * 4096 + this.start + offset, size, value);
    this.board.clock.runDue();
  }

  /** Changes some bits of a 16-bit register. */
  update(offset: number, set: number, clear = 0): void {
    this.write(offset, (this.read(offset, 2) & ~clear) | set, 2);
  }

  /** Capabilities by ID, with their offsets. Extended ones have 0x100 added to the ID. */
  capabilities(): Map<number, number> {
    const found = new Map<number, number>();
    for (let at = this.read(0x34, 1); at !== 0 && at !== 0xff; at = this.read(at + 1, 1))
      found.set(this.read(at, 1), at);
    for (let at = 0x100; at !== 0 && ![0, 0xffffffff].includes(this.read(at)); at = this.read(at) >>> 20) {
      found.set(0x100 + this.read(at, 2), at);
    }
    return found;
  }

  cap(id: number): Config {
    const start = this.capabilities().get(id);
    if (start === undefined) throw new Error(`no capability ${id}`);
    return new Config(this.board, this.rid, start);
  }

  ext(id: number): Config {
    return this.cap(0x100 + id);
  }
}

export class Bench {
  readonly board = createBoard();
  readonly memory = this.board.memory;
  readonly iommus = [new RecordingIommu(this.board), new RecordingIommu(this.board)];
  readonly iommu = this.iommus[0];
  readonly pci: PciAssembly;
  readonly messages: { data: number; deviceId: number }[] = [];
  private readonly probes = new Map<string, Probe>();
  private nextAddress = WINDOW;

  /** @param devices As `--device` takes them, but with the id second: `probe a bus=rp`. */
  constructor(devices: string[], section: object = {}) {
    const { memory, interrupts } = this.board;
    memory.mapRam('RAM', RAM, new Ram(MiB));
    memory.mapMmio('msi', DOORBELL, 4 * KiB, interrupts.doorbell('msi', DOORBELL));
    interrupts.listen({ message: (_, data, deviceId) => this.messages.push({ data, deviceId }) });
    const windows = { window: { base: WINDOW, size: 256 * MiB }, window64: { base: WINDOW64, size: 2 ** 44 } };
    this.pci = new PciAssembly(this.board, pciSection.parse({ ecam: ECAM, ...windows, ...section }), {
      iommu: (id) => this.iommus[Number(id.at(-1))],
      iommuIds: ['iommu0', 'iommu1'],
      msiControllers: [{ id: 'msi0' }, { id: 'msi1' }],
      interrupt: (name) => interrupts.wire('pci', name, interrupts.lines.length, 'level'),
    });
    for (const device of devices) this.add('add', device);
    this.pci.finish();
  }

  add(when: 'add' | 'plug', device: string): void {
    const [name, id, ...pairs] = device.split(' ');
    const values = Object.fromEntries(pairs.map((pair) => pair.split('='))) as Record<string, string>;
    const type = DEVICE_TYPES.find((each) => each.name === name) ?? this.probeType();
    const own = Object.entries(values).filter(([key]) => !(key in pciPlacement.shape));
    const context: Context = { ...this.board, id, untranslated: this.memory };
    this.pci[when](context, type, pciPlacement.parse(values), type.properties.parse(Object.fromEntries(own)));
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

  private probeType(): DeviceType {
    const create = (pci: PciFunctionHandle): Probe => this.probes.set(pci.id, new Probe(pci)).get(pci.id) as Probe;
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
}
