/** One remapping unit: its registers, and the requests that reach it from devices. */
import type {
  DeviceLink,
  PageRequest,
  PageResponse,
  Translation,
  TranslationCompletion,
  TranslationRequest,
} from '../../devices/core/ats.js';
import { addressOf, alignDown, PAGE_COUNT, PAGE_SIZE } from '../../devices/core/bits.js';
import { NO_PASID, type DmaRequest, type DmaStatus } from '../../devices/core/dma.js';
import { InputError } from '../../devices/core/errors.js';
import { wordsOf } from '../../devices/core/layout.js';
import { RegisterFile } from '../../devices/core/register-file.js';
import type { State } from '../../devices/core/state.js';
import type { Inspector } from '../common/explanation.js';
import { traceFault, type Iommu, type IommuContext } from '../common/iommu.js';
import { Audit } from './audit/audit.js';
import { VtdInspector } from './explain/inspector.js';
import { connectGlobalCommands } from './interface/control.js';
import { Faults, registerBlock, type FaultedRequest } from './interface/faults.js';
import { advertise } from './interface/identity.js';
import { InvalidationQueue } from './interface/invalidation-queue.js';
import { connectInvalidationRegisters } from './interface/invalidation.js';
import { PageRequestQueue } from './interface/page-request-queue.js';
import { InterruptRemapper } from './interrupts/remapper.js';
import { isInterruptPage } from './layouts/interrupts.js';
import { GSTS, INTERRUPT_INDEX_SCALE, REGISTER_BYTES, TTM } from './layouts/registers.js';
import type { Parts } from './parts.js';
import { resolveFeatures, type Features, type VtdProperties } from './properties.js';
import { createParts } from './translation/environment.js';
import { Prefetcher } from './translation/prefetcher.js';
import { createFormats, pageAddress } from './translation/stored.js';
import { Translator, type Access, type RequestType } from './translation/translator.js';
import { fault, outputPage, type Fault, type Leaf } from './translation/types.js';

const NOTHING: Translation = {
  page: 0,
  pages: 1,
  read: false,
  write: false,
  execute: false,
  privileged: false,
  global: false,
  untranslatedOnly: false,
};

type Request = Access & FaultedRequest & { readonly device: string; readonly offset?: number };

export class RemappingUnit implements Iommu {
  readonly size = REGISTER_BYTES;
  readonly injectable = [
    'command-error',
    'queue-overflow',
    'walk-abort',
    'slow-invalidation',
    'lost-invalidation',
  ] as const;
  readonly registers: RegisterFile;
  readonly features: Features;
  private readonly parts: Parts;
  private readonly translator: Translator;
  private readonly remapper: InterruptRemapper;
  private readonly prefetcher: Prefetcher | undefined;
  private readonly faults: Faults;
  private readonly queue: InvalidationQueue;
  private readonly pageRequests: PageRequestQueue;

  constructor(
    private readonly context: IommuContext,
    properties: VtdProperties,
  ) {
    const features = (this.features = resolveFeatures(properties));
    const registers = (this.registers = new RegisterFile(registerBlock(features.faultRecords), context));
    advertise(registers, features);
    const parts = (this.parts = createParts(context, features, registers));
    this.translator = new Translator(parts, parts.root);
    this.remapper = new InterruptRemapper(parts, context.memory, parts.interruptTable);
    if (parts.auditor.enabled) parts.audit = new Audit(parts, this.translator);
    this.prefetcher = parts.audit || context.cacheMode === 'hoard' ? new Prefetcher(parts, this.translator) : undefined;
    this.faults = new Faults(parts);
    this.queue = new InvalidationQueue(parts, this.faults.event);
    this.pageRequests = new PageRequestQueue(parts);
    connectInvalidationRegisters(parts);
    connectGlobalCommands(parts, this.queue, this.faults);
  }

  connect(link: DeviceLink): void {
    this.parts.link = link;
  }

  checkDevices(types: ReadonlyMap<string, string>): void {
    const { rmrrs, atsRootPorts = [] } = this.features;
    const unknown = rmrrs.flatMap(({ devices }) => devices).find((id) => !types.has(id));
    if (unknown) throw new InputError(`rmrrs names "${unknown}", which is no device of this machine`);
    const other = atsRootPorts.find((id) => types.get(id) !== 'root-port');
    if (other) throw new InputError(`atsRootPorts names "${other}", which is no root-port of this machine`);
  }

