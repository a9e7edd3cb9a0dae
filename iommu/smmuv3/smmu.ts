/** An Arm SMMUv3.2 in Non-secure state. Sections are those of its specification, Arm IHI 0070. */
import type { DeviceLink, PageRequest, TranslationCompletion, TranslationRequest } from '../../devices/core/ats.js';
import type { JsonObject } from '../../devices/core/component.js';
import { reference, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import { NO_PASID, type DmaRequest, type DmaStatus } from '../../devices/core/dma.js';
import type { MmioHandler } from '../../devices/core/mmio.js';
import { RegisterFile, type RegisterWrite } from '../../devices/core/register-file.js';
import type { State } from '../../devices/core/state.js';
import type { Inspector } from '../common/explanation.js';
import { FallibleReader } from '../common/fallible-reader.js';
import type { Iommu, IommuContext, IommuType, MasterPort } from '../common/iommu.js';
import { Auditor } from '../sanitizer/auditor.js';
import { Audit } from './audit/audit.js';
import { SmmuInspector } from './explain/inspector.js';
import { decodeLog } from './explain/log.js';
import { AtsPort } from './interface/ats.js';
import { CommandQueue } from './interface/command-queue.js';
import { Commands } from './interface/commands.js';
import { guardControlRegisters, readControls, registerPages } from './interface/control.js';
import { Faults } from './interface/faults.js';
import { applyFeatures, identify } from './interface/identity.js';
import { Interrupts } from './interface/interrupts.js';
import { complainTo, createTally, type Unit } from './interface/unit.js';
import { CMDQ, CR0, CR0ACK, CR2, EVENTQ, GBPA, PRIQ, REGISTER_SPACE, REGISTERS } from './layouts/registers.js';
import { Masters, smmuMaster, type SmmuMaster } from './masters.js';
import { resolveFeatures, smmuProperties, type SmmuProperties } from './properties.js';
import { Caches } from './translation/caches.js';
import type { Controls } from './translation/environment.js';
import { Formats } from './translation/formats.js';
import { Transaction } from './translation/transaction.js';
import { Translator } from './translation/translator.js';

/** What a transaction has used. */
type Way = Pick<Transaction, 'kind' | 'substreamId' | 'stream' | 'context' | 'stage1' | 'stage2'>;

export class Smmu implements Iommu<SmmuMaster> {
  readonly injectable = [
    'command-error',
    'queue-overflow',
    'walk-abort',
    'slow-invalidation',
    'lost-invalidation',
  ] as const;
  readonly size = REGISTER_SPACE;
  readonly registers: MmioHandler;
  private readonly unit: Unit;
  private readonly translator: Translator;
  private readonly interrupts: Interrupts;
  private readonly faults: Faults;
  private readonly ats: AtsPort;
  private readonly commandQueue: CommandQueue;
  private readonly masters: Masters;
  private inspector: Inspector | undefined;
  private readonly transaction = new Transaction();
  /** The accesses that were let through, by the way that they took. */
  private readonly passed = { bypassed: 0, stage1: 0, stage2: 0, nested: 0, withSubstream: 0, atsTranslated: 0 };

  constructor(
    private readonly context: IommuContext,
    private readonly properties: SmmuProperties,
  ) {
    const features = resolveFeatures(properties);
    const registers = new RegisterFile(REGISTERS, context).steering(context);
    applyFeatures(registers, features);
    const auditor = new Auditor(context);
    const unit: Unit = (this.unit = {
      context,
      features,
      registers,
      controls: {} as Controls,
      caches: new Caches(context, features.tlbEntries),
      reader: new FallibleReader(context, 'stage'),
      tally: createTally(),
      auditor,
      complain: complainTo(auditor),
    });
    if (auditor.enabled) unit.audit = new Audit(unit, () => this.ats.link);
    this.latchControls();
    this.registers = registerPages(unit);
    this.masters = new Masters(context.id, features);
    this.translator = new Translator(unit);
    this.interrupts = new Interrupts(unit, () => this.resumeQueues());
    this.faults = new Faults(unit, this.interrupts);
    this.ats = new AtsPort(unit, this.translator, this.faults, this.interrupts, () => this.resumeQueues());
    const commands = new Commands(unit, this.translator, this.faults, this.ats);
    this.commandQueue = new CommandQueue(unit, this.interrupts, commands);
    guardControlRegisters(unit);
    registers.onWrite(CR0, (write) => this.updateEnables(write));
    for (const register of [CR2, GBPA]) registers.onWrite(register, () => this.latchControls());
  }

  dma(request: DmaRequest): DmaStatus {
    const { translated, streamId, pasid, page, write, privileged, execute } = request;
    const transaction = this.transaction
      .begin(translated ? 'translated' : 'untranslated', streamId, pasid, page, write)
      .withAttributes(privileged, execute);
    const { auditor, audit } = this.unit;
    auditor.device = request.device;
    const result = this.translator.translate(transaction);
    audit?.served(transaction, result);
    if (translated) audit?.deviceTlbs.used(request);
    auditor.device = undefined;
    if (typeof result !== 'number') return this.faults.handle(request, transaction, result);
    this.count(transaction);
    request.page = result;
    if (this.context.shortcuts.wants(request)) this.offerShortcut(request, { ...transaction });
    return this.context.memory.dma(request);
  }

  requestTranslation(request: TranslationRequest): TranslationCompletion {
    return this.ats.requestTranslation(request);
  }

  requestPage(request: PageRequest): void {
    this.ats.requestPage(request);
  }

  connect(link: DeviceLink): void {
    this.ats.link = link;
  }

  connectMaster(id: string, master: SmmuMaster): MasterPort {
    return { ...this.masters.connect(id, master), route: this };
  }

  inspect(): Inspector {
    return (this.inspector ??= new SmmuInspector(this.unit));
  }

  reset(): void {
    this.unit.registers.reset();
    this.latchControls();
    this.faults.stalls.abort();
    this.ats.reset();
    this.commandQueue.reset();
    this.unit.caches.clear();
    this.unit.audit?.reset();
  }

  counters(): Record<string, number> {
    const { tally, caches, reader } = this.unit;
    return {
      ...this.passed,
      ...this.translator.stages.statistics,
      descriptorReads: reader.reads,
      ...tally,
      ...caches.counters(),
    };
  }

  persist(state: State): void {
    const { unit } = this;
    const { features, registers, caches, reader } = unit;
    state.child('registers', registers);
    if (state.restoring) {
      identify(registers, features);
      this.latchControls(() => undefined);
    }
    state.child('commands', this.commandQueue);
    state.child('stalls', this.faults.stalls);
    state.child('ats', this.ats);
    const formats = new Formats(features, caches);
    caches.persist(state.within('caches'), formats);
    unit.audit?.persist(state.within('audit'), formats);
    state.counts('passed', this.passed);
    state.counts('updates', this.translator.stages.statistics);
    state.counts('tally', unit.tally);
    reader.reads = state.integer('descriptorReads', reader.reads);
  }

  describe(): JsonObject {
    return { features: { ...this.unit.features } };
  }

  deviceTree(): DeviceTreeNode {
    const { coherent, msi, brokenPrefetch } = this.unit.features;
    const { msiParent } = this.properties;
    return {
      name: 'iommu',
      properties: {
        compatible: 'arm,smmu-v3',
        '#iommu-cells': 1,
        'interrupt-names': [...this.interrupts.wires.keys()],
        'dma-coherent': coherent,
        'msi-parent': msi && msiParent !== undefined && reference(msiParent),
        'hisilicon,broken-prefetch-cmd': brokenPrefetch,
      },
    };
  }

  private count({ kind, substreamId, stage1, stage2 }: Way, times = 1): void {
    const { passed } = this;
    if (kind === 'translated') passed.atsTranslated += times;
    else if (stage1 && stage2) passed.nested += times;
    else if (stage1) passed.stage1 += times;
    else if (stage2) passed.stage2 += times;
    else passed.bypassed += times;
    if (stage1 && substreamId !== NO_PASID) passed.withSubstream += times;
  }

  /** Not for a nested access, whose hit may link its stage 1 entry to another of stage 2. */
  private offerShortcut(request: DmaRequest, way: Way): void {
    if (way.stage1 && way.stage2) return;
    const { streams, contexts, stage1, stage2 } = this.unit.caches;
    this.context.shortcuts.offer(request, (times) => {
      if (way.stream) streams.statistics.hits += times;
      if (way.context) contexts.statistics.hits += times;
      if (way.stage1) stage1.tlb.statistics.hits += times;
      if (way.stage2) stage2.tlb.statistics.hits += times;
      this.count(way, times);
    });
  }

  private latchControls(complain = this.unit.complain): void {
    Object.assign(this.unit.controls, readControls({ ...this.unit, complain }));
  }

  /** An update of CR0 completes at once (§6.3.9). */
  private updateEnables(write: RegisterWrite): void {
    const { registers } = this.unit;
    const queues = [
      [CMDQ, this.commandQueue],
      [EVENTQ, this.faults.queue],
      [PRIQ, this.ats.queue],
    ] as const;
    for (const [{ enable }, queue] of queues) if (queue.enabled && !write.before(enable)) queue.checkBase();
    this.latchControls();
    if (!registers.isSet(CR0.SMMUEN)) {
      this.faults.stalls.abort();
      this.unit.audit?.disabled();
    } else if (!write.before(CR0.SMMUEN)) this.unit.audit?.fields.controlRegister();
    registers.setValue(CR0ACK, registers.value(CR0));
    this.resumeQueues();
  }

  private resumeQueues(): void {
    this.commandQueue.run();
    this.faults.retryUnrecordedStalls();
  }
}

export const smmuv3: IommuType<SmmuProperties, SmmuMaster> = {
  name: 'smmuv3',
  summary: 'Arm SMMUv3.2: both stages, substreams, ATS, PRI, stalls and hardware flag updates',
  properties: smmuProperties,
  master: smmuMaster,
  decodeLog: (lines) => decodeLog(lines),
  create: (context, properties) => new Smmu(context, properties),
};
