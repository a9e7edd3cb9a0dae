/** One StreamID's STE and CDs. Masters that share the ID share this, and the core gives them the same domains. */
import { encodeCommand } from '../../../../iommu/smmuv3/layouts/commands.js';
import { STE } from '../../../../iommu/smmuv3/layouts/structures.js';
import type { Master } from '../driver.js';
import { memoryAttributes } from './capabilities.js';
import { ContextTable, usableSubstreamBits, type SteFields } from './context-table.js';
import type { SmmuDomain } from './domain.js';
import type { Hardware } from './hardware.js';
import type { LiveEntry } from './live-entry.js';
import { BLOCKED, isRecoverable, type Plan, type Target } from './plan.js';
import { ABORTING_STE } from './stream-table.js';
import { SmmuUserDomain } from './user-domain.js';

export type AtsMode = keyof typeof STE.EATS.values;

export class Stream {
  plan = BLOCKED;
  private readonly entry: LiveEntry;
  private contexts: ContextTable | undefined;
  private readonly substreamBits: number;
  private ats: AtsMode = 'off';

  constructor(
    private readonly hardware: Hardware,
    readonly id: number,
    readonly master: Master,
  ) {
    this.entry = hardware.streamTable.claim(id);
    this.substreamBits = Math.min(master.pasidBits ?? 0, usableSubstreamBits(hardware.capabilities));
  }

  /** If it throws, nothing has changed. */
  apply(plan: Plan, ats = this.ats): void {
    const [previous, previousTable] = [this.plan, this.contexts];
    const table = this.tableFor(plan);
    const changed = [...plan.contexts].filter(
      ([index, domain]) => table !== previousTable || previous.contexts.get(index) !== domain,
    );
    try {
      for (const [index] of changed) table?.reserve(index);
    } catch (error) {
      if (table !== previousTable) table?.free();
      throw error;
    }
    for (const [index, domain] of changed) table?.write(index, domain.cdFields(this.stalls(domain)));
    [this.plan, this.contexts, this.ats] = [plan, table, plan.config === 'abort' ? 'off' : ats];
    this.entry.write(plan.config === 'abort' ? ABORTING_STE : STE.encode(this.steFields()));
    if (table !== previousTable) previousTable?.free();
    else for (const index of previous.contexts.keys()) if (!plan.contexts.has(index)) table?.write(index, undefined);

    const { capabilities, commands, context } = this.hardware;
    const features = context.firmware.features as { brokenPrefetch?: boolean } | undefined;
    if (plan.config === 'abort' && previous.config !== 'abort' && capabilities.stall !== 'never')
      commands.run([encodeCommand('CMD_STALL_TERM', { StreamID: this.id })]);
    else if (plan.config !== 'abort' && !features?.brokenPrefetch)
      commands.run([encodeCommand('CMD_PREFETCH_CONFIG', { StreamID: this.id })]);
  }

  release(): void {
    this.apply(BLOCKED);
    this.hardware.streamTable.release(this.id, this.entry);
  }

  /** PCIe must not be stalled (§3.12.1), so only a platform device is, unless the SMMU leaves no choice. */
  private stalls(target: Target): boolean {
    const { stall } = this.hardware.capabilities;
    return stall === 'forced' || (stall === 'optional' && !this.master.pci && isRecoverable(target));
  }

  /** A nested stream's CDs lie in the address space of its second stage, so a new parent needs a new table. */
  private tableFor({ contexts, stage2 }: Plan): ContextTable | undefined {
    const first: SmmuDomain | undefined = contexts.values().next().value;
    if (!first) return undefined;
    const [old] = this.plan.contexts.values();
    if (this.contexts && stage2 === this.plan.stage2 && old.shape.el2 === first.shape.el2) return this.contexts;
    return new ContextTable(this.hardware, this.id, this.substreamBits, first.memory);
  }

  private steFields(): SteFields {
    const { base, config, stage2, contexts } = this.plan;
    const { capabilities } = this.hardware;
    const fields: SteFields = {
      V: 1,
      Config: config,
      SHCFG: 'incoming',
      EATS: this.ats,
      PPAR: capabilities.pri && this.master.pri?.responseNeedsPasid,
      ...stage2?.stage2Fields(this.stalls(stage2 === base ? base : 'blocking')),
    };
    const mayNotStall = capabilities.stall === 'optional' && this.master.pci !== undefined;
    if (base instanceof SmmuUserDomain) {
      const own = { ...base.stage1Fields, ...(mayNotStall && { S1STALLD: 1 }) };
      return config === 'nested' ? { ...fields, ...own } : fields;
    }
    if (!this.contexts) return fields;
    const { cache, share } = memoryAttributes(capabilities);
    const [first] = contexts.values();
    return {
      ...fields,
      ...this.contexts.pointer,
      S1DSS: contexts.has(0) ? 'substream0' : base === 'blocking' ? 'terminate' : 'bypass',
      S1CIR: cache,
      S1COR: cache,
      S1CSH: share,
      S1STALLD: mayNotStall,
      STRW: first.shape.el2 ? 'EL2' : 'EL1',
    };
  }
}