  dma(request: DmaRequest): DmaStatus {
    return this.parts.auditor.serve(request, this.route);
  }

  requestTranslation(request: TranslationRequest): TranslationCompletion {
    return this.parts.auditor.serve(request, () => this.complete(request));
  }

  /** §7.4. The unit itself answers a group whose last request it does not queue. */
  requestPage(request: PageRequest): void {
    const code = this.parts.auditor.serve(request, () => this.queuePageRequest(request));
    const isStopMarker = !request.read && !request.write;
    if (code && request.last && !isStopMarker) {
      this.queue.respond(request.streamId, { pasid: request.pasid, group: request.group, code });
    }
  }

  inspect(): Inspector {
    return new VtdInspector(this.parts);
  }

  counters(): Record<string, number> {
    const { counts, caches, reader } = this.parts;
    return { ...counts, tableReads: reader.reads, ...caches.counters() };
  }

  persist(state: State): void {
    const { registers, root, interruptTable: table, counts, reader, caches, audit } = this.parts;
    state.child('registers', registers);
    root.address = pageAddress(state, 'rootTablePage', root.address);
    root.mode = state.integer('rootTableMode', root.mode, 3);
    table.address = pageAddress(state, 'interruptTablePage', table.address);
    table.entries = 2 << state.integer('interruptTableSize', Math.log2(table.entries) - 1, 15);
    table.x2apic = state.boolean('x2apic', table.x2apic);
    state.child('faultLog', this.faults);
    state.child('invalidationQueue', this.queue);
    state.counts('counts', counts);
    reader.reads = state.integer('tableReads', reader.reads);
    const formats = createFormats(audit?.used);
    caches.persist(state.within('caches'), formats);
    this.prefetcher?.persist(state.within('prefetcher'), formats);
    audit?.persist(state.within('audit'), formats.descriptors);
  }

  reset(): void {
    const { registers, caches, root, interruptTable, audit } = this.parts;
    registers.reset();
    caches.clearForDma();
    caches.interruptEntries.clear();
    Object.assign(root, { address: 0, mode: TTM.legacy });
    Object.assign(interruptTable, { address: 0, entries: 2, x2apic: false });
    this.faults.next = 0;
    this.queue.reset();
    audit?.reset();
  }

  private readonly route = (request: DmaRequest): DmaStatus => {
    const { translated, pasid } = request;
    // Only untranslated requests without a PASID can be interrupts (§3.14).
    if (isInterruptPage(request.page) && !translated && pasid === NO_PASID) return this.interrupt(request);
    const { memory } = this.context;
    if (!this.registers.isSet(GSTS.TES)) return translated ? request.fail('iommu') : memory.dma(request);

    const type = translated ? 'translated' : 'untranslated';
    const outcome = this.translate(request, request.write, type);
    if (outcome.kind === 'fault') {
      this.report(outcome, type, request);
      return request.fail('iommu');
    }
    if (translated) {
      this.parts.counts.translatedRequests++;
      this.parts.audit?.deviceTlbs.used(request);
    } else this.countTranslation(request.pasid, outcome);
    request.page = outputPage(outcome, request.page);
    return memory.dma(request);
  };

  /** §4.2.3. The No Write flag is honoured, so a request that has it never makes a page dirty. */
  private complete(request: TranslationRequest): TranslationCompletion {
    if (!this.registers.isSet(GSTS.TES)) return 'unsupported-request';
    const type = 'translationRequest';
    this.parts.counts.translationRequests++;
    const privileged = request.pasid !== NO_PASID && request.privileged;
    if (request.pasid === NO_PASID && isInterruptPage(request.page)) {
      const context = this.translator.admit(request, type);
      if (context.kind === 'fault') return this.refuseTranslation(context, request, privileged);
      return { ...NOTHING, write: true, untranslatedOnly: true };
    }

    let { write } = request;
    let outcome = this.translate(request, write, type);
    if (write && outcome.kind === 'fault' && outcome.condition.answer === 'recoverable') {
      outcome = this.translate(request, (write = false), type);
    }
    if (outcome.kind === 'fault') return this.refuseTranslation(outcome, request, privileged);
    this.countTranslation(request.pasid, outcome);
    const pages = outcome.pages === PAGE_COUNT ? 1 : outcome.pages;
    const page = alignDown(outputPage(outcome, request.page), pages);
    const translation = { ...NOTHING, page, pages, read: outcome.read, write, privileged };
    this.parts.audit?.granted(request, translation);
    return translation;
  }

