/** One SMMU: its registers, and the requests that reach it from devices. */
import type { DeviceLink, PageRequest, TranslationCompletion, TranslationRequest } from '../../devices/core/ats.js';
import type { JsonObject } from '../../devices/core/component.js';
import { reference, type DeviceTreeNode } from '../../devices/core/device-tree.js';
import { NO_PASID, type DmaRequest, type DmaStatus } from '../../devices/core/dma.js';
import type { MmioHandler } from '../../devices/core/mmio.js';
import { RegisterFile, type RegisterWrite } from '../../devices/core/register-file.js';
import type { State } from '../../devices/core/state.js';
import { zeroCounts } from '../common/counters.js';
import type { Inspector } from '../common/explanation.js';
import { FallibleReader } from '../common/fallible-reader.js';
import type { Iommu, IommuContext, MasterPort } from '../common/iommu.js';
import { Auditor } from '../sanitizer/auditor.js';
import { Audit } from './audit/audit.js';
import { ACCESS_COUNTERS, COUNTERS } from './counters.js';
import { SmmuInspector } from './explain/inspector.js';
import { AtsPort } from './interface/ats.js';
import { CommandQueue } from './interface/command-queue.js';
import { Commands } from './interface/commands.js';
import { guardControlRegisters, readControls, registerPages } from './interface/control.js';
import { Faults } from './interface/faults.js';
import { advertise, identify } from './interface/identity.js';
import { Interrupts } from './interface/interrupts.js';
import { CMDQ, CR0, CR0ACK, CR2, EVENTQ, GBPA, PRIQ, REGISTER_SPACE, REGISTERS } from './layouts/registers.js';
import { Masters, type SmmuMaster } from './masters.js';
import type { Parts } from './parts.js';
import { resolveFeatures, type SmmuProperties } from './properties.js';
import { Caches } from './translation/caches.js';
import type { Controls } from './translation/environment.js';
import { Formats } from './translation/stored.js';
import { Transaction } from './translation/transaction.js';
import { Translator } from './translation/translator.js';

export class SmmuUnit implements Iommu<SmmuMaster> {
  readonly injectable = [
    'command-error',
    'queue-overflow',
    'walk-abort',
    'slow-invalidation',
    'lost-invalidation',
  ] as const;
  readonly size = REGISTER_SPACE;
  readonly registers: MmioHandler;
  private readonly parts: Parts;
  private readonly translator: Translator;
  private readonly interrupts: Interrupts;
  private readonly faults: Faults;
  private readonly ats: AtsPort;
  private readonly commandQueue: CommandQueue;
  private readonly masters: Masters;
  private inspector: Inspector | undefined;
  private readonly transaction = new Transaction();
  private readonly passed = zeroCounts(ACCESS_COUNTERS);

  constructor(
    private readonly context: IommuContext,
    private readonly properties: SmmuProperties,
  ) {
    const features = resolveFeatures(properties);
    const registers = new RegisterFile(REGISTERS, context);
    advertise(registers, features);
    const auditor = new Auditor(context, registers);
    const parts: Parts = (this.parts = {
      context,
      features,
      registers,
      controls: {} as Controls,
      caches: new Caches(context, features.tlbEntries),
      reader: new FallibleReader(context, 'stage'),
      counts: zeroCounts(COUNTERS),
      auditor,
      violate: auditor.citing('SMMUv3', /\b(0x[\da-f]+|\d+)\b ?/g),
    });
    if (auditor.enabled) parts.audit = new Audit(parts, () => this.ats.link);
    this.latchControls();
    this.registers = registerPages(parts);
    this.masters = new Masters(context.id, features);
    this.translator = new Translator(parts);
    this.interrupts = new Interrupts(parts, () => this.resumeQueues());
    this.faults = new Faults(parts, this.interrupts);
    this.ats = new AtsPort(parts, this.translator, this.faults, this.interrupts, () => this.resumeQueues());
    const commands = new Commands(parts, this.translator, this.faults, this.ats);
    this.commandQueue = new CommandQueue(parts, this.interrupts, commands);
    guardControlRegisters(parts);
    registers.onWrite(CR0, (write) => this.updateEnables(write));
    for (const register of [CR2, GBPA]) registers.onWrite(register, () => this.latchControls());
  }

  dma(request: DmaRequest): DmaStatus {
    const { translated, streamId, pasid, page, write, privileged, execute } = request;
    const transaction = this.transaction
      .begin(translated ? 'translated' : 'untranslated', streamId, pasid, page, write)
      .withAttributes(privileged, execute);
    const { auditor, audit } = this.parts;
    auditor.device = request.device;
    const result = this.translator.translate(transaction);
    audit?.served(transaction, result);
    if (translated) audit?.deviceTlbs.used(request);
    auditor.device = undefined;
    if (typeof result !== 'number') return this.faults.handle(request, transaction, result);
    this.count(transaction);
    request.page = result;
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
    return (this.inspector ??= new SmmuInspector(this.parts));
  }

  reset(): void {
    this.parts.registers.reset();
    this.latchControls();
    this.faults.stalls.abort();
    this.ats.reset();
    this.commandQueue.reset();
    this.parts.caches.clear();
    this.parts.audit?.reset();
  }

  counters(): Record<string, number> {
    const { counts, caches, reader } = this.parts;
    return {
      ...this.passed,
      ...this.translator.stages.statistics,
      descriptorReads: reader.reads,
      ...counts,
      ...caches.counters(),
    };
  }

  persist(state: State): void {
    const { parts } = this;
    const { features, registers, caches, reader } = parts;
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
    parts.audit?.persist(state.within('audit'), formats);
    state.counts('passed', this.passed);
    state.counts('updates', this.translator.stages.statistics);
    state.counts('tally', parts.counts);
    reader.reads = state.integer('descriptorReads', reader.reads);
  }

  describe(): JsonObject {
    return { features: { ...this.parts.features } };
  }

  deviceTree(): DeviceTreeNode {
    const { coherent, msi, brokenPrefetch } = this.parts.features;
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

  private count({ kind, substreamId, stage1, stage2 }: Transaction): void {
    const { passed } = this;
    if (kind === 'translated') passed.atsTranslated++;
    else if (stage1 && stage2) passed.nested++;
    else if (stage1) passed.stage1++;
    else if (stage2) passed.stage2++;
    else passed.bypassed++;
    if (stage1 && substreamId !== NO_PASID) passed.withSubstream++;
  }

  private latchControls(violate = this.parts.violate): void {
    Object.assign(this.parts.controls, readControls({ ...this.parts, violate }));
  }

  /** An update of CR0 completes at once (§6.3.9). */
  private updateEnables(write: RegisterWrite): void {
    const { registers } = this.parts;
    const queues = [
      [CMDQ, this.commandQueue],
      [EVENTQ, this.faults.queue],
      [PRIQ, this.ats.queue],
    ] as const;
    for (const [{ enable }, queue] of queues) if (queue.enabled && !write.before(enable)) queue.checkBase();
    this.latchControls();
    if (!registers.isSet(CR0.SMMUEN)) {
      this.faults.stalls.abort();
      this.parts.audit?.disabled();
    } else if (!write.before(CR0.SMMUEN)) {
      this.parts.audit?.fields.controlRegister();
      this.parts.audit?.live.refresh('CR0.SMMUEN');
    }
    registers.setValue(CR0ACK, registers.value(CR0));
    this.resumeQueues();
  }

  private resumeQueues(): void {
    this.commandQueue.run();
    this.faults.retryUnrecordedStalls();
  }
}
