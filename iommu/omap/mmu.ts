/** An MMU of TI's OMAP family, as DRA7 has it: a TLB that software can load, a table walker, and no permissions. */
import * as z from 'zod';
import { hex } from '../../devices/core/bits.js';
import type { JsonObject } from '../../devices/core/component.js';
import { reference, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import type { DmaRequest, DmaStatus } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import type { MmioHandler } from '../../devices/core/mmio.js';
import { flag, identifier, integer } from '../../devices/core/properties.js';
import { RegisterFile, type RegisterWrite } from '../../devices/core/register-file.js';
import type { State } from '../../devices/core/state.js';
import { Supply } from '../../devices/soc/supply.js';
import type { Inspector } from '../common/explanation.js';
import { traceFault, type Iommu, type IommuContext, type IommuType, type MasterPort } from '../common/iommu.js';
import { Auditor } from '../sanitizer/auditor.js';
import { TableAudit } from '../short-descriptor/audit.js';
import { LeafCounts } from '../short-descriptor/counts.js';
import { ARM_FORMAT, MASTER_PAGES, type Shape } from '../short-descriptor/format.js';
import { walkFormats } from '../short-descriptor/stored.js';
import { outputPage, Walker, type Fetch, type Leaf } from '../short-descriptor/walk.js';
import { DspSystem, SUPPLY_PROPERTIES } from './dsp-system.js';
import { faultOf, Faults } from './faults.js';
import { OmapInspector } from './inspector.js';
import { decodeLog } from './log.js';
import {
  CNTL,
  FLUSH_ENTRY,
  GFLUSH,
  LD_TLB,
  MMU_CONFIG,
  READ_CAM,
  READ_RAM,
  REGISTER_SPACE,
  REGISTERS,
  SYSCONFIG,
  TTB,
} from './registers.js';
import { Tlb } from './tlb.js';
import { SECTIONS, type Unit } from './unit.js';

/** The registers in which a bit that belongs to no field is a driver's mistake. */
const CHECKED = ['IRQENABLE', 'CNTL', 'TTB', 'LOCK', 'LD_TLB', 'CAM', 'RAM', 'GFLUSH', 'FLUSH_ENTRY'] as const;

const properties = z.strictObject({
  dsp: identifier().optional().describe('the dsp-system of its DSP, whose gates it shares'),
  instance: integer(0, MMU_CONFIG.length - 1)
    .default(0)
    .describe("which of the DSP's MMUs it is: 0 for the core, 1 for EDMA"),
  companion: identifier().optional().describe("an MMU outside the DSP, for Linux to find first in a master's node"),
  busErrorBack: flag().default(false).describe('tells Linux to answer a fault with a bus error, and not to stall'),
  ...SUPPLY_PROPERTIES,
});

type Properties = z.output<typeof properties>;

export class OmapMmu implements Iommu {
  readonly size = REGISTER_SPACE;
  readonly registers: MmioHandler;
  readonly injectable = ['walk-abort'] as const;
  isOccupied = false;
  private readonly unit: Unit;
  private readonly walker: Walker;
  private readonly tables: TableAudit;
  private readonly tlb: Tlb;
  private readonly faults: Faults;
  private readonly counts = { bypassed: 0, tableReads: 0, entryFlushes: 0, globalFlushes: 0, wipes: 0 };
  private readonly leaves = new LeafCounts();

  constructor(
    context: IommuContext,
    private readonly settings: Properties,
  ) {
    const { id } = context;
    const dsp = settings.dsp === undefined ? undefined : context.component(settings.dsp, DspSystem);
    if (dsp && (settings.clock !== 'none' || settings.reset !== 'none')) {
      throw new InputError(`${id} has the clock and reset of its DSP; set them on ${dsp.id}`);
    }
    const supply = dsp?.supply ?? new Supply(context, settings);
    const registers = new RegisterFile(REGISTERS, context).steering(context);
    const auditor = new Auditor(context);
    this.unit = { context, registers, supply, auditor, dsp, instance: settings.instance };
    this.registers = supply.guard(registers, id);
    this.walker = new Walker(context, ARM_FORMAT);
    this.tables = new TableAudit(auditor, this.walker);
    this.tlb = new Tlb(this.unit, this.tables);
    this.faults = new Faults(this.unit);

    dsp?.connect(settings.instance, id, () => this.faults.abort());
    supply.onChange((wiped) => (wiped ? this.reset() : this.faults.updateLine()));
    supply.onRefusal = (message) =>
      auditor.violation('unclocked-access', SECTIONS.gates, 'stopped', () => ({
        message,
        needed: 'the clock on and the reset released, which in Linux takes a runtime PM reference',
      }));
    this.wireRegisters();
  }

  dma(request: DmaRequest): DmaStatus {
    return this.unit.auditor.serve(request, this.route);
  }

  inspect(): Inspector {
    return new OmapInspector(this.unit, this.walker, this.tlb);
  }

  persist(state: State): void {
    state.child('registers', this.unit.registers);
    this.tlb.persist(state.within('tlb'), walkFormats(this.walker));
    state.child('faults', this.faults);
    state.child('leaves', this.leaves);
    state.counts('counts', this.counts);
  }

  connectMaster(): MasterPort {
    const { context } = this.unit;
    const { companion } = this.settings;
    const mmus = [...(companion === undefined ? [] : [context.component(companion, OmapMmu)]), this];
    const iommus = mmus.map(({ unit }) => reference(unit.context.id));
    this.isOccupied = true;
    // An MMU cannot tell its masters apart.
    return { streamId: 0, route: this, deviceTree: { iommus } };
  }

  reset(): void {
    this.counts.wipes++;
    this.unit.registers.reset();
    this.tlb.clear();
    this.faults.forget();
  }

  counters(): Record<string, number> {
    return { ...this.leaves.counters(), ...this.counts, ...this.faults.counts, ...this.tlb.counters() };
  }

  describe(): JsonObject {
    const { dsp, instance } = this.unit;
    return dsp ? { instance, dspSystem: hex(dsp.base) } : {};
  }

  deviceTree(): DeviceTreeNode {
    const { context, supply, dsp, instance } = this.unit;
    return {
      name: 'mmu',
      bus: supply.bus(context.id),
      properties: {
        compatible: dsp ? 'ti,dra7-dsp-iommu' : 'ti,dra7-iommu',
        '#iommu-cells': 0,
        'ti,syscon-mmuconfig': dsp && [reference(dsp.id), instance],
        'ti,iommu-bus-err-back': this.settings.busErrorBack,
      },
    };
  }

  private wireRegisters(): void {
    const { registers } = this.unit;
    registers.onWrite(SYSCONFIG, (write) => write.written(SYSCONFIG.SOFTRESET) && this.reset());
    registers.onWrite(CNTL, (write) => this.control(write));
    registers.onRead(READ_CAM, () => registers.setValue(READ_CAM, this.tlb.victim.cam));
    registers.onRead(READ_RAM, () => registers.setValue(READ_RAM, this.tlb.victim.ram));
    registers.onWrite(LD_TLB, (write) => {
      if (!write.written(LD_TLB.LDTLBITEM)) return;
      this.tlb.load();
      this.faults.resumeMisses((page) => this.tlb.holds(page));
    });
    registers.onWrite(FLUSH_ENTRY, (write) => {
      if (!write.written(FLUSH_ENTRY.FLUSHENTRY)) return;
      this.counts.entryFlushes++;
      this.tlb.flushEntry();
    });
    registers.onWrite(GFLUSH, (write) => {
      if (!write.written(GFLUSH.GLOBALFLUSH)) return;
      this.counts.globalFlushes++;
      this.tlb.flushAll();
    });
    for (const name of CHECKED) registers.acceptWhen(REGISTERS[name], (write) => this.checkBits(name, write));
  }

  private control(write: RegisterWrite): void {
    const { registers } = this.unit;
    if (registers.isSet(CNTL.MMUENABLE)) this.faults.resumeMisses(() => registers.isSet(CNTL.TWLENABLE));
    else if (write.before(CNTL.MMUENABLE)) this.faults.forget();
  }

  private checkBits(name: (typeof CHECKED)[number], { data }: RegisterWrite): true {
    const stray = REGISTERS[name].reservedBits(data);
    if (stray.length > 0) {
      this.unit.auditor.violation('reserved-value', SECTIONS.registers, name, () => ({
        message: `${name} was given ${hex(data[0], 8)}, and has no bit ${stray.join(', ')}.`,
      }));
    }
    return true;
  }

  private readonly route = (request: DmaRequest): DmaStatus => {
    const { context, registers, supply, dsp, instance } = this.unit;
    const enabled = registers.isSet(CNTL.MMUENABLE);
    if (!enabled || dsp?.routesThrough(instance) === false) {
      if (enabled) this.reportDetour(request);
      this.counts.bypassed++;
      return context.memory.dma(request);
    }
    if (!supply.running) {
      supply.refuse(`A DMA by ${request.device}`, context.id);
      traceFault(context, 'unclocked', request);
      return request.fail('no-target');
    }
    request.page &= MASTER_PAGES - 1;
    return this.translate(request);
  };

  private translate(request: DmaRequest): DmaStatus {
    const { registers } = this.unit;
    const root = registers.get(TTB.TTBADDRESS);
    const slot = this.tlb.lookup(request.page);
    if (slot === 'several') return this.faults.raise(request, 'MULTIHITFAULT');
    if (slot) {
      const leaf = slot.walked?.value;
      if (leaf && leaf.root !== root) this.tables.reportOldRoot(leaf, root, SECTIONS.tlb, 'GFLUSH = 1 with a new TTB');
      return this.pass(request, slot, 'hit');
    }
    if (!registers.isSet(CNTL.TWLENABLE)) return this.faults.raise(request, 'TLBMISS');
    const walk = this.walker.walk(root, request.page, this.fetch);
    this.tables.inspect(walk);
    if (walk.kind !== 'leaf') return this.faults.raise(request, faultOf(walk));
    this.tlb.fill(walk);
    return this.pass(request, walk, 'walked');
  }

  private pass(request: DmaRequest, leaf: Pick<Leaf, 'shape' | 'output'>, way: 'hit' | 'walked'): DmaStatus {
    const { shortcuts, memory } = this.unit.context;
    this.leaves.add(leaf.shape);
    request.page = outputPage(leaf, request.page);
    if (way === 'hit' && shortcuts.wants(request)) this.offerShortcut(request, leaf.shape);
    return memory.dma(request);
  }

  private offerShortcut(request: DmaRequest, shape: Shape): void {
    this.unit.context.shortcuts.offer(request, (times) => {
      this.tlb.counts.hits += times;
      this.leaves.add(shape, times);
    });
  }

  private readonly fetch: Fetch = (level, address, page) => {
    const { id, injector } = this.unit.context;
    const descriptor = injector?.strikes('walk-abort', id) ? undefined : this.walker.fromMemory(level, address, page);
    if (!descriptor) return undefined;
    this.counts.tableReads++;
    this.walker.trace(descriptor);
    return descriptor;
  };

  private reportDetour({ device, address }: DmaRequest): void {
    const { auditor, dsp, instance } = this.unit;
    const { low } = MMU_CONFIG[instance].enable;
    auditor.violation('register-sequence', SECTIONS.gates, 'DSP_SYS_MMU_CONFIG', () => ({
      message:
        `The MMU is enabled in CNTL, but its bit in DSP_SYS_MMU_CONFIG of ${dsp?.id} is clear.\n` +
        `The access by ${device} to ${hex(address)} went round it, to that physical address.`,
      needed: `bit ${low} of DSP_SYS_MMU_CONFIG set whenever the MMU is enabled`,
      facts: { address: hex(address) },
    }));
  }
}

export const omap: IommuType<Properties> = {
  name: 'omap',
  summary: 'TI OMAP MMU as on DRA7: a table walker, and a TLB that software can load and lock',
  properties,
  decodeLog: (lines) => decodeLog(lines),
  create: (context, settings) => new OmapMmu(context, settings),
};
