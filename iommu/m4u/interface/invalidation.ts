/** INVALIDATE and CPE_DONE. A flush of everything is complete at once, and a flush of a range some time later. */
import { addressOf, hex, pageOf, pow2 } from '../../../devices/core/bits.js';
import type { Timer } from '../../../devices/core/clock.js';
import type { RegisterWrite } from '../../../devices/core/register-file.js';
import type { State } from '../../../devices/core/state.js';
import { zeroCounts } from '../../common/counters.js';
import { INVALIDATION_COUNTERS } from '../counters.js';
import { CPE_DONE, INVALIDATE, INVLD_END, INVLD_START } from '../layouts/registers.js';
import { SECTIONS, type Parts } from '../parts.js';
import type { Selection, Caches } from '../translation/caches.js';

export class Invalidation {
  readonly counts = zeroCounts(INVALIDATION_COUNTERS);
  private readonly timer: Timer;
  /** The last range flush, until software has seen it complete or has flushed everything. */
  private unawaited: { first: number; last: number; finished: boolean } | undefined;

  /** @param duration Of a range flush, in nanoseconds. */
  constructor(
    private readonly parts: Parts,
    private readonly caches: Caches,
    private readonly duration: number,
  ) {
    const { context, registers, auditor } = parts;
    this.timer = context.clock.timer(`${context.id}.range-flush`, () => this.finishRange());
    registers.onWrite(INVALIDATE, (write) => this.invalidate(write));
    registers.onRead(CPE_DONE, () => this.poll());
    auditor.atCheckpoint(() => this.reportUnawaited('a checkpoint says that all unmaps are complete'));
  }

  reset(): void {
    this.timer.cancel();
    this.unawaited = undefined;
  }

  persist(state: State): void {
    const lastPage = this.parts.soc.format.pages - 1;
    this.unawaited = state.optional('unawaited', this.unawaited, (name, value) =>
      state.value(name, value, (each, flush) => ({
        first: each.integer('first', flush?.first, lastPage),
        last: each.integer('last', flush?.last, lastPage),
        finished: each.boolean('finished', flush?.finished),
      })),
    );
    state.child('timer', this.timer);
    state.counts('counts', this.counts);
  }

  private invalidate(write: RegisterWrite): void {
    const { registers, soc } = this.parts;
    const { main, prefetch } = soc.registers.INV_SEL;
    const selection = { main: registers.isSet(main), prefetch: registers.isSet(prefetch) };
    if (write.written(INVALIDATE.all) || write.written(INVALIDATE.range)) this.parts.live.flushStarted('INVALIDATE');
    if (write.written(INVALIDATE.all)) this.flushAll(selection);
    if (write.written(INVALIDATE.range)) this.startRange(selection);
  }

  private flushAll(selection: Selection): void {
    this.counts.fullFlushes++;
    this.caches.startFlush({ cause: 'a flush of everything' }, selection);
    this.caches.sync();
    if (selection.main && selection.prefetch) this.unawaited = undefined;
  }

  private startRange(selection: Selection): void {
    const { context, registers, soc, auditor } = this.parts;
    const [first, last] = [INVLD_START, INVLD_END].map(({ low, high }) =>
      pageOf((registers.get(low) + registers.get(high)) % pow2(soc.format.inputBits)),
    );
    this.reportUnawaited('the next one has been started');
    if (registers.isSet(CPE_DONE.done)) {
      auditor.violation('invalidation-not-synchronized', SECTIONS.flushes, 'CPE_DONE is not cleared', () => ({
        message: 'A range flush was started while CPE_DONE was still set, so a wait for it would end too early.',
        needed: 'CPE_DONE = 0 after each range flush',
      }));
    }
    this.counts.rangeFlushes++;
    this.unawaited = { first, last, finished: false };
    if (first <= last) this.caches.startFlush({ cause: 'a range flush', first, last }, selection);
    if (context.injector?.strikes('lost-invalidation', context.id)) return this.timer.cancel();
    this.timer.arm(this.duration + (context.injector?.strikes('slow-invalidation', context.id)?.delay ?? 0));
  }

  private finishRange(): void {
    this.parts.registers.set(CPE_DONE.done, true);
    if (this.unawaited) this.unawaited.finished = true;
    if (this.parts.context.cacheMode !== 'lazy') this.caches.settle();
  }

  private poll(): void {
    if (!this.unawaited?.finished || !this.parts.registers.isSet(CPE_DONE.done)) return;
    this.unawaited = undefined;
    this.caches.sync();
  }

  private reportUnawaited(when: string): void {
    if (!this.unawaited) return;
    const range = `${hex(addressOf(this.unawaited.first))} to ${hex(addressOf(this.unawaited.last + 1) - 1n)}`;
    this.parts.auditor.violation(
      'invalidation-not-synchronized',
      SECTIONS.flushes,
      'CPE_DONE is not read',
      () => ({
        message: `Nothing has waited for the range flush of ${range}, and ${when}. Its entries may still be in use.`,
        needed: 'reads of CPE_DONE until it is not 0, and then CPE_DONE = 0',
      }),
      this.parts.auditor.culprits.write(INVLD_END),
    );
  }
}
