/** Circular queues in memory (SMMUv3 §3.5.1). */
import { alignDown, hex, pow2 } from '../../../devices/core/bits.js';
import type { OutputQueueRegisters, QueueRegisters } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { guard } from './control.js';
import type { Interrupts } from './interrupts.js';

/** An index here includes its wrap flag, so it counts to twice the size. */
export class Queue<Registers extends QueueRegisters> {
  constructor(
    protected readonly parts: Parts,
    private readonly name: string,
    protected readonly layout: Registers,
    /** The index register that the SMMU owns while the queue is enabled. */
    own: 'prod' | 'cons',
  ) {
    const { registers } = parts;
    guard(parts, layout.enable, layout.base, layout[own]);
    const index = own === 'prod' ? layout.prod.WR : layout.cons.RD;
    registers.onRead(layout[own], () => registers.set(index, this.wrap(registers.get(index))));
  }

  /** Says so if software has left the indexes more than a whole queue apart. */
  isConsistent(): boolean {
    if (!this.enabled || this.used <= this.size) return true;
    this.parts.violate(
      'register-sequence',
      '§3.5.1',
      `the indexes in ${this.name}_PROD and ${this.name}_CONS are inconsistent`,
    );
    return false;
  }

  get enabled(): boolean {
    return this.parts.registers.isSet(this.layout.enable);
  }

  get size(): number {
    const { registers } = this.parts;
    return pow2(Math.min(registers.get(this.layout.base.LOG2SIZE), registers.get(this.layout.maxSize)));
  }

  /** More than the size when software has left the indexes inconsistent. */
  get used(): number {
    const { registers } = this.parts;
    return this.wrap(registers.get(this.layout.prod.WR) - registers.get(this.layout.cons.RD));
  }

  wrap(index: number): number {
    return index & (2 * this.size - 1);
  }

  addressOf(index: number): number {
    const { size, layout, parts } = this;
    const base = alignDown(parts.registers.get(layout.base.ADDR), size * layout.entryBytes);
    return base + (index & (size - 1)) * layout.entryBytes;
  }

  /** Says what is wrong with the base register, at the moment when the queue is enabled. */
  checkBase(): void {
    const { registers, violate } = this.parts;
    const { base, maxSize } = this.layout;
    if (registers.get(base.LOG2SIZE) > registers.get(maxSize))
      violate(
        'size-mismatch',
        '§6.3.26',
        `${this.name}_BASE.LOG2SIZE is above the ${registers.get(maxSize)} of IDR1, and is capped`,
      );
    if (registers.get(base.ADDR) !== this.addressOf(0))
      violate(
        'size-mismatch',
        '§6.3.26',
        `${this.name}_BASE ${hex(registers.get(base.ADDR))} is not aligned to the queue's size`,
      );
  }
}

export type PushResult = 'written' | 'closed' | 'overflow' | 'abort';

/** The event queue or the PRI queue. */
export class OutputQueue extends Queue<OutputQueueRegisters> {
  onConsumed: (() => void) | undefined;

  constructor(
    parts: Parts,
    private readonly interrupts: Interrupts,
    name: 'EVENTQ' | 'PRIQ',
    layout: OutputQueueRegisters,
    private readonly abortError = `${name}_ABT_ERR` as const,
  ) {
    super(parts, name, layout, 'prod');
    parts.registers.onWrite(layout.cons, () => this.isConsistent() && this.onConsumed?.());
  }

  get open(): boolean {
    return this.enabled && !this.interrupts.isActive(this.abortError);
  }

  get writable(): boolean {
    return this.open && this.used < this.size;
  }

  get overflowed(): boolean {
    const { registers } = this.parts;
    return registers.get(this.layout.prod.OVFLG) !== registers.get(this.layout.cons.OVACKFLG);
  }

  /** An abort is synchronous: the index does not move (§7.2.2). */
  push(entry: Uint32Array, asIfFull = false): PushResult {
    const { registers, context } = this.parts;
    const { WR, OVFLG } = this.layout.prod;
    if (!this.open) return 'closed';
    if (!this.writable || asIfFull) {
      if (!this.overflowed) registers.set(OVFLG, !registers.isSet(OVFLG));
      return 'overflow';
    }
    if (!context.memory.writeWords(this.addressOf(registers.get(WR)), entry)) {
      this.interrupts.activate(this.abortError);
      return 'abort';
    }
    registers.set(WR, this.wrap(registers.get(WR) + 1));
    return 'written';
  }
}
