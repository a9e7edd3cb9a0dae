/** The physical bus: RAM and registers by address, for the CPU, for IOMMUs, and as the last hop of a DMA. */
import { hex, join64, PAGE_SIZE, split64 } from './bits.js';
import type { Clock, Timer } from './clock.js';
import { CpuTracker } from './cpu-tracker.js';
import { MAX_HELD, type DmaRequest, type DmaRoute, type DmaStatus, type PendingDma } from './dma.js';
import { InputError } from './errors.js';
import { bytesOf } from './layout.js';
import { copyRegisters, read64, write64, type MmioHandler } from './mmio.js';
import { PageViews } from './page-views.js';
import type { Ram } from './ram.js';
import type { State } from './state.js';

/** Has either `ram` or `mmio`. */
export interface Region {
  readonly name: string;
  readonly base: number;
  readonly size: number;
  readonly ram: Ram | undefined;
  readonly mmio: MmioHandler | undefined;
}

const NOWHERE: Region = { name: '', base: 0, size: 0, ram: undefined, mmio: undefined };

const scratch = new Uint32Array(2);
const scratchBytes = bytesOf(scratch);

export class AddressSpace implements DmaRoute {
  /** What DMA has moved to and from RAM, a client's memory and peers. */
  readonly dmaBytes = { read: 0, written: 0 };
  /** Sorted by base. */
  private readonly list: Region[] = [];
  private recent = NOWHERE;
  private readonly pages = new PageViews(this.dmaBytes);
  /** @internal */
  readonly cpu: CpuTracker = new CpuTracker(this);
  /** Tickets of the DMA requests that wait to be made register accesses. */
  private toRegisters: number[] = [];
  private readonly registerTimer: Timer;

  constructor(
    clock: Clock,
    private readonly pending: PendingDma,
  ) {
    this.registerTimer = clock.timer('bus.dma-to-registers', () => this.deliverToRegisters());
  }

  get regions(): readonly Region[] {
    return this.list;
  }

  mapRam(name: string, base: number, ram: Ram): Region {
    return this.insert({ name, base, size: ram.size, ram, mmio: undefined });
  }

  mapMmio(name: string, base: number, size: number, mmio: MmioHandler): Region {
    return this.insert({ name, base, size, ram: undefined, mmio });
  }

  unmap(region: Region): void {
    const index = this.indexAfter(region.base) - 1;
    if (this.list[index] === region) this.list.splice(index, 1);
    this.forgetRegions();
  }

  /** Costs about as much as one `unmap`. */
  unmapMany(regions: ReadonlySet<Region>): void {
    let kept = 0;
    for (const region of this.list) if (!regions.has(region)) this.list[kept++] = region;
    this.list.length = kept;
    this.forgetRegions();
  }

  /** The region that holds all of a range. */
  find(address: number, length = 1): Region | undefined {
    let region = this.recent;
    if (address < region.base || address >= region.base + region.size) {
      const index = this.indexAfter(address) - 1;
      if (index < 0) return undefined;
      region = this.recent = this.list[index];
    }
    return address + length <= region.base + region.size ? region : undefined;
  }

  /** The CPU reads 1, 2 or 4 bytes. Where nothing answers, it reads zero and its writes are lost. */
  read(address: number, size: number): number {
    const region = this.find(address, size);
    if (region?.mmio) return region.mmio.read(address - region.base, size);
    scratch[0] = 0;
    this.copyRam(false, address, scratchBytes, size);
    return scratch[0];
  }

  write(address: number, size: number, value: number): void {
    const region = this.find(address, size);
    if (region?.mmio) return region.mmio.write(address - region.base, size, value >>> 0);
    scratch[0] = value;
    this.copyRam(true, address, scratchBytes, size);
  }

  read64(address: number): bigint {
    const region = this.find(address, 8);
    if (region?.mmio) return read64(region.mmio, address - region.base);
    return join64(this.read(address, 4), this.read(address + 4, 4));
  }

  write64(address: number, value: bigint): void {
    const region = this.find(address, 8);
    if (region?.mmio) return write64(region.mmio, address - region.base, value);
    const [low, high] = split64(value);
    this.write(address, 4, low);
    this.write(address + 4, 4, high);
  }

  /** The CPU reads any range. Registers in it see aligned accesses of up to 4 bytes. */
  readBytes(address: number, length: number): Uint8Array {
    const data = new Uint8Array(length);
    this.copy(false, address, data);
    return data;
  }

  writeBytes(address: number, data: Uint8Array): void {
    this.copy(true, address, data);
  }

  /** RAM's own bytes, if the range lies within one chunk of it. */
  view(address: number, length: number): Uint8Array | undefined {
    const region = this.find(address, length);
    return region?.ram?.view(address - region.base, length);
  }

  /** An IOMMU reads a table or a queue. False is an external abort: these reach RAM only, at 4-aligned addresses. */
  readWords(address: number, words: Uint32Array): boolean {
    const region = this.find(address, 4 * words.length);
    if (!region?.ram || address & 3) return false;
    region.ram.copyWords(false, address - region.base, words);
    return true;
  }

  /** A quick look at a table entry that has been read before. Only `readWords` can tell that it has changed. */
  stillHolds(address: number, words: Uint32Array): boolean {
    const region = this.find(address, 4 * words.length);
    return region?.ram !== undefined && region.ram.holds(address - region.base, words);
  }

