/** One of a function's independent channels, which runs descriptors from its registers or from a ring. */
import type { PageResponse } from '../../core/ats.js';
import { PAGE_SIZE } from '../../core/bits.js';
import type { Timer } from '../../core/clock.js';
import type { DmaChannel } from '../../core/dma-channel.js';
import { NO_PASID } from '../../core/dma.js';
import { bytesOf } from '../../core/layout.js';
import { RegisterFile, type RegisterWrite } from '../../core/register-file.js';
import type { State } from '../../core/state.js';
import type { Counts } from './counters.js';
import { Job, type Progress, type JobContext } from './job.js';
import { CHANNEL, DESCRIPTOR_SIZE, REQUEST, RESULT } from './layouts.js';
import type { PageRequester } from './page-requester.js';
import { setAttributes, type Attributes, type EnginePort } from './port.js';
import { BURST_STEPS, REST_TIME, START_TIME } from './timing.js';
import type { Translator } from './translator.js';

const { OPERATION, STATUS, COMMAND, STATE, RING_BASE, RING_ATTRIBUTES, RING_CONTROL, RING_TAIL, RING_HEAD } = CHANNEL;

/** The bytes of a descriptor that each ring phase moves. The status goes last, so that software may poll it. */
const RING_PARTS = {
  fetch: { start: 0, end: STATUS.offset },
  writeResult: { start: STATUS.offset + STATUS.bytes, end: DESCRIPTOR_SIZE },
  writeStatus: { start: STATUS.offset, end: STATUS.offset + STATUS.bytes },
};

type RingPhase = keyof typeof RING_PARTS;

/** What the channels of one function share. */
export interface ChannelOwner {
  readonly pages: PageRequester;
  readonly port: EnginePort;
  readonly translator: Translator;
  readonly counts: Counts;
  permits(attributes: Attributes): boolean;
  interrupt(channel: number): void;
}

export class Channel implements JobContext {
  readonly registers: RegisterFile;
  readonly dma: DmaChannel;
  /** A word more than a page, since a fill's pattern may start at any of its bytes. */
  readonly buffer = new Uint8Array(PAGE_SIZE + 4);
  readonly translator: Translator;
  readonly counts: Counts;
  readonly pages: PageRequester;
  /** The registers as bytes, where a ring's descriptor is fetched to and written back from. */
  private readonly window: Uint8Array;
  private readonly timer: Timer;
  private phase: 'idle' | 'job' | RingPhase = 'idle';
  private job: Job | undefined;
  private fromRing = false;
  private stepsLeft = 0;

  constructor(
    private readonly owner: ChannelOwner,
    readonly index: number,
  ) {
    const { port } = owner;
    this.pages = owner.pages;
    this.translator = owner.translator;
    this.counts = owner.counts;
    this.dma = port.dmaChannel((status) => this.run(this.settle(status)));
    this.timer = port.timer(`channel${index}`, () => {
      this.stepsLeft = BURST_STEPS;
      this.run('more');
    });

    const registers = (this.registers = new RegisterFile(CHANNEL, port));
    this.window = bytesOf(registers.words);
    for (const register of [...Object.values(REQUEST), RING_BASE, RING_ATTRIBUTES]) {
      registers.acceptWhen(register, () => this.isAtRest());
    }
    registers.acceptWhen(RING_CONTROL, (write) => this.acceptRingControl(write));
    registers.onWrite(RING_CONTROL, (write) => this.ringControlWritten(write));
    registers.onWrite(RING_TAIL, () => this.ringDoorbell());
    registers.onWrite(COMMAND, (write) => this.command(write));
    registers.onRead(STATE, () => this.showState());
  }

  reset(): void {
    this.halt();
    this.registers.reset();
  }

  permits(attributes: Attributes): boolean {
    return this.owner.permits(attributes);
  }

  pagesAnswered(code: PageResponse['code'], pages: number): void {
    if (this.job) this.run(this.job.answer(code, pages));
  }

  persist(state: State): void {
    state.child('registers', this.registers);
    this.phase = state.choice('phase', this.phase, ['idle', 'fetch', 'job', 'writeResult', 'writeStatus']);
    this.fromRing = state.boolean('fromRing', this.fromRing);
    this.stepsLeft = state.integer('stepsLeft', this.stepsLeft, BURST_STEPS);
    if (this.phase === 'job') state.child('job', (this.job ??= new Job(this)));
    this.dma.persist(state.within('dma'), this.job ? this.buffer : this.window);
    state.child('timer', this.timer);
  }

  private get ringEnabled(): boolean {
    return this.registers.isSet(RING_CONTROL.ENABLE);
  }

  private get ringMask(): number {
    return (1 << this.registers.get(RING_CONTROL.LOG2SIZE)) - 1;
  }

  private get ringHasWork(): boolean {
    return this.ringEnabled && (this.registers.value(RING_TAIL) & this.ringMask) !== this.registers.value(RING_HEAD);
  }

