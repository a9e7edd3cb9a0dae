/** MediaTek's multimedia IOMMU: one table for all masters, and no permissions. */
import * as z from 'zod';
import { addressOf, hex, PAGE_SIZE } from '../../devices/core/bits.js';
import { MICROSECOND, SECOND } from '../../devices/core/clock.js';
import { reference, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import type { DmaRequest, DmaStatus } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import { bits } from '../../devices/core/layout.js';
import type { MmioHandler } from '../../devices/core/mmio.js';
import { identifier, integer, list } from '../../devices/core/properties.js';
import { RegisterFile, type RegisterWrite } from '../../devices/core/register-file.js';
import type { State } from '../../devices/core/state.js';
import { Supply } from '../../devices/soc/supply.js';
import type { Inspector } from '../common/explanation.js';
import { traceFault, type Iommu, type IommuContext, type IommuType, type MasterPort } from '../common/iommu.js';
import { Auditor } from '../sanitizer/auditor.js';
import { LeafCounts } from '../short-descriptor/counts.js';
import { MASTER_PAGES } from '../short-descriptor/format.js';
import { outputPage, type Leaf, type Walk } from '../short-descriptor/walk.js';
import { Faults } from './faults.js';
import { Flushes } from './flushes.js';
import { Infracfg } from './infracfg.js';
import { M4uInspector } from './inspector.js';
import { decodeLog } from './log.js';
import { m4uMaster, Masters, type M4uMaster } from './masters.js';
import { MAX_LARBS, PORT_BITS, PORTS, PT_BASE, REGISTER_SPACE } from './registers.js';
import { Larb, SUPPLY_PROPERTIES } from './smi.js';
import { socName, SOCS } from './socs.js';
import { Tlbs } from './tlbs.js';
import { cpuPage, SECTIONS, type Unit } from './unit.js';

/** Between the walk attributes and the address in PT_BASE. */
const MISALIGNMENT = bits(13, 7);

const properties = z.strictObject({
  soc: socName,
  larbs: list(identifier(), MAX_LARBS).describe('its local arbiters'),
  infracfg: identifier().optional().describe('where 4GB mode is set, on a SoC that has it'),
  rangeFlushTime: integer(1, SECOND)
    .default(2 * MICROSECOND)
    .describe('how long a range flush takes, in nanoseconds'),
  ...SUPPLY_PROPERTIES,
});

type Properties = z.output<typeof properties>;

export class M4u implements Iommu<M4uMaster> {
  readonly size = REGISTER_SPACE;
  readonly registers: MmioHandler;
  readonly injectable = ['walk-abort', 'slow-invalidation', 'lost-invalidation'] as const;
  private readonly unit: Unit;
  /** By index. */
  private readonly larbs: readonly (Larb | undefined)[];
  private readonly masters: Masters;
  private readonly tlbs: Tlbs;
  private readonly flushes: Flushes;
  private readonly faults: Faults;
  private readonly counts = { bypassed: 0, mmu0: 0, mmu1: 0, above4GiB: 0, remapped: 0, wipes: 0 };
  private readonly leaves = new LeafCounts();

  constructor(
    context: IommuContext,
    private readonly settings: Properties,
  ) {
    const soc = SOCS[settings.soc];
    const infracfg = findInfracfg(context, settings);
    const registers = new RegisterFile(soc.registers, context).steering(context);
    const supply = new Supply(context, settings);
    const auditor = new Auditor(context);
    this.unit = { context, soc, registers, supply, auditor, infracfg };
    this.registers = supply.guard(registers);
    const larbs = findLarbs(context, settings);
    this.larbs = Array.from({ length: MAX_LARBS }, (_, index) => larbs.get(index));
    this.masters = new Masters(context.id, [...larbs.keys()]);
    this.tlbs = new Tlbs(this.unit);
    this.flushes = new Flushes(this.unit, this.tlbs, settings.rangeFlushTime);
    this.faults = new Faults(this.unit);

    registers.onWrite(PT_BASE, (write) => this.checkTableBase(write));
    supply.onChange((wiped) => (wiped ? this.reset() : this.faults.updateLine()));
    const blocks = [...larbs.values()].flatMap((larb) => [larb, larb.common]);
    for (const block of [{ id: context.id, supply }, ...blocks]) {
      block.supply.onRefusal = (message) =>
        auditor.violation('unclocked-access', SECTIONS.gates, block.id, () => ({
          message,
          needed: `the clock and power of ${block.id} on, which in Linux takes a runtime PM reference`,
        }));
    }
  }

  dma(request: DmaRequest): DmaStatus {
    return this.unit.auditor.serve(request, this.route);
  }

  inspect(): Inspector {
    return new M4uInspector(this.unit, this.larbs, this.tlbs);
  }

  persist(state: State): void {
    state.child('registers', this.unit.registers);
    state.child('tlbs', this.tlbs);
    state.child('flushes', this.flushes);
    state.child('faults', this.faults);
    state.child('leaves', this.leaves);
    state.counts('counts', this.counts);
  }

  connectMaster(id: string, master: M4uMaster): MasterPort {
    const { streamId, larb, port } = this.masters.connect(id, master);
    const deviceTree = { iommus: [reference(this.unit.context.id), streamId] };
    return { streamId, route: this, deviceTree, describe: { larb, port } };
  }

  reset(): void {
    this.counts.wipes++;
    this.unit.registers.reset();
    this.tlbs.clear();
    this.flushes.reset();
    this.faults.updateLine();
  }

  counters(): Record<string, number> {
    const { leaves, counts, flushes, faults, tlbs } = this;
    return { ...leaves.counters(), ...counts, ...flushes.counts, ...faults.counts, ...tlbs.counters() };
  }

  deviceTree(): DeviceTreeNode {
    const { soc, larbs, infracfg } = this.settings;
    return this.unit.supply.node('iommu', ['bclk'], {
      compatible: `mediatek,${soc}-m4u`,
      'mediatek,larbs': larbs.map(reference),
      'mediatek,infracfg': infracfg === undefined ? undefined : reference(infracfg),
      '#iommu-cells': 1,
    });
  }

  private readonly route = (request: DmaRequest): DmaStatus => {
    const { context, supply } = this.unit;
    const larb = this.larbs[request.streamId >>> PORT_BITS];
    const port = request.streamId & (PORTS - 1);
    if (!larb) return this.refuse(request);
    if (!larb.supply.running) return this.refuse(request, larb.supply);
    if (!larb.common.supply.running) return this.refuse(request, larb.common.supply);
    if (!larb.isTranslated(port)) {
      this.counts.bypassed++;
      return context.memory.dma(request);
    }
    if (!supply.running) return this.refuse(request, supply);
    request.page = larb.iovaPage(port, request.page);
    return this.translate(request, larb);
  };

  private translate(request: DmaRequest, larb: Larb): DmaStatus {
    const { page } = request;
    const mmu = larb.common.mmuOf(larb.input);
    const walk = this.tlbs.translate(mmu, page);
    const target = walk.kind === 'leaf' ? cpuPage(this.unit, outputPage(walk, page)) : undefined;
    if (walk.kind !== 'leaf' || target === undefined) {
      this.blameDriver(walk, page);
      return this.faults.raise(request, walk, mmu, larb.source);
    }
    this.count(walk, mmu, page, target);
    request.page = target;
    if (this.unit.context.shortcuts.wants(request)) this.offerShortcut(request, walk, mmu, page);
    const status = this.unit.context.memory.dma(request);
    // Memory that is there may refuse too, as a vfio-user client's does, and that is no fault of the table's.
    if (status === 'faulted' && target >= MASTER_PAGES && !this.unit.context.memory.find(target * PAGE_SIZE)) {
      this.reportHighBits(walk, page);
    }
    return status;
  }

  private count(leaf: Leaf, mmu: number, page: number, target: number, times = 1): void {
    this.leaves.add(leaf.shape, times);
    if (mmu === 0) this.counts.mmu0 += times;
    else this.counts.mmu1 += times;
    if (page >= MASTER_PAGES) this.counts.above4GiB += times;
    if (target !== outputPage(leaf, page)) this.counts.remapped += times;
  }

  private offerShortcut(request: DmaRequest, leaf: Leaf, mmu: number, page: number): void {
    const target = request.page;
    this.unit.context.shortcuts.offer(request, (times) => {
      this.tlbs.main[mmu].statistics.hits += times;
      this.count(leaf, mmu, page, target, times);
    });
  }

  private refuse(request: DmaRequest, stopped?: Supply): DmaStatus {
    stopped?.refuse(`A DMA by ${request.device}`);
    traceFault(this.unit.context, stopped ? 'unclocked' : 'noLarb', request);
    return request.fail('no-target');
  }

  /** Two faults are the doing of the IOMMU's driver, and not of the master's. */
  private blameDriver(walk: Walk, page: number): void {
    const { auditor } = this.unit;
    if (walk.kind === 'leaf') {
      auditor.violation('attribute-mismatch', SECTIONS.tables, '4GB mode', () => ({
        message: `${describeLeaf(walk, page)}. In 4GB mode the M4U reaches nothing below 4 GiB.`,
        needed: 'bit 9 in every leaf',
      }));
    } else if (walk.kind === 'abort' && walk.root === 0) {
      auditor.violation('register-sequence', SECTIONS.gates, 'no table', () => ({
        message: `A translated port accessed ${hex(addressOf(page))} while PT_BASE was 0, as it is after power-on.`,
        needed: 'PT_BASE written before a port is translated, and again each time that the power returns',
      }));
    }
  }

  private reportHighBits(leaf: Leaf, page: number): void {
    this.unit.auditor.violation('size-mismatch', SECTIONS.tables, 'high address bits', () => ({
      message: `${describeLeaf(leaf, page)}, where there is no memory. An M4U has address bits where Arm has AP and XN.`,
      needed: 'bits 9, 4 and 5 of a leaf clear, unless they are bits 32, 33 and 34 of its address',
    }));
  }

  private checkTableBase(write: RegisterWrite): void {
    if (!write.written(MISALIGNMENT)) return;
    this.unit.auditor.violation('reserved-value', SECTIONS.tables, 'PT_BASE', () => ({
      message: `PT_BASE was given ${hex(write.data[0])}, and drops bits 13:7 of that.`,
      needed: 'a level 1 table that is aligned to 16 KiB',
    }));
  }
}

function describeLeaf(leaf: Leaf, page: number): string {
  const { words, address } = leaf.provenance[leaf.level - 1];
  const output = hex(addressOf(outputPage(leaf, page)));
  return `The descriptor for ${hex(addressOf(page))}, ${hex(words[0], 8)} at ${hex(address)}, leads to ${output}`;
}

function findInfracfg(context: IommuContext, { soc, infracfg: id }: Properties): Infracfg | undefined {
  if (SOCS[soc].hasFourGigabyteMode !== (id !== undefined)) {
    throw new InputError(`the M4U of ${soc} ${id ? 'has no 4GB mode, so it takes no' : 'needs an'} infracfg`);
  }
  const infracfg = id === undefined ? undefined : context.component(id, Infracfg);
  infracfg?.configure(Math.max(0, ...context.memory.regions.map(({ ram, base, size }) => (ram ? base + size : 0))));
  return infracfg;
}

function findLarbs(context: IommuContext, { soc, larbs: ids }: Properties): Map<number, Larb> {
  if (ids.length === 0) throw new InputError('an M4U needs at least one larb');
  const larbs = new Map<number, Larb>();
  for (const larb of ids.map((id) => context.component(id, Larb))) {
    const twin = larbs.get(larb.index);
    if (twin) throw new InputError(`${larb.id} and ${twin.id} are both larb ${larb.index}`);
    if (larb.common.soc.name !== soc) throw new InputError(`${larb.id} is of ${larb.common.soc.name}, not of ${soc}`);
    larbs.set(larb.index, larb);
  }
  return larbs;
}

export const m4u: IommuType<Properties, M4uMaster> = {
  name: 'm4u',
  summary: 'MediaTek M4U: one short-descriptor table for all the masters on its local arbiters',
  properties,
  master: m4uMaster,
  decodeLog: (lines) => decodeLog(lines),
  create: (context, settings) => new M4u(context, settings),
};
