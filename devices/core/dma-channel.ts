/** An endpoint's way to memory: one transfer at a time, cut at page boundaries. */
import { addressOf, PAGE_COUNT, PAGE_SIZE } from './bits.js';
import {
  DMA_FAULTS,
  DmaRequest,
  MAX_PASID,
  NO_PASID,
  type DmaFault,
  type DmaRoute,
  type DmaStatus,
  type HeldTransfer,
  type HoldOutcome,
  type PendingDma,
} from './dma.js';
import type { State } from './state.js';
import { deviceAccess, type DeviceAccess, type Trace } from './trace.js';

const MAX_STORED_BYTES = 2 ** 24;

export interface DmaOwner {
  readonly id: string;
  readonly pending: PendingDma;
  readonly trace: Trace;
}

export class DmaChannel implements HeldTransfer {
  /** The attributes of the transfers that follow. */
  pasid = NO_PASID;
  privileged = false;
  execute = false;
  translated = false;
  /** How many bytes of the last transfer have moved. A fault stops it at the first page that is refused. */
  moved = 0;
  readonly request: DmaRequest;
  private page = 0;
  private offset = 0;
  private start = 0;
  private length = 0;
  private writing = false;

  /** @param onSettled Called when a transfer that returned `pending` has ended, and for no other. */
  constructor(
    private readonly owner: DmaOwner,
    public route: DmaRoute,
    private readonly onSettled: (status: 'done' | 'faulted') => void,
  ) {
    this.request = new DmaRequest(owner.id, this);
  }

  get busy(): boolean {
    return this.request.ticket !== 0;
  }

  get fault(): DmaFault | undefined {
    return this.request.fault;
  }

  /**
   * Reads memory into `data`, which must stay untouched while the transfer is pending. The address is `offset` bytes
   * past the start of `page`; the offset may exceed a page. A transfer that is still pending is cancelled.
   */
  read(page: number, offset: number, data: Uint8Array, start = 0, length = data.length - start): DmaStatus {
    return this.begin(false, page, offset, data, start, length);
  }

  write(page: number, offset: number, data: Uint8Array, start = 0, length = data.length - start): DmaStatus {
    return this.begin(true, page, offset, data, start, length);
  }

  /** Forgets a pending transfer, as a reset does. */
  cancel(): void {
    if (this.busy) this.owner.pending.cancel(this.request);
  }

  resume(outcome: HoldOutcome): void {
    if (outcome === 'complete') this.moved += this.request.length;
    const status = outcome === 'complete' || outcome === 'retry' ? this.go() : this.report(this.request.fail(outcome));
    if (status !== 'pending') this.onSettled(status);
  }

  /**
   * @param data The owner's buffer that a pending transfer works on, already restored. Without it, the channel stores
   * the bytes of a pending write itself.
   */
  persist(state: State, data?: Uint8Array): void {
    const { request } = this;
    this.pasid = state.integer('pasid', this.pasid, MAX_PASID, NO_PASID);
    for (const name of ['privileged', 'execute', 'translated'] as const) this[name] = state.boolean(name, this[name]);
    this.moved = state.integer('moved', this.moved);
    request.fault = state.optional('fault', request.fault, (name, fault) => state.choice(name, fault, DMA_FAULTS));
    if (state.restoring) this.cancel();
    if (!state.boolean('busy', this.busy)) return;

    state.claim(request);
    state.child('request', request);
    this.writing = request.write;
    state.check(data ? state.restoring || data === request.data : this.writing, 'the buffer of a DMA is not stored');
    request.data = data ?? state.bytes('data', request.data, MAX_STORED_BYTES);
    this.page = state.integer('page', this.page, PAGE_COUNT - 1);
    this.offset = state.integer('offset', this.offset, 2 ** 48);
    this.start = state.integer('start', this.start, request.data.length);
    this.length = state.integer('length', this.length, request.data.length - this.start, this.moved + request.length);
    request.start = this.start + this.moved;
    if (!state.restoring) return;
    state.check(!this.owner.pending.get(request.ticket), 'two transfers have one ticket');
    this.owner.pending.adopt(request);
  }

  private begin(
    write: boolean,
    page: number,
    offset: number,
    data: Uint8Array,
    start: number,
    length: number,
  ): DmaStatus {
    this.cancel();
    this.writing = write;
    this.page = page;
    this.offset = offset;
    this.start = start;
    this.length = length;
    this.moved = 0;
    this.request.data = data;
    this.request.fault = undefined;
    return this.go();
  }

  private go(): DmaStatus {
    return this.owner.trace.active ? this.runTraced() : this.run();
  }

  private runTraced(): DmaStatus {
    const served = { device: this.owner.id, access: () => this.accessAt(this.moved, this.request) };
    return this.report(this.owner.trace.serve(served, () => this.run()));
  }

  private accessAt(moved: number, attributes: DmaRequest | this): DeviceAccess {
    const address = BigInt.asUintN(64, addressOf(this.page) + BigInt(this.offset + moved));
    return deviceAccess(address, this.writing, attributes, this.translated ? 'translated' : undefined);
  }

  private run(): DmaStatus {
    const { request } = this;
    const position = this.offset + this.moved;
    let page = position < PAGE_SIZE ? this.page : this.page + Math.floor(position / PAGE_SIZE);
    for (let offset = position & (PAGE_SIZE - 1); this.moved < this.length; page++, offset = 0) {
      const length = Math.min(this.length - this.moved, PAGE_SIZE - offset);
      this.prepare(page, offset, length);
      const status = this.route.dma(request);
      if (status !== 'done') return status;
      this.moved += length;
    }
    return 'done';
  }

  private prepare(page: number, offset: number, length: number): void {
    const { request } = this;
    request.page = page < PAGE_COUNT ? page : page - PAGE_COUNT;
    request.offset = offset;
    request.length = length;
    request.start = this.start + this.moved;
    request.write = this.writing;
    request.pasid = this.pasid;
    request.privileged = this.privileged;
    request.execute = this.execute;
    request.translated = this.translated;
  }

  private report(status: DmaStatus): DmaStatus {
    if (!this.owner.trace.dma.occurs()) return status;
    this.owner.trace.dma.emit(this.owner.id, {
      device: this.owner.id,
      ...this.accessAt(0, this),
      length: this.length,
      status,
      ...(this.fault && { fault: this.fault }),
    });
    return status;
  }
}
