/** One SMMU as the parts of its driver share it, and the sequence that starts it (SMMUv3 §3.11). */
import { pow2 } from '../../../../devices/core/bits.js';
import { encodeCommand } from '../../../../iommu/smmuv3/layouts/commands.js';
import * as R from '../../../../iommu/smmuv3/layouts/registers.js';
import { pollUntil, RegisterWindow } from '../../bus.js';
import { IdPool } from '../../id-pool.js';
import type { DriverContext } from '../driver.js';
import { memoryAttributes, readCapabilities, type Capabilities } from './capabilities.js';
import { CommandQueue, OutputQueue } from './queues.js';
import { StreamTable } from './stream-table.js';

const DEVICE_NGNRE = 0b0001;

export class Hardware {
  readonly registers: RegisterWindow;
  readonly capabilities: Capabilities;
  readonly commands: CommandQueue;
  readonly events: OutputQueue;
  readonly pageRequests: OutputQueue | undefined;
  readonly streamTable: StreamTable;
  readonly asids: IdPool;
  /** Streams with stage 1 alone have VMID 0. */
  readonly vmids: IdPool;
  /** Without E2H, the EL2 regime is one address space. */
  readonly el2Spaces = new IdPool('EL2 address spaces', 0, 0);

  constructor(readonly context: DriverContext) {
    const registers = (this.registers = new RegisterWindow(context.bus, context.base));
    const capabilities = (this.capabilities = readCapabilities(registers, context.options));
    const { ats, pri, hyp, options } = capabilities;
    this.asids = new IdPool('ASIDs', 1, pow2(capabilities.asidBits) - 1);
    this.vmids = new IdPool('VMIDs', 1, pow2(capabilities.vmidBits) - 1);

    registers.write(R.GBPA, R.GBPA.pack({ Update: 1, ABORT: 1 }));
    pollUntil(context.bus, 'SMMU_GBPA', () => !R.GBPA.Update.of(registers.read(R.GBPA)));
    this.update(R.CR0, R.CR0ACK, 0);
    this.update(R.IRQ_CTRL, R.IRQ_CTRLACK, 0);
    this.acknowledgeErrors();
    const { cache, share } = memoryAttributes(capabilities);
    const table = { TABLE_IC: cache, TABLE_OC: cache, TABLE_SH: share };
    registers.write(R.CR1, R.CR1.pack({ ...table, QUEUE_IC: cache, QUEUE_OC: cache, QUEUE_SH: share }));
    registers.write(R.CR2, R.CR2.pack({ RECINVSID: 1, E2H: hyp && options.e2h }));

    this.commands = new CommandQueue(registers, context.pages, capabilities);
    this.events = new OutputQueue(registers, R.EVENTQ, context.pages, capabilities);
    this.pageRequests = pri ? new OutputQueue(registers, R.PRIQ, context.pages, capabilities) : undefined;
    this.streamTable = new StreamTable(registers, context.pages, capabilities, this.commands);
    const enables = { CMDQEN: 1, EVENTQEN: 1, PRIQEN: pri, ATSCHK: ats };
    this.update(R.CR0, R.CR0ACK, R.CR0.pack(enables));
    this.commands.run([
      encodeCommand('CMD_CFGI_STE_RANGE', { Range: 31 }),
      encodeCommand('CMD_TLBI_NSNH_ALL', {}),
      ...(hyp ? [encodeCommand('CMD_TLBI_EL2_ALL', {})] : []),
    ]);
    this.update(R.CR0, R.CR0ACK, R.CR0.pack({ ...enables, SMMUEN: 1 }));
  }

  /** Gives each source an MSI if it can have one, and otherwise listens to its wire. */
  enableInterrupts(handlers: Record<R.InterruptSource, () => void>): void {
    const { registers, context, capabilities } = this;
    const { msi, pri, options } = capabilities;
    for (const source of pri ? (['eventq', 'gerror', 'priq'] as const) : (['eventq', 'gerror'] as const)) {
      const { address, data, attributes } = R.INTERRUPT_SOURCES[source];
      const handler = handlers[source];
      const message = msi && options.interrupts === 'msi' ? context.interrupts.allocateMessage(handler) : undefined;
      if (msi) registers.write(address, message?.address ?? 0);
      if (!message) {
        context.interrupts.onLine(source, handler);
        continue;
      }
      registers.write(data, message.data);
      registers.write(attributes, attributes.pack({ MemAttr: DEVICE_NGNRE }));
    }
    this.update(R.IRQ_CTRL, R.IRQ_CTRLACK, R.IRQ_CTRL.pack({ EVENTQ_IRQEN: 1, GERROR_IRQEN: 1, PRIQ_IRQEN: pri }));
  }

  /** Returns the global errors that were active. */
  acknowledgeErrors(): R.GlobalError[] {
    const errors = this.registers.read(R.GERROR);
    const active = (errors ^ this.registers.read(R.GERRORN)) >>> 0;
    if (active !== 0) this.registers.write(R.GERRORN, errors);
    return R.GLOBAL_ERROR_NAMES.filter((name) => R.GERROR[name].of(active));
  }

  private update<T extends typeof R.CR0 | typeof R.IRQ_CTRL>(register: T, acknowledgement: T, value: number): void {
    this.registers.write(register, value);
    pollUntil(this.context.bus, 'the SMMU to acknowledge', () => this.registers.read(acknowledgement) === value);
  }
}