  private translate(access: Access, write: boolean, type: Exclude<RequestType, 'pageRequest'>): Leaf | Fault {
    const outcome = this.translator.translate(access, write, type);
    this.prefetcher?.served(access);
    this.parts.audit?.served(access, write, type, outcome);
    return outcome;
  }

  private interrupt(request: DmaRequest): DmaStatus {
    const { registers, counts } = this.parts;
    const remapping = registers.isSet(GSTS.IRES);
    if (!request.write || request.length !== 4 || request.offset % 4 !== 0) {
      this.report(fault('IR.29', 'request'), 'untranslated', request, !remapping, request.page, {
        length: request.length,
      });
      return request.fail('iommu');
    }
    const address = request.page * PAGE_SIZE + request.offset;
    const data = wordsOf(request.bytes)[0];
    const outcome = remapping
      ? this.remapper.remap(request.streamId, address, data, registers.isSet(GSTS.CFIS))
      : 'compatibility';
    if (remapping) this.parts.audit?.interruptServed(typeof outcome === 'string' ? undefined : outcome);
    if (outcome === 'delivered') return 'done';
    if (outcome === 'compatibility') {
      counts.interruptsPassed++;
      return this.context.memory.dma(request);
    }
    const { fault: blocked, index } = outcome;
    this.report(
      blocked,
      'untranslated',
      request,
      blocked.fpd && blocked.condition.qualified,
      index * INTERRUPT_INDEX_SCALE,
      { length: 4, data },
    );
    return request.fail('iommu');
  }

  private refuseTranslation(refusal: Fault, request: TranslationRequest, privileged: boolean): TranslationCompletion {
    const { answer } = refusal.condition;
    if (answer === 'recoverable') return { ...NOTHING, privileged };
    this.report(refusal, 'translationRequest', request);
    return answer;
  }

  /** Returns the unit's own response if software will not see the request. */
  private queuePageRequest(request: PageRequest): PageResponse['code'] | undefined {
    if (!this.registers.isSet(GSTS.TES)) return 'invalid';
    const context = this.translator.admit(request, 'pageRequest');
    if (context.kind === 'fault') {
      this.report(context, 'pageRequest', request);
      return context.condition.answer === 'completer-abort' ? 'failure' : 'invalid';
    }
    const regime = this.translator.regimeOf(request, context);
    this.prefetcher?.served(request);
    if (regime.kind === 'regime') this.parts.caches.forgetPage(regime, request.page);
    // Success after an overflow makes the device ask for the translation again, and then for the page.
    return ({ queued: undefined, overflow: 'success', abort: 'failure' } as const)[this.pageRequests.add(request)];
  }

  private countTranslation(pasid: number, { pages }: Leaf): void {
    const { pasidEntry, regime } = this.translator;
    const { counts } = this.parts;
    const type = regime?.type;
    counts.translations++;
    if (type === 'secondStage') counts.secondStage++;
    else if (type === 'firstStage') counts.firstStage++;
    else if (type === 'nested') counts.nested++;
    else counts.passThrough++;
    if (!pasidEntry) counts.legacy++;
    if (pasid !== NO_PASID) counts.withPasid++;
    if (pages > 1 && pages < PAGE_COUNT) counts.largePages++;
  }

  private report(
    { condition }: Fault,
    type: RequestType,
    request: Request,
    unrecorded = condition.qualified && this.translator.faultsDisabled,
    info = request.page,
    message?: Parameters<typeof traceFault>[3],
  ): void {
    const { device, streamId, pasid, page, offset, write } = request;
    this.parts.counts.faults++;
    traceFault(
      this.context,
      condition.code,
      { device, streamId, pasid, write, address: addressOf(page, offset) },
      message,
    );
    if (!unrecorded) this.faults.record(condition, type, request, info);
  }
}
