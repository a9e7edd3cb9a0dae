/** One MMU: its registers, and the requests that reach it from devices. */
import { hex } from '../../devices/core/bits.js';
import type { JsonObject } from '../../devices/core/component.js';
import { reference, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import type { DmaRequest, DmaStatus } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import type { MmioHandler } from '../../devices/core/mmio.js';
import { RegisterFile, type RegisterWrite } from '../../devices/core/register-file.js';
import type { State } from '../../devices/core/state.js';
import { Supply } from '../../devices/soc/supply.js';
import { zeroCounts } from '../common/counters.js';
import type { Inspector } from '../common/explanation.js';
import { traceFault, type Iommu, type IommuContext, type MasterPort } from '../common/iommu.js';
import { Auditor } from '../sanitizer/auditor.js';
import { TableAudit } from '../short-descriptor/audit.js';
import { LeafCounts } from '../short-descriptor/counters.js';
import { ARM_FORMAT, MASTER_PAGES } from '../short-descriptor/format.js';
import { LiveShortTables } from '../short-descriptor/live.js';
import { walkFormats } from '../short-descriptor/stored.js';
import { outputPage, Walker, type Fetch, type Leaf } from '../short-descriptor/walk.js';
import { DspSystem } from './blocks/dsp-system.js';
import { COUNTERS } from './counters.js';
import { OmapInspector } from './explain/inspector.js';
import { faultOf, Faults } from './interface/faults.js';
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
} from './layouts/registers.js';
import { SECTIONS, type Parts } from './parts.js';
import type { OmapProperties } from './properties.js';
import { Tlb } from './translation/caches.js';

/** The registers in which a bit that belongs to no field is a driver's mistake. */
const CHECKED = ['IRQENABLE', 'CNTL', 'TTB', 'LOCK', 'LD_TLB', 'CAM', 'RAM', 'GFLUSH', 'FLUSH_ENTRY'] as const;

export class OmapUnit implements Iommu {
  readonly size = REGISTER_SPACE;
  readonly registers: MmioHandler;
  readonly injectable = ['walk-abort'] as const;
  isOccupied = false;
  private readonly parts: Parts;
  private readonly walker: Walker;
  private readonly tables: TableAudit;
  private readonly live: LiveShortTables;
  private readonly tlb: Tlb;
  private readonly faults: Faults;
  private readonly counts = zeroCounts(COUNTERS);
  private readonly leaves = new LeafCounts();

  constructor(
    context: IommuContext,
    private readonly properties: OmapProperties,
  ) {
    const { id } = context;
    const dsp = properties.dsp === undefined ? undefined : context.component(properties.dsp, DspSystem);
    if (dsp && (properties.clock !== 'none' || properties.reset !== 'none')) {
      throw new InputError(`${id} has the clock and reset of its DSP; set them on ${dsp.id}`);
    }
    const supply = dsp?.supply ?? new Supply(context, properties);
    const registers = new RegisterFile(REGISTERS, context);
    const auditor = new Auditor(context, registers);
    this.parts = { context, registers, supply, auditor, dsp, instance: properties.instance };
    this.registers = supply.guard(registers, id);
    this.walker = new Walker(context, ARM_FORMAT);
    this.tables = new TableAudit(auditor, this.walker);
    this.live = new LiveShortTables(auditor, ARM_FORMAT, SECTIONS.tlb, () => {
      const walks = supply.running && registers.isSet(CNTL.MMUENABLE) && registers.isSet(CNTL.TWLENABLE);
      return walks ? registers.get(TTB.TTBADDRESS) : 0;
    });
    this.tlb = new Tlb(this.parts, this.tables);
    this.faults = new Faults(this.parts);

    dsp?.connect(properties.instance, id, () => this.faults.abort());
    supply.onChange((wiped) => (wiped ? this.reset() : this.faults.updateLine()));
    supply.onChange(() => supply.running || this.live.refresh());
    supply.onRefusal = (message) =>
      auditor.violation('unclocked-access', SECTIONS.gates, 'stopped', () => ({
        message,
        needed: 'the clock on and the reset released, which in Linux takes a runtime PM reference',
      }));
    this.wireRegisters();
  }

  dma(request: DmaRequest): DmaStatus {
    return this.parts.auditor.serve(request, this.route);
  }

  inspect(): Inspector {
    return new OmapInspector(this.parts, this.walker, this.tlb);
  }

  persist(state: State): void {
    state.child('registers', this.parts.registers);
    this.tlb.persist(state.within('tlb'), walkFormats(this.walker));
    state.child('faults', this.faults);
    state.child('leaves', this.leaves);
    state.counts('counts', this.counts);
    if (state.restoring) this.live.restart();
  }

  connectMaster(): MasterPort {
    const { context } = this.parts;
    const { companion } = this.properties;
    const mmus = [...(companion === undefined ? [] : [context.component(companion, OmapUnit)]), this];
    const iommus = mmus.map(({ parts }) => reference(parts.context.id));
    this.isOccupied = true;
    // An MMU cannot tell its masters apart.
    return { streamId: 0, route: this, deviceTree: { iommus } };
  }

  reset(): void {
    this.counts.wipes++;
    this.parts.registers.reset();
    this.live.refresh();
    this.tlb.clear();
    this.faults.forget();
  }

