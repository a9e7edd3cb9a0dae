/** The sanitizer's rules for an SMMU. It exists only while the sanitizer is on, and never changes what the SMMU does. */
import type { DeviceLink, PageRequest, Translation, TranslationRequest } from '../../../devices/core/ats.js';
import { hex } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { State } from '../../../devices/core/state.js';
import { cacheFormat } from '../../common/cache-format.js';
import { NO_OP_OBSERVER, type Cache, type CacheEntry } from '../../common/cache.js';
import type { Descriptor } from '../../common/descriptor.js';
import { untraced } from '../../common/tracing.js';
import { DeviceTlbs, type Source } from '../../sanitizer/device-tlb.js';
import { IdLedger } from '../../sanitizer/id-ledger.js';
import { LiveTables } from '../../sanitizer/live/tables.js';
import { OpenPageGroups } from '../../sanitizer/page-groups.js';
import type { StageWatch } from '../../sanitizer/watch.js';
import { configurationScopes } from '../interface/invalidation.js';
import { COMMANDS, type CommandName } from '../layouts/commands.js';
import { CR0, PRIQ, STRTAB_BASE_CFG } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { SUBSTREAMS, WORLD, type TlbTagField } from '../translation/caches.js';
import { DryRun } from '../translation/dry-run.js';
import type { Leaf, PageTable } from '../translation/page-table.js';
import type { Formats } from '../translation/stored.js';
import { Fault, Transaction } from '../translation/transaction.js';
import { isPageTable, judgeGrant } from './changes.js';
import { FieldChecks } from './fields.js';
import { CONFIGURATION, Kinds, TLB } from './kinds.js';
import { Updates } from './updates.js';
import { watchCombinedEntries, watchConfiguration, watchStage } from './watches.js';

/** What each cache may hold at reset, and the command that gets rid of it (§3.11). */
const RESET_INVALIDATIONS = {
  configuration: 'CMD_CFGI_ALL',
  el1: 'CMD_TLBI_NSNH_ALL',
  el2: 'CMD_TLBI_EL2_ALL',
};

export class Audit {
  readonly deviceTlbs: DeviceTlbs;
  readonly fields: FieldChecks;
  readonly live: LiveTables;
  private readonly updates: Updates;
  private readonly stages: Record<1 | 2, StageWatch<Leaf, TlbTagField>>;
  /** The ASIDs of stage 1 and the VMIDs of stage 2. */
  private readonly ids: Record<1 | 2, IdLedger>;
  private readonly combined: Cache<undefined, TlbTagField>;
  private readonly dryRun: DryRun;
  private unknownSinceReset = new Set(Object.values(RESET_INVALIDATIONS));
  private readonly pageGroups: OpenPageGroups;

  constructor(
    private readonly parts: Parts,
    link: () => DeviceLink | undefined,
  ) {
    const { auditor, caches, features, context } = parts;
    // The audit's own caches stay out of the trace.
    const owner = untraced(context);
    watchConfiguration(auditor, caches);
    this.stages = { 1: watchStage(parts, 1), 2: watchStage(parts, 2) };
    const { controls } = parts;
    this.live = new LiveTables(auditor, () => (controls.streamTable ? [kinds.streamTable(controls.streamTable)] : []));
    const asids = { noun: 'ASIDs', section: 'SMMUv3 §3.17', count: 2 ** features.asidBits };
    const vmids = { ...asids, noun: 'VMIDs', count: 2 ** features.vmidBits };
    const liveIds = { 1: this.live.ids(asids), 2: this.live.ids(vmids) };
    const kinds = new Kinds(parts, liveIds);
    this.ids = { 1: new IdLedger(auditor, asids, liveIds[1]), 2: new IdLedger(auditor, vmids, liveIds[2]) };
    this.combined = watchCombinedEntries(parts, owner);
    this.fields = new FieldChecks(parts);
    this.updates = new Updates(parts, owner);
    this.dryRun = new DryRun(parts.context, parts);
    // What the audit reads of the configuration, hardware could have prefetched.
    for (const name of ['streamTables', 'streams', 'contextTables', 'contexts'] as const) {
      const [own, real]: Cache<unknown>[] = [this.dryRun.caches[name], caches[name]];
      own.observer = { ...NO_OP_OBSERVER, filled: (entry) => real.observer?.filled(entry) };
    }
    this.deviceTlbs = new DeviceTlbs(auditor, {
      link,
      section: 'SMMUv3 §3.9.1 and §4.5.1',
      judge: (descriptor, now, { marks }) => judgeGrant(descriptor, now, marks !== undefined, features.bbml),
      remedy: (streamId, pasid, address) =>
        `CMD_ATC_INV(StreamID ${hex(streamId)}, ${pasid === NO_PASID ? 'SSV 0' : `SubstreamID ${hex(pasid)}`}, ` +
        `${address}) once the SMMU's own invalidation is complete, and then another CMD_SYNC`,
    });
    this.pageGroups = new OpenPageGroups(auditor, {
      section: 'SMMUv3 chapter 8',
      consumer: PRIQ.cons,
      matchesPasid: false,
      remedy: ({ streamId, group }) => `CMD_PRI_RESP(StreamID ${hex(streamId)}, PRGIndex ${group})`,
    });
  }

