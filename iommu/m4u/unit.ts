/** One M4U: its registers, and the requests that reach it from devices. */
import { addressOf, hex, PAGE_SIZE } from '../../devices/core/bits.js';
import { reference, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import type { DmaRequest, DmaStatus } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import { bits } from '../../devices/core/layout.js';
import type { MmioHandler } from '../../devices/core/mmio.js';
import { RegisterFile, type RegisterWrite } from '../../devices/core/register-file.js';
import type { State } from '../../devices/core/state.js';
import { Supply } from '../../devices/soc/supply.js';
import { zeroCounts } from '../common/counters.js';
import type { Inspector } from '../common/explanation.js';
import { traceFault, type Iommu, type IommuContext, type MasterPort } from '../common/iommu.js';
import { Auditor } from '../sanitizer/auditor.js';
import type { Blame } from '../sanitizer/places.js';
import { LeafCounts } from '../short-descriptor/counters.js';
import { MASTER_PAGES } from '../short-descriptor/format.js';
import { LiveShortTables } from '../short-descriptor/live.js';
import { outputPage, type Leaf, type Walk } from '../short-descriptor/walk.js';
import { Infracfg } from './blocks/infracfg.js';
import { Larb } from './blocks/smi.js';
import { COUNTERS } from './counters.js';
import { M4uInspector } from './explain/inspector.js';
import { Faults } from './interface/faults.js';
import { Invalidation } from './interface/invalidation.js';
import { MAX_LARBS, PORT_BITS, PORTS, PT_BASE, REGISTER_SPACE } from './layouts/registers.js';
import { SOCS } from './layouts/socs.js';
import { Masters, type M4uMaster } from './masters.js';
import { cpuPage, SECTIONS, type Parts } from './parts.js';
import type { M4uProperties } from './properties.js';
import { Caches } from './translation/caches.js';

/** Between the walk attributes and the address in PT_BASE. */
const MISALIGNMENT = bits(13, 7);

export class M4uUnit implements Iommu<M4uMaster> {
  readonly size = REGISTER_SPACE;
  readonly registers: MmioHandler;
  readonly injectable = ['walk-abort', 'slow-invalidation', 'lost-invalidation'] as const;
  private readonly parts: Parts;
  /** By index. */
  private readonly larbs: readonly (Larb | undefined)[];
  private readonly masters: Masters;
  private readonly caches: Caches;
  private readonly invalidation: Invalidation;
  private readonly faults: Faults;
  private readonly counts = zeroCounts(COUNTERS);
  private readonly leaves = new LeafCounts();

  constructor(
    context: IommuContext,
    private readonly properties: M4uProperties,
  ) {
    const soc = SOCS[properties.soc];
    const infracfg = findInfracfg(context, properties);
    const registers = new RegisterFile(soc.registers, context);
    const supply = new Supply(context, properties);
    const auditor = new Auditor(context, registers);
    const root = (): number => (supply.running ? registers.get(PT_BASE.table) : 0);
    const live = new LiveShortTables(auditor, soc.format, SECTIONS.tables, root);
    this.parts = { context, soc, registers, supply, auditor, live, infracfg };
    this.registers = supply.guard(registers);
    const larbs = findLarbs(context, properties);
    this.larbs = Array.from({ length: MAX_LARBS }, (_, index) => larbs.get(index));
    this.masters = new Masters(context.id, [...larbs.keys()]);
    this.caches = new Caches(this.parts);
    this.invalidation = new Invalidation(this.parts, this.caches, properties.rangeFlushTime);
    this.faults = new Faults(this.parts);

    registers.onWrite(PT_BASE, (write) => {
      this.checkTableBase(write);
      live.refresh('PT_BASE');
    });
    // When the clock returns, software has until its first flush to put its tables in order.
    supply.onChange(() => supply.running || live.refresh());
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
    return this.parts.auditor.serve(request, this.route);
  }

  inspect(): Inspector {
    return new M4uInspector(this.parts, this.larbs, this.caches);
  }

  persist(state: State): void {
    state.child('registers', this.parts.registers);
    state.child('tlbs', this.caches);
    state.child('flushes', this.invalidation);
    state.child('faults', this.faults);
    state.child('leaves', this.leaves);
    state.counts('counts', this.counts);
    if (state.restoring) this.parts.live.restart();
  }

  connectMaster(id: string, master: M4uMaster): MasterPort {
    const { streamId, larb, port } = this.masters.connect(id, master);
    const deviceTree = { iommus: [reference(this.parts.context.id), streamId] };
    return { streamId, route: this, deviceTree, describe: { larb, port } };
  }

  reset(): void {
    this.counts.wipes++;
    this.parts.registers.reset();
    this.parts.live.refresh();
    this.caches.clear();
    this.invalidation.reset();
    this.faults.updateLine();
  }

  counters(): Record<string, number> {
    const { leaves, counts, invalidation, faults, caches } = this;
    return { ...leaves.counters(), ...counts, ...invalidation.counts, ...faults.counts, ...caches.counters() };
  }

  deviceTree(): DeviceTreeNode {
    const { soc, larbs, infracfg } = this.properties;
    return this.parts.supply.node('iommu', ['bclk'], {
      compatible: `mediatek,${soc}-m4u`,
      'mediatek,larbs': larbs.map(reference),
      'mediatek,infracfg': infracfg === undefined ? undefined : reference(infracfg),
      '#iommu-cells': 1,
    });
  }

  private readonly route = (request: DmaRequest): DmaStatus => {
    const { context, supply } = this.parts;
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
    const walk = this.caches.translate(mmu, page);
    const target = walk.kind === 'leaf' ? cpuPage(this.parts, outputPage(walk, page)) : undefined;
    if (walk.kind !== 'leaf' || target === undefined) {
      this.blameDriver(walk, page);
      return this.faults.raise(request, walk, mmu, larb.source);
    }
    this.count(walk, mmu, page, target);
    this.parts.live.used(walk.provenance);
    request.page = target;
    const status = this.parts.context.memory.dma(request);
    // Memory that is there may refuse too, as a vfio-user client's does, and that is no fault of the table's.
    if (status === 'faulted' && target >= MASTER_PAGES && !this.parts.context.memory.find(target * PAGE_SIZE)) {
      this.reportHighBits(walk, page);
    }
    return status;
  }

  private count(leaf: Leaf, mmu: number, page: number, target: number): void {
    this.leaves.add(leaf.shape);
    if (mmu === 0) this.counts.mmu0++;
    else this.counts.mmu1++;
    if (page >= MASTER_PAGES) this.counts.above4GiB++;
    if (target !== outputPage(leaf, page)) this.counts.remapped++;
  }

  private refuse(request: DmaRequest, stopped?: Supply): DmaStatus {
    stopped?.refuse(`A DMA by ${request.device}`);
    traceFault(this.parts.context, stopped ? 'unclocked' : 'noLarb', request);
    return request.fail('no-target');
  }

  /** Two faults are the doing of the IOMMU's driver, and not of the master's. */
  private blameDriver(walk: Walk, page: number): void {
    const { auditor } = this.parts;
    if (walk.kind === 'leaf') {
      auditor.violation(
        'attribute-mismatch',
        SECTIONS.tables,
        '4GB mode',
        () => ({
          message: `${describeLeaf(walk, page)}. In 4GB mode the M4U reaches nothing below 4 GiB.`,
          needed: 'bit 9 in every leaf',
        }),
        this.storeOf(walk),
      );
    } else if (walk.kind === 'abort' && walk.root === 0) {
      auditor.violation('register-sequence', SECTIONS.gates, 'no table', () => ({
        message: `A translated port accessed ${hex(addressOf(page))} while PT_BASE was 0, as it is after power-on.`,
        needed: 'PT_BASE written before a port is translated, and again each time that the power returns',
      }));
    }
  }

  private reportHighBits(leaf: Leaf, page: number): void {
    this.parts.auditor.violation(
      'size-mismatch',
      SECTIONS.tables,
      'high address bits',
      () => ({
        message: `${describeLeaf(leaf, page)}, where there is no memory. An M4U has address bits where Arm has AP and XN.`,
        needed: 'bits 9, 4 and 5 of a leaf clear, unless they are bits 32, 33 and 34 of its address',
      }),
      this.storeOf(leaf),
    );
  }

  private storeOf({ provenance }: Leaf): Blame[] {
    return provenance.slice(-1).map((leaf) => this.parts.auditor.culprits.store(leaf));
  }

  private checkTableBase(write: RegisterWrite): void {
    if (!write.written(MISALIGNMENT)) return;
    this.parts.auditor.violation('reserved-value', SECTIONS.tables, 'PT_BASE', () => ({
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

function findInfracfg(context: IommuContext, { soc, infracfg: id }: M4uProperties): Infracfg | undefined {
  if (SOCS[soc].hasFourGigabyteMode !== (id !== undefined)) {
    throw new InputError(`the M4U of ${soc} ${id ? 'has no 4GB mode, so it takes no' : 'needs an'} infracfg`);
  }
  const infracfg = id === undefined ? undefined : context.component(id, Infracfg);
  infracfg?.configure(Math.max(0, ...context.memory.regions.map(({ ram, base, size }) => (ram ? base + size : 0))));
  return infracfg;
}

function findLarbs(context: IommuContext, { soc, larbs: ids }: M4uProperties): Map<number, Larb> {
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
