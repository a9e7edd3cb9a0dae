/** A fault holds its access until software has dealt with it, unless the MMU is to answer with a bus error. */
import { hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { MAX_HELD, type DmaRequest, type DmaStatus } from '../../../devices/core/dma.js';
import type { InterruptLine } from '../../../devices/core/interrupts.js';
import type { State } from '../../../devices/core/state.js';
import { zeroCounts } from '../../common/counters.js';
import { traceFault } from '../../common/iommu.js';
import { MASTER_PAGES } from '../../short-descriptor/format.js';
import type { Failure } from '../../short-descriptor/walk.js';
import { FAULT_COUNTERS } from '../counters.js';
import {
  FAULT_AD,
  FAULT_NAMES,
  FAULT_STATUS,
  GPR,
  IRQENABLE,
  IRQSTATUS,
  type FaultName,
} from '../layouts/registers.js';
import { SECTIONS, type Parts } from '../parts.js';

interface Stall {
  readonly ticket: number;
  readonly name: FaultName;
  readonly page: number;
}

export function faultOf({ kind }: Failure): FaultName {
  return kind === 'abort' ? 'TABLEWALKFAULT' : 'TRANSLATIONFAULT';
}

export function answersWithBusError({ registers, dsp, instance }: Parts): boolean {
  return registers.isSet(GPR.BUS_ERR_BACK_EN) || dsp?.aborts(instance) === true;
}

export class Faults {
  readonly counts = zeroCounts(FAULT_COUNTERS);
  private readonly line: InterruptLine;
  private stalls: Stall[] = [];

  constructor(private readonly parts: Parts) {
    const { context, registers, auditor } = parts;
    this.line = context.interrupt('fault', 'level');
    registers.onWrite(IRQENABLE, () => this.updateLine());
    registers.onWrite(IRQSTATUS, () => {
      this.updateLine();
      this.retry(({ name }) => name !== 'TLBMISS');
    });
    auditor.atCheckpoint(() => this.reportStalls());
  }

  raise(request: DmaRequest, name: FaultName): DmaStatus {
    const { context, registers } = this.parts;
    this.counts.faults++;
    this.counts[name]++;
    traceFault(context, name, request);
    if (registers.value(IRQSTATUS) === 0) {
      registers.set(FAULT_AD.value, request.page * PAGE_SIZE + request.offset);
      registers.setValue(FAULT_STATUS, FAULT_STATUS.pack({ FAULTINDICATION: true, READ: !request.write }));
    }
    registers.set(IRQSTATUS[name], true);
    this.updateLine();
    if (answersWithBusError(this.parts)) {
      this.counts.busErrors++;
      return request.fail('iommu');
    }
    this.counts.stalls++;
    this.stalls = [...this.waiting(), { ticket: context.pending.hold(request), name, page: request.page }];
    return 'pending';
  }

  /** Once there is an answer for one access that missed, those that have waited behind it try again too. */
  resumeMisses(answered: (page: number) => boolean): void {
    const missed = ({ name }: Stall): boolean => name === 'TLBMISS';
    if (this.waiting().some((stall) => missed(stall) && answered(stall.page))) this.retry(missed);
  }

  /** Ends every held access with a bus error. */
  abort(): void {
    for (const { ticket } of this.waiting()) {
      this.parts.context.pending.abort(ticket, 'iommu');
      this.counts.busErrors++;
    }
    this.stalls = [];
  }

  /** The MMU has been switched off or reset. */
  forget(): void {
    this.abort();
    this.parts.registers.setValue(IRQSTATUS, 0);
    this.updateLine();
  }

  updateLine(): void {
    const { registers, supply } = this.parts;
    this.line.set(supply.running && (registers.value(IRQSTATUS) & registers.value(IRQENABLE)) !== 0);
  }

  persist(state: State): void {
    this.stalls = state.list('stalls', this.stalls, MAX_HELD, (each, stall) => ({
      ticket: each.integer('ticket', stall?.ticket),
      name: each.choice('fault', stall?.name, FAULT_NAMES),
      page: each.integer('page', stall?.page, MASTER_PAGES - 1),
    }));
    state.counts('counts', this.counts);
  }

  /** Without those whose masters have given up. */
  private waiting(): Stall[] {
    return this.stalls.filter(({ ticket }) => this.parts.context.pending.get(ticket));
  }

  private retry(selects: (stall: Stall) => boolean): void {
    const waiting = this.waiting();
    this.stalls = waiting.filter((stall) => !selects(stall));
    for (const { ticket } of waiting.filter(selects)) {
      this.parts.context.pending.retry(ticket);
      this.counts.stallsRetried++;
    }
  }

  /** A driver that masks the interrupt has chosen to leave its master stalled, as Linux does with no handler. */
  private reportStalls(): void {
    const { context, registers, auditor } = this.parts;
    for (const { ticket, name } of this.waiting()) {
      const request = context.pending.get(ticket);
      if (!request || !registers.isSet(IRQENABLE[name])) continue;
      auditor.violation('unanswered-request', SECTIONS.faults, name, () => ({
        message: `At a checkpoint, the access by ${request.device} to ${hex(request.address)} is still held by a ${name}.`,
        needed: name === 'TLBMISS' ? 'an entry for that address, by LD_TLB' : 'a repair, and then a write to IRQSTATUS',
        facts: { device: request.device, address: hex(request.address) },
      }));
    }
  }
}
