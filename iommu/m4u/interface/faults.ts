/** A fault neither stalls nor aborts its access: it is recorded, and the access goes to the protect buffer. */
import { addressOf, alignDown, hex, offsetOf, pageOf, PAGE_SIZE } from '../../../devices/core/bits.js';
import type { DmaRequest, DmaStatus } from '../../../devices/core/dma.js';
import type { InterruptLine } from '../../../devices/core/interrupts.js';
import type { State } from '../../../devices/core/state.js';
import { zeroCounts } from '../../common/counters.js';
import { traceFault } from '../../common/iommu.js';
import { outputPage, type Walk } from '../../short-descriptor/walk.js';
import { FAULT_COUNTERS } from '../counters.js';
import {
  FAULT_BITS,
  FAULT_RECORDS,
  FAULT_ST1,
  INT_CONTROL0,
  INT_MAIN_CONTROL,
  L2_FAULT_ST,
  PORTS,
  PROTECT_BYTES,
  TBWALK_FAULT_VA,
} from '../layouts/registers.js';
import { cpuPage, SECTIONS, type Parts } from '../parts.js';

/** What each fault sets in FAULT_ST1. Logs from real boards show both bits for a translation fault. */
const STATUS = {
  translation: FAULT_BITS.translation | FAULT_BITS.invalidAddress,
  tableWalk: FAULT_BITS.translation | FAULT_BITS.invalidAddress,
  invalidAddress: FAULT_BITS.invalidAddress,
  tlbMiss: FAULT_BITS.tlbMiss,
};

type FaultName = keyof typeof STATUS;

/** @param walk A leaf, if the M4U cannot reach the page that it leads to. */
export function faultOf({ registers, soc }: Parts, { kind }: Walk): FaultName {
  if (kind !== 'abort') return kind === 'leaf' ? 'invalidAddress' : 'translation';
  return registers.isSet(soc.registers.CTRL.noWalk) ? 'tlbMiss' : 'tableWalk';
}

/** The CPU's address of the protect buffer, or why a faulting access has nowhere to go. */
export function protectBuffer(parts: Parts): number | string {
  const { context, registers, soc } = parts;
  const { CTRL, IVRP_PADDR } = soc.registers;
  if (registers.get(CTRL.onFault) !== CTRL.onFault.values.protect) return 'CTRL does not select the protect buffer';
  const given = alignDown(registers.get(IVRP_PADDR.low) + registers.get(IVRP_PADDR.high), PROTECT_BYTES);
  const page = cpuPage(parts, pageOf(given));
  const address = (page ?? 0) * PAGE_SIZE + offsetOf(given);
  const ram = page === undefined ? undefined : context.memory.find(address, PROTECT_BYTES)?.ram;
  return ram && !ram.readOnly ? address : `IVRP_PADDR names ${hex(given)}, which is not RAM`;
}

export class Faults {
  readonly counts = zeroCounts(FAULT_COUNTERS);
  private readonly line: InterruptLine;

  constructor(private readonly parts: Parts) {
    const { context, registers } = parts;
    this.line = context.interrupt('fault', 'level');
    registers.onWrite(INT_MAIN_CONTROL, () => this.updateLine());
    registers.onWrite(INT_CONTROL0, (write) => {
      if (write.written(INT_CONTROL0.clear)) this.clear();
      this.updateLine();
    });
  }

  /**
   * @param request Its page is the IOVA's, with the bits that the larb has added.
   * @param source The larb, as INT_ID names it.
   */
  raise(request: DmaRequest, walk: Walk, mmu: number, source: number): DmaStatus {
    const { context, registers } = this.parts;
    const name = faultOf(this.parts, walk);
    this.counts.faults++;
    this.counts[`${name}Faults`]++;
    traceFault(context, name, request);

    const iova = request.page * PAGE_SIZE;
    const place = { low: iova, high: iova, layer: walk.level - 1 };
    if (name === 'tableWalk' && !registers.isSet(L2_FAULT_ST.tableWalk)) {
      registers.set(L2_FAULT_ST.tableWalk, true);
      registers.setValue(TBWALK_FAULT_VA, TBWALK_FAULT_VA.pack(place));
    }
    const { status, FAULT_VA, INVLD_PA, INT_ID } = FAULT_RECORDS[mmu];
    if (!registers.isSet(status)) {
      const physical = walk.kind === 'leaf' ? outputPage(walk, request.page) * PAGE_SIZE : 0;
      registers.set(status, STATUS[name]);
      registers.setValue(FAULT_VA, FAULT_VA.pack({ ...place, physicalHigh: physical, write: request.write }));
      registers.set(INVLD_PA.value, physical);
      registers.setValue(INT_ID, INT_ID.pack({ source, port: request.streamId % PORTS }));
    }
    this.updateLine();
    return this.divert(request);
  }

  updateLine(): void {
    const { registers, supply } = this.parts;
    const pending =
      (registers.value(FAULT_ST1) & registers.get(INT_MAIN_CONTROL.enables)) |
      (registers.value(L2_FAULT_ST) & registers.get(INT_CONTROL0.enables));
    this.line.set(supply.running && pending !== 0);
  }

  persist(state: State): void {
    state.counts('counts', this.counts);
  }

  private clear(): void {
    const records = FAULT_RECORDS.flatMap(({ FAULT_VA, INVLD_PA, INT_ID }) => [FAULT_VA, INVLD_PA, INT_ID]);
    for (const register of [FAULT_ST1, L2_FAULT_ST, TBWALK_FAULT_VA, ...records]) {
      this.parts.registers.setValue(register, 0);
    }
  }

  /** Each byte goes to the place in the buffer that the low bits of its address give. */
  private divert(request: DmaRequest): DmaStatus {
    const { context, soc, auditor } = this.parts;
    const { CTRL } = soc.registers;
    const buffer = protectBuffer(this.parts);
    if (typeof buffer === 'string') {
      auditor.violation(
        'register-sequence',
        SECTIONS.faults,
        'no protect buffer',
        () => ({
          message: `An access to ${hex(addressOf(request.page))} faulted and has nowhere to go: ${buffer}.`,
          needed: `2 in CTRL[${CTRL.onFault.high}:${CTRL.onFault.low}], and IVRP_PADDR, before any port is translated`,
        }),
        auditor.culprits.write(soc.registers.IVRP_PADDR),
      );
      return request.discard();
    }
    const region = context.memory.find(buffer);
    for (let done = 0; done < request.length;) {
      const at = (request.offset + done) % PROTECT_BYTES;
      const count = Math.min(request.length - done, PROTECT_BYTES - at);
      region?.ram?.copy(request.write, buffer - region.base + at, request.data, request.start + done, count);
      done += count;
    }
    return 'done';
  }
}
