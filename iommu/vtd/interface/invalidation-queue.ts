/** Queued invalidation: fetching, errors and waits (VT-d 4.1, §6.5.2). */
import type { AtsInvalidation, PageResponse } from '../../../devices/core/ats.js';
import { hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import type { Timer } from '../../../devices/core/clock.js';
import type { State } from '../../../devices/core/state.js';
import { DESCRIPTOR_HEADER as HEADER, INV_WAIT } from '../layouts/descriptors.js';
import { FSTS, GSTS, ICS, INVALIDATION_EVENT, IQA, IQERCD, IQH, IQT, TTM } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { strayBit } from '../translation/entries.js';
import { pageAddress } from '../translation/stored.js';
import { COMMANDS, type CommandTarget } from './commands.js';
import { EventInterrupt } from './interrupts.js';

interface QueueError {
  readonly info: keyof typeof IQERCD.IQEI.values;
  readonly message: string;
}

export class InvalidationQueue implements CommandTarget {
  /** IQA, as it was when the queue was enabled. */
  private base = 0;
  private size = PAGE_SIZE;
  private stride = 16;
  /** The first device that has not answered an invalidation, while the timer runs. */
  private silentDevice = 0;
  /** A wait descriptor has been taken that cannot complete before that device answers. */
  private blocked = false;
  /** A wait descriptor that fault injection holds up, until `delay` has run out. */
  private delayed: Uint32Array | undefined;
  private readonly delay: Timer;
  private readonly timeout: Timer;
  private readonly completion: EventInterrupt;
  private readonly words = new Uint32Array(HEADER.bytes / 4);
  private readonly firstHalf = this.words.subarray(0, 4);

  constructor(
    readonly parts: Parts,
    private readonly faultEvent: EventInterrupt,
  ) {
    const { registers, context } = parts;
    this.timeout = context.clock.timer(`${context.id}.device-tlb-timeout`, () => this.timedOut());
    this.delay = context.clock.timer(`${context.id}.slow-invalidation`, () => this.endDelay());
    this.completion = new EventInterrupt(parts, INVALIDATION_EVENT, [ICS.IWC]);
    registers.onWrite(ICS, () => this.completion.serviced());
    registers.onWrite(IQT, () => this.run());
    registers.onWrite(IQA, () => {
      if (registers.isSet(GSTS.QIES)) this.misuse('IQA was written while the invalidation queue is enabled');
    });
    registers.onWrite(FSTS, () => {
      if (!registers.isSet(FSTS.IQE)) registers.set(IQERCD.IQEI, 0);
      if (!registers.isSet(FSTS.ITE)) registers.set(IQERCD.ITESID, 0);
      faultEvent.serviced();
      this.run();
    });
  }

  enable(): void {
    const { registers } = this.parts;
    this.base = registers.get(IQA.IQA);
    this.size = PAGE_SIZE << registers.get(IQA.QS);
    this.stride = registers.isSet(IQA.DW) ? 32 : 16;
    if (registers.isSet(IQT.QT)) this.misuse('the invalidation queue was enabled with a tail other than 0');
    registers.set(GSTS.QIES, 1);
    this.run();
  }

  disable(): void {
    const { registers, caches } = this.parts;
    if (registers.get(IQH.QH) !== registers.get(IQT.QT) || this.timeout.armed) {
      this.misuse('the invalidation queue was disabled while it had work to do');
    }
    caches.sync();
    this.reset();
    registers.set(GSTS.QIES, 0);
    registers.set(IQH.QH, 0);
  }

  reset(): void {
    this.timeout.cancel();
    this.delay.cancel();
    this.delayed = undefined;
    this.blocked = false;
  }

  invalidateDevice(sid: number, pfsid: number, invalidation: AtsInvalidation): void {
    const { caches, counts, features, context, link, audit, remark } = this.parts;
    // Earlier invalidations complete first, or the device could fetch the old translation again.
    caches.sync();
    counts.deviceTlbInvalidations++;
    const answer = link?.invalidate(sid, invalidation) ?? 'unsupported';
    audit?.deviceInvalidated(sid, pfsid, invalidation);
    if (answer === 'done' && !context.injector?.strikes('lost-invalidation', context.id)) return;
    if (answer === 'unsupported') {
      remark(`a device-TLB invalidation names ${hex(sid, 4)}, which is absent or has no ATS`);
      if (!features.absentDevicesTimeOut) return;
    }
    if (this.timeout.armed) return;
    this.silentDevice = sid;
    this.timeout.arm(features.invalidationTimeout);
  }

  respond(sid: number, response: PageResponse): void {
    this.parts.counts.pageResponses++;
    this.parts.audit?.answered(sid, response);
    this.parts.link?.respond(sid, response);
  }

  /** Every wait acts as a fence. Page requests reach their queue at once, so a drain has nothing to wait for. */
  wait(words: Uint32Array): void {
    const { context } = this.parts;
    this.blocked = this.timeout.armed;
    const slow = !this.blocked && context.injector?.strikes('slow-invalidation', context.id);
    if (slow) {
      this.blocked = true;
      this.delayed = words.slice();
      this.delay.arm(slow.delay);
    } else if (!this.blocked) this.complete(words);
  }

  /** After the registers. */
  persist(state: State): void {
    const { registers } = this.parts;
    this.base = pageAddress(state, 'basePage', this.base);
    this.size = PAGE_SIZE << state.integer('sizeLog2', Math.log2(this.size / PAGE_SIZE), 7);
    this.stride = state.choice('descriptorBytes', this.stride, [16, 32] as number[]);
    const head = registers.get(IQH.QH);
    const canReachTail = registers.isSet(GSTS.QIES) ? head % this.stride === 0 : head === 0;
    state.check(canReachTail, 'IQH is not at a descriptor');
    this.silentDevice = state.integer('silentDevice', this.silentDevice, 0xffff);
    this.blocked = state.boolean('blocked', this.blocked);
    this.delayed = state.optional('delayedWait', this.delayed, (name, words) =>
      state.words(name, words, this.words.length),
    );
    state.child('delay', this.delay);
    state.child('timeout', this.timeout);
  }

  private endDelay(): void {
    if (this.delayed) this.complete(this.delayed);
    this.delayed = undefined;
    this.blocked = false;
    this.run();
  }

  private complete(words: Uint32Array): void {
    const { caches, counts, context, audit, violate } = this.parts;
    caches.sync();
    audit?.waited();
    counts.waits++;
    if (INV_WAIT.PD.isSet(words)) counts.pageRequestDrains++;
    if (INV_WAIT.SW.isSet(words)) {
      const address = INV_WAIT.StatusAddress.get(words);
      if (!context.memory.writeWords(address, Uint32Array.of(INV_WAIT.StatusData.get(words)))) {
        violate(
          'reserved-value',
          '§6.5.2.8',
          `the status address of a wait descriptor, ${hex(address)}, is not in memory`,
        );
      }
    }
    if (INV_WAIT.IF.isSet(words)) this.completion.raise(ICS.IWC);
  }

  private run(): void {
    this.consume();
    this.parts.auditor.culprits.command = undefined;
  }

  private consume(): void {
    const { registers, violate } = this.parts;
    if (!registers.isSet(GSTS.QIES) || registers.isSet(FSTS.IQE) || registers.isSet(FSTS.ITE)) return;
    const tail = registers.get(IQT.QT);
    const first = registers.get(IQH.QH);
    for (let head = first; head !== tail && !this.blocked;) {
      const error = this.checkSetup(tail) ?? this.execute(head);
      if (error) {
        const rule = error.info === 'type' || error.info === 'reserved' ? 'reserved-value' : 'size-mismatch';
        violate(rule, '§6.5.2', `the invalidation queue has stopped at offset ${hex(head)}: ${error.message}`);
        return this.stop(error.info);
      }
      if (head === first && this.strikesError()) return this.stop('fetch');
      head = (head + this.stride) % this.size;
      registers.set(IQH.QH, head);
    }
  }

  /**
   * Only the first invalidation of a batch fails, which is all that Linux recovers from. It has taken effect all the
   * same, so that a driver that skips it is left with nothing stale.
   */
  private strikesError(): boolean {
    const { injector, id } = this.parts.context;
    const { inv_wait_dsc, page_grp_resp_dsc } = HEADER.Type.values;
    const type = HEADER.Type.get(this.words);
    return type !== inv_wait_dsc && type !== page_grp_resp_dsc && injector?.strikes('command-error', id) !== undefined;
  }

  private stop(info: QueueError['info']): void {
    this.parts.counts.queueErrors++;
    this.parts.registers.set(IQERCD.IQEI, IQERCD.IQEI.values[info]);
    this.faultEvent.raise(FSTS.IQE);
  }

  private misuse(message: string): void {
    this.parts.violate('register-sequence', '§6.5.2', message);
  }

  private checkSetup(tail: number): QueueError | undefined {
    const { root, features } = this.parts;
    if (tail >= this.size) return { info: 'tail', message: 'the tail lies beyond the queue' };
    if (tail % this.stride !== 0) return { info: 'alignment', message: 'the tail is in the middle of a descriptor' };
    if (root.mode === TTM.legacy) return undefined;
    if (!(root.mode === TTM.scalable ? features.scalable : root.mode === TTM.abortDma && features.abortDma)) {
      return { info: 'mode', message: 'RTADDR.TTM is invalid' };
    }
    return this.stride === 32 ? undefined : { info: 'width', message: 'only legacy mode has 128-bit descriptors' };
  }

  private execute(head: number): QueueError | undefined {
    const { words } = this;
    const { context, features, root, counts } = this.parts;
    words.fill(0);
    if (!context.memory.readWords(this.base + head, this.stride === 32 ? words : this.firstHalf)) {
      return { info: 'fetch', message: 'the descriptor is not in memory' };
    }
    this.parts.auditor.culprits.command = this.base + head;
    const name = HEADER.TypeHigh.isSet(words) ? undefined : HEADER.Type.nameOf(HEADER.Type.get(words));
    if (!name) return { info: 'type', message: 'the type is unknown' };
    const { layout, needs, scalableOnly, run } = COMMANDS[name];
    if (context.trace.command.occurs()) context.trace.command.emit(context.id, { name, fields: layout.decode(words) });
    if (needs && !features[needs]) return { info: 'type', message: `this unit has no ${name}` };
    if (scalableOnly && root.mode === TTM.legacy) return { info: 'type', message: `legacy mode has no ${name}` };
    const reserved = strayBit(layout, words) ?? run(words, this);
    if (reserved) return { info: 'reserved', message: `${reserved} of ${name} has a reserved value` };
    counts.commands++;
    return undefined;
  }

  /** A wait that was held up is aborted, and the queue stops until software clears ITE (§6.5.2.10). */
  private timedOut(): void {
    const { registers, counts } = this.parts;
    this.blocked = false;
    counts.deviceTlbTimeouts++;
    registers.set(IQERCD.ITESID, this.silentDevice);
    this.faultEvent.raise(FSTS.ITE);
  }
}