  private isAtRest(): boolean {
    if (this.phase === 'idle' && !this.ringEnabled) return true;
    const { id, trace } = this.owner.port;
    trace.guestError(id, `channel ${this.index} ignores a write, since it is busy or its ring is enabled`);
    return false;
  }

  private acceptRingControl(write: RegisterWrite): boolean {
    const disables = write.covers(RING_CONTROL.ENABLE) && !write.written(RING_CONTROL.ENABLE);
    if (!disables) return this.isAtRest();
    // The size stays, since the descriptor in hand still has to move the head.
    this.registers.set(RING_CONTROL.ENABLE, false);
    return this.phase === 'idle';
  }

  private ringControlWritten(write: RegisterWrite): void {
    if (!write.written(RING_CONTROL.ENABLE)) return;
    this.registers.setValue(RING_HEAD, 0);
    this.registers.setValue(RING_TAIL, 0);
    this.registers.set(STATE.RING_ERROR, STATE.RING_ERROR.values.none);
  }

  private ringDoorbell(): void {
    if (this.phase !== 'idle' || !this.ringHasWork) return;
    this.phase = 'fetch';
    this.timer.arm(START_TIME);
  }

  private command(write: RegisterWrite): void {
    if (write.written(COMMAND.ABORT)) {
      this.job?.end('aborted');
      this.halt();
      this.registers.set(RING_CONTROL.ENABLE, false);
    } else if (write.written(COMMAND.START) && this.isAtRest()) {
      this.beginJob(false);
      this.timer.arm(START_TIME);
    }
  }

  private showState(): void {
    const { nothing, dma, pages } = STATE.WAITING.values;
    const busy = this.phase !== 'idle';
    this.registers.set(STATE.BUSY, busy);
    this.registers.set(STATE.WAITING, this.dma.busy ? dma : busy && !this.timer.armed ? pages : nothing);
  }

  private halt(): void {
    this.timer.cancel();
    this.dma.cancel();
    this.pages.abandon(this.index);
    this.phase = 'idle';
    this.job = undefined;
  }

  /** Only time gives a channel new steps, so a chain of held accesses is bounded too. */
  private run(progress: Progress): void {
    for (;;) {
      if (progress === 'ended') progress = this.jobEnded();
      if (this.phase === 'idle') return;
      if (progress === 'waiting') {
        if (this.dma.busy) this.counts.held++;
        return;
      }
      if (typeof progress === 'number') return this.timer.arm(progress);
      if (this.stepsLeft === 0) return this.timer.arm(REST_TIME);
      this.stepsLeft--;
      progress = this.phase === 'job' ? (this.job?.step() ?? 'ended') : this.accessRing(this.phase);
    }
  }

  private beginJob(fromRing: boolean): void {
    for (const register of Object.values(RESULT)) this.registers.setValue(register, 0);
    this.job = new Job(this);
    this.fromRing = fromRing;
    this.phase = 'job';
  }

  private jobEnded(): Progress {
    this.job = undefined;
    if (this.fromRing) this.phase = 'writeResult';
    else this.retire();
    return 'more';
  }

  private retire(): void {
    this.phase = this.ringHasWork ? 'fetch' : 'idle';
    if (this.registers.isSet(OPERATION.INTERRUPT)) this.owner.interrupt(this.index);
  }

  private accessRing(phase: RingPhase): Progress {
    const { registers, dma, window } = this;
    const attributes = {
      pasid: registers.isSet(RING_ATTRIBUTES.HAS_PASID) ? registers.get(RING_ATTRIBUTES.PASID) : NO_PASID,
      privileged: registers.isSet(RING_ATTRIBUTES.PRIVILEGED),
      execute: false,
    };
    if (!this.permits(attributes)) return this.settle('faulted');
    setAttributes(dma, attributes);
    dma.translated = false;
    const { start, end } = RING_PARTS[phase];
    const page = registers.get(RING_BASE.PAGE);
    const offset = registers.get(RING_BASE.OFFSET) + registers.value(RING_HEAD) * DESCRIPTOR_SIZE + start;
    const status =
      phase === 'fetch'
        ? dma.read(page, offset, window, start, end - start)
        : dma.write(page, offset, window, start, end - start);
    return status === 'pending' ? 'waiting' : this.settle(status);
  }

  private settle(status: 'done' | 'faulted'): Progress {
    const { registers, phase } = this;
    if (this.job) return this.job.settle(status);
    if (status === 'faulted') {
      registers.set(STATE.RING_ERROR, STATE.RING_ERROR.values[phase === 'fetch' ? 'fetch' : 'writeBack']);
      registers.set(RING_CONTROL.ENABLE, false);
      this.phase = 'idle';
      this.owner.interrupt(this.index);
    } else if (phase === 'fetch') {
      this.beginJob(true);
    } else if (phase === 'writeResult') {
      this.phase = 'writeStatus';
    } else {
      registers.setValue(RING_HEAD, (registers.value(RING_HEAD) + 1) & this.ringMask);
      this.retire();
    }
    return 'more';
  }
}
