/** An IOMMU that translates nothing, records what reaches it, and holds requests when a test says so. */
import type {
  DeviceLink,
  PageRequest,
  TranslationAgent,
  TranslationCompletion,
  TranslationRequest,
} from '../../../../devices/core/ats.js';
import type { Board } from '../../../../devices/core/board.js';
import { MAX_HELD, type DmaRequest, type DmaStatus } from '../../../../devices/core/dma.js';
import type { State } from '../../../../devices/core/state.js';

export class FakeIommu implements TranslationAgent {
  readonly seen: { device: string; streamId: number; msiDeviceId: number; address: number; pasid: number }[] = [];
  readonly messages: (TranslationRequest | PageRequest)[] = [];
  tickets: number[] = [];
  stalls = false;
  /** What a translation request gets: a Completer Abort, or the page as it is, to read only or to write too. */
  grants: 'abort' | 'read' | 'write' = 'abort';
  link: DeviceLink | undefined;
  /** How many requests pass before it stalls again. */
  private allowance = 0;

  constructor(private readonly board: Board) {}

  dma(request: DmaRequest): DmaStatus {
    const { device, streamId, msiDeviceId, pasid } = request;
    this.seen.push({ device, streamId, msiDeviceId, pasid, address: Number(request.address) });
    if (this.stalls && this.allowance === 0) {
      this.tickets.push(this.board.pending.hold(request));
      return 'pending';
    }
    this.allowance = Math.max(0, this.allowance - 1);
    return this.board.memory.dma(request);
  }

  resume(): void {
    this.stalls = false;
    this.pass(0);
    this.board.clock.runDue();
  }

  /** Has the held requests sent again when the clock next runs, and lets so many through. */
  pass(count: number): void {
    this.allowance = count;
    for (const ticket of this.tickets.splice(0)) this.board.pending.retry(ticket);
  }

  requestTranslation(request: TranslationRequest): TranslationCompletion {
    this.messages.push(request);
    if (this.grants === 'abort') return 'completer-abort';
    const { page, execute, privileged } = request;
    const write = this.grants === 'write';
    return { page, pages: 1, read: true, write, execute, privileged, global: false, untranslatedOnly: false };
  }

  requestPage(request: PageRequest): void {
    this.messages.push(request);
  }

  connect(link: DeviceLink): void {
    this.link = link;
  }

  /** Not what it has recorded. */
  persist(state: State): void {
    this.tickets = state.integers('tickets', this.tickets, MAX_HELD);
    this.stalls = state.boolean('stalls', this.stalls);
    this.grants = state.choice('grants', this.grants, ['abort', 'read', 'write']);
    this.allowance = state.integer('allowance', this.allowance);
  }
}
