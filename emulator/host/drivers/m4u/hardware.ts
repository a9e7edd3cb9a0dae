/** An M4U and its larbs, as their driver reaches them. */
import * as z from 'zod';
import { addressOf, GiB, PAGE_SIZE } from '../../../../devices/core/bits.js';
import { MILLISECOND } from '../../../../devices/core/clock.js';
import {
  CPE_DONE,
  FAULT_BITS,
  FAULT_RECORDS,
  FAULT_ST1,
  INFRA_MISC,
  INT_CONTROL0,
  INT_MAIN_CONTROL,
  INVALIDATE,
  INVLD_END,
  INVLD_START,
  L2_FAULT_ST,
  PORTS,
  PT_BASE,
} from '../../../../iommu/m4u/layouts/registers.js';
import { SOCS, type Soc, type SocName } from '../../../../iommu/m4u/layouts/socs.js';
import { HardwareTimeout, pollUntil, RegisterWindow } from '../../bus.js';
import type { FixedComponent } from '../../hardware.js';
import type { DriverContext, FaultReport } from '../driver.js';

const FIRMWARE = z.object({
  soc: z.enum(Object.keys(SOCS) as SocName[]),
  larbs: z.array(z.string()),
  infracfg: z.string().optional(),
});

const FLUSH_TIMEOUT = MILLISECOND;
const ALL_WALK_INTERRUPTS = 0x6f;
const ALL_MAIN_INTERRUPTS = 0x3fff;

export class Hardware {
  readonly soc: Soc;
  readonly fourGigabyteMode: boolean;
  private readonly registers: RegisterWindow;
  private readonly larbs: Map<number, RegisterWindow>;
  private readonly protect: number;

  constructor({ bus, base, firmware, blocks, pages }: DriverContext) {
    const properties = FIRMWARE.parse(firmware.properties);
    const windowOf = (block: FixedComponent): RegisterWindow => new RegisterWindow(bus, block.base);
    const infracfg = blocks.find(({ id }) => id === properties.infracfg);
    const larbs = blocks.filter(({ id }) => properties.larbs.includes(id));
    this.soc = SOCS[properties.soc];
    this.registers = new RegisterWindow(bus, base);
    this.larbs = new Map(larbs.map((larb) => [Number(larb.properties.index), windowOf(larb)]));
    this.fourGigabyteMode = !!infracfg && INFRA_MISC.fourGigabyteMode.of(windowOf(infracfg).read(INFRA_MISC)) === 1;
    this.protect = pages.allocate(PAGE_SIZE, { below: 4 * GiB });
  }

  /** The M4U's address for one of the CPU's. */
  output(physical: number): number {
    return this.fourGigabyteMode && physical < 4 * GiB ? physical + 4 * GiB : physical;
  }

  /** Writes every register that matters, so it also serves after a loss of power. */
  useTable(root: number): void {
    const { CTRL, IVRP_PADDR } = this.soc.registers;
    const protect = this.output(this.protect);
    this.registers.write(CTRL, CTRL.pack({ onFault: 'protect' }));
    this.registers.write(IVRP_PADDR, IVRP_PADDR.pack({ low: protect, high: protect }));
    this.registers.write(INT_CONTROL0, ALL_WALK_INTERRUPTS);
    this.registers.write(INT_MAIN_CONTROL, ALL_MAIN_INTERRUPTS);
    this.registers.write(PT_BASE, root);
    this.flushAll();
  }

  /** @param region Which 4 GiB of the table the port uses, or undefined for physical addresses. */
  setPort(streamId: number, region: number | undefined): void {
    const larb = this.larbs.get(Math.floor(streamId / PORTS));
    const { register, enable, regions } = this.soc.ports[streamId % PORTS];
    if (!larb) return;
    const words = [larb.read(register)];
    enable.set(words, region !== undefined);
    for (const field of regions) field.set(words, region ?? 0);
    larb.write(register, words[0]);
  }

  flushAll(): void {
    this.selectAllTlbs();
    this.registers.write(INVALIDATE, INVALIDATE.pack({ all: true }));
  }

  /** Like Linux, it flushes everything if that takes too long. */
  flushRange(page: number, pages: number): void {
    const { registers } = this;
    const [first, last] = [page, page + pages - 1].map((each) => each * PAGE_SIZE);
    this.selectAllTlbs();
    registers.write(CPE_DONE, 0);
    registers.write(INVLD_START, INVLD_START.pack({ low: first, high: first }));
    registers.write(INVLD_END, INVLD_END.pack({ low: last, high: last }));
    registers.write(INVALIDATE, INVALIDATE.pack({ range: true }));
    try {
      pollUntil(registers.bus, 'a range flush', () => registers.read(CPE_DONE) !== 0, FLUSH_TIMEOUT);
    } catch (error) {
      if (!(error instanceof HardwareTimeout)) throw error;
      this.flushAll();
    }
  }

  /** Reads and clears the fault that each MMU has recorded. */
  takeFaults(): FaultReport[] {
    const status = this.registers.read(FAULT_ST1);
    if (status === 0) return [];
    const reports = FAULT_RECORDS.flatMap((record, mmu) =>
      record.status.of(status) ? [this.readFault(mmu, record.status.of(status))] : [],
    );
    this.registers.write(INT_CONTROL0, INT_CONTROL0.pack({ enables: ALL_WALK_INTERRUPTS, clear: true }));
    return reports;
  }

  private readFault(mmu: number, status: number): FaultReport {
    const { FAULT_VA, INT_ID } = FAULT_RECORDS[mmu];
    const { inputs, subInputs } = this.soc;
    const [place, master] = [this.registers.read(FAULT_VA), this.registers.read(INT_ID)];
    const [source, port] = [INT_ID.source.of(master), INT_ID.port.of(master)];
    const larb = inputs[Math.floor(source / subInputs)]?.[source % subInputs] ?? 0;
    return {
      ...this.causeOf(status),
      streamId: larb * PORTS + port,
      iova: addressOf((FAULT_VA.low.of(place) + FAULT_VA.high.of(place)) / PAGE_SIZE),
      write: FAULT_VA.write.of(place) === 1,
      details: { larb, port, mmu, layer: FAULT_VA.layer.of(place) },
    };
  }

  private causeOf(status: number): Pick<FaultReport, 'fault' | 'reason'> {
    if (status & FAULT_BITS.tlbMiss) return { fault: 'walk', reason: 'tlbMiss' };
    if (!(status & FAULT_BITS.translation)) return { fault: 'address-size', reason: 'invalidAddress' };
    if (this.registers.read(L2_FAULT_ST) !== 0) return { fault: 'walk', reason: 'tableWalk' };
    return { fault: 'translation', reason: 'translation' };
  }

  private selectAllTlbs(): void {
    const { INV_SEL } = this.soc.registers;
    this.registers.write(INV_SEL, INV_SEL.pack({ main: true, prefetch: true }));
  }
}