  reset(): void {
    this.unknownSinceReset = new Set(Object.values(RESET_INVALIDATIONS));
    this.disabled();
  }

  /** While SMMUEN is clear, software may do as it likes with its structures. */
  disabled(): void {
    for (const { tags } of Object.values(this.stages)) tags.release();
    this.updates.streams.clear();
    this.updates.contexts.clear();
    this.pageGroups.clear();
    this.live.refresh();
  }

  /** A device's transaction has been translated, or refused. */
  served(transaction: Transaction, result: number | Fault): void {
    const { stream, context, stage1, stage2 } = transaction;
    if (result instanceof Fault) this.refused(transaction, result);
    else if (!this.parts.features.coherent)
      for (const entry of [stream, context, stage1, stage2]) if (entry) this.live.used(entry.provenance);
    if (!stream) return;
    const isNew = isFirstUse(stream);
    if (isNew) this.requireInvalidated('configuration');
    const second = stream.value.stage2;
    if (isNew && second) this.bind(stream.first, [second], '', stream.provenance);
    if (context && (isFirstUse(context) || isNew)) {
      const tables = context.value.ranges.flatMap(({ table }) => table ?? []);
      const under = second ? ` under the stage 2 table at ${hex(second.root.address)}` : '';
      const structures = [...stream.provenance, ...context.provenance.filter((each) => !isPageTable(each))];
      this.bind(context.first, tables, under, structures);
      this.checkConfiguration(transaction);
    } else if (isNew) this.checkConfiguration(transaction);

    if (stage1?.value.audited === false) this.fields.leaf(stage1.value);
    if (stage2?.value.audited === false) this.fields.leaf(stage2.value);
    if (stage1 && stage2) {
      this.combined.lookup(stage1.tag, stage1.first);
      this.combined.fill(stage1.tag, stage1.first, stage1.span, undefined, stage2.provenance, stage1.marks);
    }
  }

  granted(request: TranslationRequest, translation: Translation, transaction: Transaction): void {
    const { stream, context, stage1 } = transaction;
    const stage2 = stream?.value.ats === 'split' ? undefined : transaction.stage2;
    const structures = [stream, context].flatMap((entry) => entry?.provenance.slice(-1) ?? []);
    const provenance = [...structures, ...(stage1?.provenance ?? []), ...(stage2?.provenance ?? [])];
    const sourceIn = (stage: 1 | 2, entry: CacheEntry<Leaf> | undefined): Source[] => {
      const watch = this.stages[stage].tlb;
      return entry && watch ? [{ watch, tag: entry.tag, key: entry.first }] : [];
    };
    this.deviceTlbs.granted(request, translation, provenance, [...sourceIn(1, stage1), ...sourceIn(2, stage2)]);
  }

  pageRequestQueued(request: PageRequest): void {
    const isStopMarker = request.pasid !== NO_PASID && !request.read && !request.write;
    if (!isStopMarker) this.pageGroups.queued(request);
  }

  consumed(name: CommandName, words: Uint32Array): void {
    const { StreamID, PRGIndex } = COMMANDS.CMD_PRI_RESP;
    const streamId = StreamID.get(words);
    if (name === 'CMD_PRI_RESP') this.pageGroups.answered(streamId, PRGIndex.get(words));
    if (name === 'CMD_SYNC') {
      this.updates.synchronized();
      this.live.synchronized();
    }
    if (name.startsWith('CMD_TLBI')) this.live.invalidated(TLB);
    const isAll = name === 'CMD_CFGI_STE_RANGE' && COMMANDS[name].Range.get(words) === 31;
    this.unknownSinceReset.delete(isAll ? 'CMD_CFGI_ALL' : name);
    if (name.startsWith('CMD_CFGI')) {
      this.live.invalidated(CONFIGURATION);
      const { streams, contexts } = configurationScopes(name, words);
      this.updates.invalidated(this.updates.streams, streams);
      this.updates.invalidated(this.updates.contexts, contexts);
    }
    const { streamTable } = this.parts.controls;
    if (!streamTable || !('StreamID' in COMMANDS[name]) || name === 'CMD_CFGI_STE_RANGE') return;
    const isLeafOnly = name === 'CMD_CFGI_STE' && COMMANDS[name].Leaf.isSet(words);
    if (!isLeafOnly && streamId < streamTable.entries) return;
    this.dryRun.begin();
    const stream = this.dryRun.translator.findStream(
      new Transaction().begin('untranslated', streamId, NO_PASID, 0, false),
    );
    if (stream instanceof Fault && stream.event === 'C_BAD_STREAMID') {
      const message = `${name} names StreamID ${hex(streamId)}, which has no STE because of ${stream.field}`;
      this.parts.violate('size-mismatch', '§5.1.1 and §6.3.25', message);
    }
  }