  writeWords(address: number, words: Uint32Array): boolean {
    const region = this.find(address, words.byteLength);
    if (!region?.ram || region.ram.readOnly || address & 3) return false;
    region.ram.copyWords(true, address - region.base, words);
    for (let i = 0; i < words.length; i++) this.cpu.hardwareWrote(address + 4 * i, words[i]);
    return true;
  }

  /** An IOMMU updates a descriptor. `changed` means that software wrote it in the meantime. */
  compareAndSwap(address: number, expected: bigint, replacement: bigint): 'done' | 'changed' | 'abort' {
    const region = this.find(address, 8);
    if (!region?.ram || region.ram.readOnly || address & 7) return 'abort';
    if (!region.ram.compareAndSwap(address - region.base, expected, replacement)) return 'changed';
    const [values, masks] = [split64(replacement), split64(expected ^ replacement)];
    for (const half of [0, 1]) this.cpu.hardwareWrote(address + 4 * half, values[half], masks[half]);
    return 'done';
  }

  /** An IOMMU sends an MSI, to a doorbell or to RAM. False is an external abort. */
  message(address: number, data: number, deviceId: number): boolean {
    const region = this.find(address, 4);
    if (!region?.mmio?.message) return this.writeWords(address, Uint32Array.of(data));
    region.mmio.message(address - region.base, data >>> 0, deviceId);
    return true;
  }

  dma(request: DmaRequest): DmaStatus {
    const whole = request.length === PAGE_SIZE ? this.pages.view(request.page) : undefined;
    if (whole === undefined) return this.dmaToRegion(request);
    this.pages.copy(request, whole);
    return 'done';
  }

  private dmaToRegion(request: DmaRequest): DmaStatus {
    const address = request.page * PAGE_SIZE + request.offset;
    const region = this.find(address, request.length);
    if (!region) return request.fail('no-target');
    const { ram, mmio } = region;
    const offset = address - region.base;
    if (ram) {
      if (request.write && ram.readOnly) return request.fail('no-target');
      ram.copy(request.write, offset, request.data, request.start, request.length);
      if (request.length === PAGE_SIZE) this.pages.remember(request.page, ram, offset);
      if (request.write) this.dmaBytes.written += request.length;
      else this.dmaBytes.read += request.length;
      return 'done';
    }
    if (mmio?.dma) {
      const { write, length } = request;
      const status = mmio.dma(request, offset);
      if (status !== 'faulted') this.dmaBytes[write ? 'written' : 'read'] += length;
      return status;
    }
    if (mmio?.message && request.write && request.length === 4) {
      scratchBytes.set(request.bytes);
      mmio.message(offset, scratch[0], request.msiDeviceId);
      return 'done';
    }
    // A device may aim at its own registers or its IOMMU's. From a timer, no model is entered while it is running.
    this.toRegisters.push(this.pending.hold(request));
    if (!this.registerTimer.armed) this.registerTimer.arm();
    return 'pending';
  }

  /** Not the regions: their owners map them, and store what they hold. */
  persist(state: State): void {
    this.toRegisters = state.integers('toRegisters', this.toRegisters, MAX_HELD);
    state.child('timer', this.registerTimer);
    state.counts('dmaBytes', this.dmaBytes);
  }

  private forgetRegions(): void {
    this.recent = NOWHERE;
    this.pages.clear();
  }

  private deliverToRegisters(): void {
    const tickets = this.toRegisters;
    this.toRegisters = [];
    for (const ticket of tickets) {
      const request = this.pending.get(ticket);
      if (!request) continue;
      this.copy(request.write, request.page * PAGE_SIZE + request.offset, request.bytes);
      this.pending.complete(ticket);
    }
  }

  private copy(write: boolean, address: number, data: Uint8Array): void {
    for (let done = 0; done < data.length;) {
      const at = address + done;
      const region = this.find(at);
      const end = region ? region.base + region.size : (this.list[this.indexAfter(at)]?.base ?? Infinity);
      const count = Math.min(data.length - done, end - at);
      if (region?.mmio) {
        copyRegisters(region.mmio, at - region.base, write, data.subarray(done, done + count));
      } else if (region?.ram && !(write && region.ram.readOnly)) {
        region.ram.copy(write, at - region.base, data, done, count);
      }
      done += count;
    }
  }

  private copyRam(write: boolean, address: number, data: Uint8Array, length: number): void {
    const region = this.find(address, length);
    if (region?.ram && !(write && region.ram.readOnly)) region.ram.copy(write, address - region.base, data, 0, length);
  }

  /** The index of the first region that starts above an address. */
  indexAfter(address: number): number {
    let low = 0;
    for (let high = this.list.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.list[middle].base <= address) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  private insert(region: Region): Region {
    const index = this.indexAfter(region.base);
    const clash = this.list
      .slice(Math.max(0, index - 1), index + 1)
      .find(({ base, size }) => base < region.base + region.size && region.base < base + size);
    if (clash) throw new InputError(`${spanOf(region)} overlaps ${spanOf(clash)}`);
    this.list.splice(index, 0, region);
    return region;
  }
}

function spanOf({ name, base, size }: Region): string {
  return `${name} (${hex(base)} to ${hex(base + size - 1)})`;
}
