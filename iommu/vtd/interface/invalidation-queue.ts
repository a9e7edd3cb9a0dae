/** Queued invalidation: fetching, errors and waits (VT-d 4.1, §6.5.2). */
import type { AtsInvalidation, DeviceLink, PageResponse } from '../../../devices/core/ats.js';
import { hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import type { Timer } from '../../../devices/core/clock.js';
import { DESCRIPTOR_HEADER as HEADER, INV_WAIT } from '../layouts/descriptors.js';
import { FSTS, GSTS, ICS, INVALIDATION_EVENT, IQA, IQERCD, IQH, IQT, TTM } from '../layouts/registers.js';
import { strayBit } from '../translation/entries.js';
import { COMMANDS, type CommandTarget } from './commands.js';
import { EventInterrupt } from './event.js';
import type { Parts } from './parts.js';

interface QueueError {
  readonly info: keyof typeof IQERCD.IQEI.values;
  readonly message: string;
}

export class InvalidationQueue implements CommandTarget {
  link: DeviceLink | undefined;
  /** IQA, as it was when the queue was enabled. */
  private base = 0;
  private size = PAGE_SIZE;
  private stride = 16;
  /** The first device that has not answered an invalidation, while the timer runs. */
  private silentDevice = 0;
  /** A wait descriptor has been taken that cannot complete before that device answers. */
  private blocked = false;
  private readonly timeout: Timer;
  private readonly completion: EventInterrupt;
  private readonly words = new Uint32Array(HEADER.bytes / 4);
  private readonly firstHalf = this.words.subarray(0, 4);

  constructor(
    readonly parts: Parts,
    private readonly faultEvent: EventInterrupt,
  ) {
    const { file, context, complain } = parts;
    this.timeout = context.clock.timer(`${context.id}.device-tlb-timeout`, () => this.timedOut());
    this.completion = new EventInterrupt(parts, INVALIDATION_EVENT, [ICS.IWC]);
    file.onWrite(ICS, () => this.completion.serviced());
    file.onWrite(IQT, () => this.run());
    file.onWrite(IQA, () => {
      if (file.isSet(GSTS.QIES)) complain('IQA was written while the invalidation queue is enabled');
    });
    file.onWrite(FSTS, () => {
      if (!file.isSet(FSTS.IQE)) file.set(IQERCD.IQEI, 0);
      if (!file.isSet(FSTS.ITE)) file.set(IQERCD.ITESID, 0);
      faultEvent.serviced();
      this.run();
    });
  }

  enable(): void {
    const { file, complain } = this.parts;
    this.base = file.get(IQA.IQA);
    this.size = PAGE_SIZE << file.get(IQA.QS);
    this.stride = file.isSet(IQA.DW) ? 32 : 16;
    if (file.isSet(IQT.QT)) complain('the invalidation queue was enabled with a tail other than 0');
    file.set(GSTS.QIES, 1);
    this.run();
  }

  disable(): void {
    const { file, caches, complain } = this.parts;
    if (file.get(IQH.QH) !== file.get(IQT.QT) || this.timeout.armed) {
      complain('the invalidation queue was disabled while it had work to do');
    }
    caches.sync();
    this.reset();
    file.set(GSTS.QIES, 0);
    file.set(IQH.QH, 0);
  }

  reset(): void {
    this.timeout.cancel();
    this.blocked = false;
  }

  invalidateDevice(sid: number, invalidation: AtsInvalidation): void {
    const { caches, counts, features, complain } = this.parts;
    // Earlier invalidations complete first, or the device could fetch the old translation again.
    caches.sync();
    counts.deviceTlbInvalidations++;
    const answer = this.link?.invalidate(sid, invalidation) ?? 'unsupported';
    if (answer === 'done') return;
    if (answer === 'unsupported') {
      complain(`a device-TLB invalidation names ${hex(sid, 4)}, which is absent or has no ATS`);
      if (!features.absentDevicesTimeOut) return;
    }
    if (this.timeout.armed) return;
    this.silentDevice = sid;
    this.timeout.arm(features.invalidationTimeout);
  }

  respond(sid: number, response: PageResponse): void {
    this.parts.counts.pageResponses++;
    this.link?.respond(sid, response);
  }

  /** Every wait acts as a fence. Page requests reach their queue at once, so a drain has nothing to wait for. */
  wait(words: Uint32Array): void {
    const { caches, counts, context, complain } = this.parts;
    caches.sync();
    this.blocked = this.timeout.armed;
    if (this.blocked) return;
    counts.waits++;
    if (INV_WAIT.PD.isSet(words)) counts.pageRequestDrains++;
    if (INV_WAIT.SW.isSet(words)) {
      const address = INV_WAIT.StatusAddress.get(words);
      if (!context.memory.writeWords(address, Uint32Array.of(INV_WAIT.StatusData.get(words)))) {
        complain(`the status address of a wait descriptor, ${hex(address)}, is not in memory`);
      }
    }
    if (INV_WAIT.IF.isSet(words)) this.completion.raise(ICS.IWC);
  }

  private run(): void {
    const { file, counts, complain } = this.parts;
    if (!file.isSet(GSTS.QIES) || file.isSet(FSTS.IQE) || file.isSet(FSTS.ITE)) return;
    const tail = file.get(IQT.QT);
    for (let head = file.get(IQH.QH); head !== tail && !this.blocked;) {
      const error = this.checkSetup(tail) ?? this.execute(head);
      if (error) {
        complain(`invalidation queue error at offset ${hex(head)}: ${error.message}`);
        counts.queueErrors++;
        file.set(IQERCD.IQEI, IQERCD.IQEI.values[error.info]);
        return this.faultEvent.raise(FSTS.IQE);
      }
      head = (head + this.stride) % this.size;
      file.set(IQH.QH, head);
    }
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
    const name = HEADER.TypeHigh.isSet(words) ? undefined : HEADER.Type.nameOf(HEADER.Type.get(words));
    if (!name) return { info: 'type', message: 'the type is unknown' };
    const { layout, needs, scalableOnly, run } = COMMANDS[name];
    if (context.trace.command.active) context.trace.command.emit(context.id, { name, fields: layout.decode(words) });
    if (needs && !features[needs]) return { info: 'type', message: `this unit has no ${name}` };
    if (scalableOnly && root.mode === TTM.legacy) return { info: 'type', message: `legacy mode has no ${name}` };
    const reserved = strayBit(layout, words) ?? run(words, this);
    if (reserved) return { info: 'reserved', message: `${reserved} of ${name} has a reserved value` };
    counts.commands++;
    return undefined;
  }

  /** A wait that was held up is aborted, and the queue stops until software clears ITE (§6.5.2.10). */
  private timedOut(): void {
    const { file, counts } = this.parts;
    this.blocked = false;
    counts.deviceTlbTimeouts++;
    file.set(IQERCD.ITESID, this.silentDevice);
    this.faultEvent.raise(FSTS.ITE);
  }
}