  counters(): Record<string, number> {
    return { ...this.leaves.counters(), ...this.counts, ...this.faults.counts, ...this.tlb.counters() };
  }

  describe(): JsonObject {
    const { dsp, instance } = this.parts;
    return dsp ? { instance, dspSystem: hex(dsp.base) } : {};
  }

  deviceTree(): DeviceTreeNode {
    const { context, supply, dsp, instance } = this.parts;
    return {
      name: 'mmu',
      bus: supply.bus(context.id),
      properties: {
        compatible: dsp ? 'ti,dra7-dsp-iommu' : 'ti,dra7-iommu',
        '#iommu-cells': 0,
        'ti,syscon-mmuconfig': dsp && [reference(dsp.id), instance],
        'ti,iommu-bus-err-back': this.properties.busErrorBack,
      },
    };
  }

  private wireRegisters(): void {
    const { registers } = this.parts;
    registers.onWrite(SYSCONFIG, (write) => write.written(SYSCONFIG.SOFTRESET) && this.reset());
    registers.onWrite(CNTL, (write) => this.control(write));
    registers.onWrite(TTB, () => this.live.refresh('TTB'));
    registers.onRead(READ_CAM, () => {
      registers.setValue(READ_CAM, this.tlb.victim.cam);
      this.live.tlbRead();
    });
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
      this.flushed('FLUSH_ENTRY');
    });
    registers.onWrite(GFLUSH, (write) => {
      if (!write.written(GFLUSH.GLOBALFLUSH)) return;
      this.counts.globalFlushes++;
      this.tlb.flushAll();
      this.flushed('GFLUSH');
    });
    for (const name of CHECKED) registers.acceptWhen(REGISTERS[name], (write) => this.checkBits(name, write));
  }

  private flushed(register: 'FLUSH_ENTRY' | 'GFLUSH'): void {
    this.live.flushStarted(register);
    this.live.synchronized();
  }

  private control(write: RegisterWrite): void {
    const { registers } = this.parts;
    this.live.refresh('CNTL');
    if (registers.isSet(CNTL.MMUENABLE)) this.faults.resumeMisses(() => registers.isSet(CNTL.TWLENABLE));
    else if (write.before(CNTL.MMUENABLE)) this.faults.forget();
  }

  private checkBits(name: (typeof CHECKED)[number], { data }: RegisterWrite): true {
    const stray = REGISTERS[name].reservedBits(data);
    if (stray.length > 0) {
      this.parts.auditor.violation('reserved-value', SECTIONS.registers, name, () => ({
        message: `${name} was given ${hex(data[0], 8)}, and has no bit ${stray.join(', ')}.`,
      }));
    }
    return true;
  }

  private readonly route = (request: DmaRequest): DmaStatus => {
    const { context, registers, supply, dsp, instance } = this.parts;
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
    const { registers } = this.parts;
    const root = registers.get(TTB.TTBADDRESS);
    const slot = this.tlb.lookup(request.page);
    if (slot === 'several') return this.faults.raise(request, 'MULTIHITFAULT');
    if (slot) {
      const leaf = slot.walked?.value;
      if (leaf && leaf.root !== root)
        this.tables.reportOldRoot(leaf, root, TTB, SECTIONS.tlb, 'GFLUSH = 1 with a new TTB');
      return this.pass(request, slot);
    }
    if (!registers.isSet(CNTL.TWLENABLE)) return this.faults.raise(request, 'TLBMISS');
    const walk = this.walker.walk(root, request.page, this.fetch);
    this.tables.inspect(walk);
    if (walk.kind !== 'leaf') return this.faults.raise(request, faultOf(walk));
    this.tlb.fill(walk);
    this.live.used(walk.provenance);
    return this.pass(request, walk);
  }

  private pass(request: DmaRequest, leaf: Pick<Leaf, 'shape' | 'output'>): DmaStatus {
    this.leaves.add(leaf.shape);
    request.page = outputPage(leaf, request.page);
    return this.parts.context.memory.dma(request);
  }

  private readonly fetch: Fetch = (level, address, page) => {
    const { id, injector } = this.parts.context;
    const descriptor = injector?.strikes('walk-abort', id) ? undefined : this.walker.fromMemory(level, address, page);
    if (!descriptor) return undefined;
    this.counts.tableReads++;
    this.walker.trace(descriptor);
    return descriptor;
  };

  private reportDetour({ device, address }: DmaRequest): void {
    const { auditor, dsp, instance } = this.parts;
    const { low } = MMU_CONFIG[instance].enable;
    auditor.violation(
      'register-sequence',
      SECTIONS.gates,
      'DSP_SYS_MMU_CONFIG',
      () => ({
        message:
          `The MMU is enabled in CNTL, but its bit in DSP_SYS_MMU_CONFIG of ${dsp?.id} is clear.\n` +
          `The access by ${device} to ${hex(address)} went round it, to that physical address.`,
        needed: `bit ${low} of DSP_SYS_MMU_CONFIG set whenever the MMU is enabled`,
        facts: { address: hex(address) },
      }),
      auditor.culprits.write(CNTL),
    );
  }
}