  /** The invalidation of a configuration is complete, and hardware may read it again at once. */
  reread(streamId: number, index: number): void {
    const transaction = new Transaction();
    const { configuration } = this.dryRun.begin();
    const fault = this.dryRun.translator.prefetch(transaction, streamId, index);
    const last = configuration.fetches.at(-1)?.descriptor;
    if (last && (fault?.event === 'C_BAD_STE' || fault?.event === 'C_BAD_CD')) this.fields.illegal(last, fault);
    this.checkConfiguration(transaction);
  }

  persist(state: State, formats: Formats): void {
    const { descriptors } = formats;
    this.deviceTlbs.persist(state.within('deviceTlbs'), descriptors);
    this.fields.persist(state.within('fields'), formats);
    this.updates.persist(state.within('updates'), formats);
    state.child('asids', this.ids[1]);
    state.child('vmids', this.ids[2]);
    const nothing = cacheFormat(descriptors, () => undefined);
    this.combined.persist(state.within('nested'), nothing);
    const owed = state.within('owedSinceReset');
    const commands = Object.values(RESET_INVALIDATIONS);
    this.unknownSinceReset = new Set(commands.filter((name) => owed.boolean(name, this.unknownSinceReset.has(name))));
    this.pageGroups.persist(state);
    if (state.restoring) this.live.restart();
  }

  private checkConfiguration({ stream, context }: Transaction): void {
    if (!stream) return;
    const structures = [...stream.provenance, ...(context?.provenance ?? [])].filter((each) => !isPageTable(each));
    for (const descriptor of structures) this.fields.structure(descriptor);
    this.fields.stream(stream.value);
    this.updates.see(this.updates.streams, stream.first, stream.value.ste, stream.value.stage2);
    if (!context) return;
    this.fields.context(context.provenance, context.value, stream.value);
    const table = context.value.ranges.find((range) => range.table)?.table;
    this.updates.see(this.updates.contexts, context.first, context.value.cd, table);
  }

  private bind(user: number, tables: PageTable[], under: string, provenance: readonly Descriptor[]): void {
    const table = tables.at(0);
    if (!table) return;
    const { stage } = table.rules;
    const { world, asid, vmid } = this.parts.caches.stage1.tlb.unpack(table.tag);
    this.ids[stage].note(user, stage === 1 ? asid : vmid);
    this.requireInvalidated(world === WORLD.EL1 ? 'el1' : 'el2');
    this.updates.used(table, provenance[provenance.length - 1]);
    const roots = tables.map(({ root, inputBits, granule }) => `${hex(root.address)} (${inputBits} bits, ${granule})`);
    this.stages[stage].tags.bind(table.tag, `the table at ${roots.join(' and ')}${under}`, provenance, {
      space: table.space,
    });
  }

  private refused(transaction: Transaction, fault: Fault): void {
    const { controls, features, violate } = this.parts;
    const { streamId, substreamId } = transaction;
    if (fault.event === 'C_BAD_STE' || fault.event === 'C_BAD_CD') {
      if (!fault.field.endsWith('.V')) this.reread(streamId, Math.max(substreamId, 0) % SUBSTREAMS);
    } else if (fault.field === 'STRTAB_BASE_CFG.LOG2SIZE' && controls.streamTable?.split !== undefined) {
      const bits = Math.log2(controls.streamTable.entries);
      if (bits >= features.sidBits) return;
      const sizes = `the stream table covers ${bits} of the SMMU's ${features.sidBits} StreamID bits`;
      violate(
        'size-mismatch',
        '§6.3.25',
        `a device has StreamID ${hex(streamId)}, and ${sizes}`,
        this.parts.auditor.culprits.write(STRTAB_BASE_CFG),
      );
    }
  }

  private requireInvalidated(cache: keyof typeof RESET_INVALIDATIONS): void {
    const command = RESET_INVALIDATIONS[cache];
    if (!this.unknownSinceReset.delete(command)) return;
    const message = `the SMMU translates with no ${command} since its reset, which leaves its caches UNKNOWN`;
    this.parts.violate('register-sequence', '§3.11', message, this.parts.auditor.culprits.write(CR0));
  }
}

function isFirstUse({ value }: CacheEntry<{ audited: boolean }>): boolean {
  const first = !value.audited;
  value.audited = true;
  return first;
}
