/** One OMAP MMU, as its driver reaches it. */
import { PAGE_SIZE } from '../../../../devices/core/bits.js';
import {
  CAM,
  CNTL,
  DSP_SYS_MMU_CONFIG,
  FAULT_AD,
  FAULT_NAMES,
  FAULT_STATUS,
  FLUSH_ENTRY,
  GFLUSH,
  GPR,
  IRQENABLE,
  IRQSTATUS,
  LD_TLB,
  LOCK,
  MMU_CONFIG,
  PAGE_SIZES,
  RAM,
  SYSCONFIG,
  SYSSTATUS,
  TLB_SLOTS,
  TTB,
  type FaultName,
} from '../../../../iommu/omap/layouts/registers.js';
import { pollUntil, RegisterWindow } from '../../bus.js';
import type { DriverContext } from '../driver.js';
import type { Leaf } from '../page-table.js';

const ALL_FAULTS = IRQENABLE.pack(Object.fromEntries(FAULT_NAMES.map((name) => [name, true])));

export interface Mode {
  readonly root: number;
  readonly walker: boolean;
  /** Whether a fault holds its access, or ends it. */
  readonly stalls: boolean;
}

export interface RecordedFault {
  readonly name: FaultName;
  readonly address: number;
  readonly write: boolean;
}

export class Hardware {
  private readonly registers: RegisterWindow;
  private readonly dsp: { registers: RegisterWindow; instance: number } | undefined;
  private victim = 0;

  constructor({ bus, base, firmware: { dspSystem, instance } }: DriverContext) {
    this.registers = new RegisterWindow(bus, base);
    if (dspSystem) this.dsp = { registers: new RegisterWindow(bus, Number(dspSystem)), instance: Number(instance) };
  }

  /** Leaves addresses physical. */
  reset(): void {
    this.registers.write(SYSCONFIG, SYSCONFIG.pack({ SOFTRESET: true }));
    pollUntil(this.registers.bus, 'the reset of an MMU', () => this.registers.read(SYSSTATUS) !== 0);
  }

  /** Writes every register that matters, so it also serves after a reset of the DSP. */
  translate(mode: Mode): void {
    this.registers.write(TTB, mode.root);
    this.flushAll();
    if (this.dsp) {
      const words = [this.dsp.registers.read(DSP_SYS_MMU_CONFIG)];
      MMU_CONFIG[this.dsp.instance].enable.set(words, true);
      this.dsp.registers.write(DSP_SYS_MMU_CONFIG, words[0]);
    }
    this.setMode(mode);
    this.setInterrupts(true);
  }

  setInterrupts(enabled: boolean): void {
    this.registers.write(IRQENABLE, enabled ? ALL_FAULTS : 0);
  }

  flushAll(): void {
    this.registers.write(GFLUSH, 1);
  }

  flushPage(page: number): void {
    this.registers.write(CAM, page * PAGE_SIZE);
    this.registers.write(FLUSH_ENTRY, 1);
  }

  /** Takes the slots that are not locked in turn. */
  load({ page, pages, physical }: Leaf): void {
    const { registers } = this;
    const base = LOCK.BASEVALUE.of(registers.read(LOCK));
    const PAGESIZE = PAGE_SIZES.findIndex((shape) => shape.pages === pages);
    this.victim = Math.max(base, (this.victim + 1) % TLB_SLOTS);
    registers.write(LOCK, LOCK.pack({ BASEVALUE: base, CURRENTVICTIM: this.victim }));
    registers.write(CAM, CAM.pack({ VATAG: page * PAGE_SIZE, V: true, PAGESIZE }));
    registers.write(RAM, physical);
    registers.write(FLUSH_ENTRY, 1);
    registers.write(LD_TLB, 1);
  }

  recordedFault(): RecordedFault | undefined {
    const status = this.registers.read(IRQSTATUS);
    const name = FAULT_NAMES.find((each) => IRQSTATUS[each].of(status));
    if (!name) return undefined;
    const write = !FAULT_STATUS.READ.of(this.registers.read(FAULT_STATUS));
    return { name, address: this.registers.read(FAULT_AD), write };
  }

  /** Held accesses try again, except those that missed the TLB. */
  acknowledge(): void {
    this.registers.write(IRQSTATUS, ALL_FAULTS);
  }

  /** Has the held accesses fault again, this time with a bus error. */
  endStalls(mode: Mode): void {
    this.setMode({ ...mode, walker: true, stalls: false });
    this.acknowledge();
    this.acknowledge();
    this.setMode(mode);
  }

  private setMode({ walker, stalls }: Mode): void {
    this.registers.write(GPR, GPR.pack({ BUS_ERR_BACK_EN: !stalls }));
    this.registers.write(CNTL, CNTL.pack({ MMUENABLE: true, TWLENABLE: walker }));
  }
}
