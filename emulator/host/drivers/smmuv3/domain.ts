/** A page table with its ASID or VMID: what a CD or an STE says of it, and the commands that invalidate it. */
import { PAGE_SHIFT, pow2 } from '../../../../devices/core/bits.js';
import { encodeCommand } from '../../../../iommu/smmuv3/layouts/commands.js';
import { entryBits, LAST_LEVEL, stage2StartLevels } from '../../../../iommu/smmuv3/layouts/descriptors.js';
import { ADDRESS_SIZES } from '../../../../iommu/smmuv3/layouts/registers.js';
import type { IdPool } from '../../id-pool.js';
import type { TableMemory } from '../../page-allocator.js';
import type { DomainRequest, PagingDomain } from '../driver.js';
import type { StaleRange } from '../gather.js';
import { PageTable } from '../page-table.js';
import { memoryAttributes } from './capabilities.js';
import type { CdFields, SteFields } from './context-table.js';
import type { Hardware } from './hardware.js';
import { chooseShape, MAIR, requireSupport, tableFormat, type TableShape } from './table-format.js';

/** Past this many commands for one range, it is cheaper to invalidate the whole domain. */
const MAX_COMMANDS = 512;
const MAX_NUM = 32;
const MAX_SCALE = 31;

/** A master that may hold this domain's translations in its ATC. */
export interface DomainUser {
  /** Without ranges, all of the domain's addresses. */
  invalidateAtc(domain: SmmuDomain, ranges?: readonly StaleRange[]): void;
}

export class SmmuDomain implements PagingDomain {
  readonly shape: TableShape;
  readonly table: PageTable;
  readonly parent: SmmuDomain | undefined;
  readonly memory: TableMemory;
  readonly recoverable: boolean;
  readonly users = new Set<DomainUser>();
  /** The ASID at stage 1, and the VMID at stage 2. */
  readonly id: number;
  private readonly ids: IdPool;
  private readonly isNestParent: boolean;

  constructor(
    private readonly hardware: Hardware,
    request: DomainRequest,
  ) {
    const { capabilities } = hardware;
    const { stage1, stage2, options } = capabilities;
    const { parent, nestParent = false, stage = nestParent || !stage1 ? 2 : 1 } = request;
    requireSupport(stage === 1 ? stage1 : stage2, `translate at stage ${stage}`);
    requireSupport(!nestParent || (stage1 && stage === 2), 'nest a domain on this one');
    requireSupport(!parent || stage === 1, 'nest a second stage');
    this.shape = chooseShape(capabilities, stage, request);
    this.parent = parent instanceof SmmuDomain ? parent : undefined;
    this.memory = request.memory;
    this.recoverable = request.recoverable ?? false;
    this.isNestParent = nestParent;
    this.ids = stage === 2 ? hardware.vmids : this.shape.el2 && !options.e2h ? hardware.el2Spaces : hardware.asids;
    this.id = this.ids.allocate();
    try {
      this.table = new PageTable(tableFormat(this.shape), request.memory);
    } catch (error) {
      this.ids.free(this.id);
      throw error;
    }
  }

  get vmid(): number {
    return this.shape.stage === 2 ? this.id : (this.parent?.id ?? 0);
  }

  cdFields(stall: boolean): CdFields {
    const { shape } = this;
    const { cache, share } = memoryAttributes(this.hardware.capabilities);
    const [size, root] = [64 - shape.inputBits, this.table.root];
    const range: CdFields = shape.upper
      ? { EPD0: 1, T1SZ: size, TG1: shape.granule, TTB1: root, IR1: cache, OR1: cache, SH1: share }
      : { EPD1: 1, T0SZ: size, TG0: shape.granule, TTB0: root, IR0: cache, OR0: cache, SH0: share };
    return {
      ...range,
      [shape.upper ? 'TBI1' : 'TBI0']: shape.topByteIgnore,
      V: 1,
      AA64: 1,
      IPS: this.encodedOutputSize,
      HA: this.setsAccessFlag,
      HD: shape.tracksDirty,
      PAN: shape.pan,
      WXN: shape.wxn,
      S: stall,
      R: shape.record,
      A: !shape.razwi,
      ASET: 1,
      ASID: this.id,
      MAIR,
    };
  }

  stage2Fields(stall: boolean): SteFields {
    const { shape } = this;
    const { cache, share } = memoryAttributes(this.hardware.capabilities);
    return {
      S2VMID: this.id,
      S2T0SZ: 64 - shape.inputBits,
      S2SL0: stage2StartLevels(shape.granule).indexOf(shape.startLevel),
      S2IR0: cache,
      S2OR0: cache,
      S2SH0: share,
      S2TG: shape.granule,
      S2PS: this.encodedOutputSize,
      S2AA64: 1,
      S2PTW: 1,
      S2HA: this.setsAccessFlag,
      S2HD: shape.tracksDirty,
      S2S: stall,
      S2R: shape.record,
      S2TTB: this.table.root,
    };
  }

  invalidate(ranges: readonly StaleRange[]): void {
    const commands = ranges.map((range) => this.commandsFor(range));
    if (!commands.every((list) => list !== undefined)) return this.invalidateAll();
    this.hardware.commands.run(commands.flat());
    // A TLB entry that combines both stages cannot be found by its IPA (§4.4.3.1).
    if (this.isNestParent) this.hardware.commands.run([encodeCommand('CMD_TLBI_NH_ALL', { VMID: this.id })]);
    for (const user of this.users) user.invalidateAtc(this, ranges);
  }

  invalidateAll(): void {
    const { id, vmid, shape, hardware } = this;
    let command = encodeCommand('CMD_TLBI_NH_ASID', { VMID: vmid, ASID: id });
    if (shape.stage === 2) command = encodeCommand('CMD_TLBI_S12_VMALL', { VMID: id });
    else if (this.ids === hardware.el2Spaces) command = encodeCommand('CMD_TLBI_EL2_ALL', {});
    else if (shape.el2) command = encodeCommand('CMD_TLBI_EL2_ASID', { ASID: id });
    hardware.commands.run([command]);
    for (const user of this.users) user.invalidateAtc(this);
  }

  destroy(): void {
    this.invalidateAll();
    this.ids.free(this.id);
  }

  private get encodedOutputSize(): number {
    return ADDRESS_SIZES.findIndex((bits) => bits === this.shape.outputBits);
  }

  private get setsAccessFlag(): boolean {
    return this.shape.tracksDirty || this.shape.accessFlag === 'hardware';
  }

  /** Undefined for a range that is too large to be worth it. */
  private commandsFor({ page, pages, leafSize, tables }: StaleRange): Uint32Array[] | undefined {
    const { granule, startLevel, stage, el2 } = this.shape;
    const command = (values: { Page: number; [field: string]: number | string }): Uint32Array => {
      const fields = { ...values, Leaf: !tables };
      if (stage === 2) return encodeCommand('CMD_TLBI_S2_IPA', { ...fields, VMID: this.id });
      if (el2) return encodeCommand('CMD_TLBI_EL2_VA', { ...fields, ASID: this.id });
      return encodeCommand('CMD_TLBI_NH_VA', { ...fields, VMID: this.vmid, ASID: this.id });
    };
    const pagesAt = (level: number): number => pow2(entryBits(granule, level) - PAGE_SHIFT);
    const leaf = tables ? undefined : this.table.format.leaves.find(({ size }) => size === leafSize);
    const level = leaf && startLevel + leaf.depth;
    const granules = Math.ceil(pages / pagesAt(LAST_LEVEL));
    if (this.hardware.capabilities.rangeInvalidation && (granules > 1 || level)) {
      // One command is enough if it may round the range up, by a sixteenth at most.
      const SCALE = Math.max(0, Math.ceil(Math.log2(granules / MAX_NUM)));
      const NUM = Math.ceil(granules / pow2(SCALE)) - 1;
      return SCALE > MAX_SCALE ? undefined : [command({ Page: page, TG: granule, TTL: level ?? 0, NUM, SCALE })];
    }
    const step = pagesAt(level ?? LAST_LEVEL);
    const length = Math.ceil(pages / step);
    return length > MAX_COMMANDS ? undefined : Array.from({ length }, (_, i) => command({ Page: page + i * step }));
  }
}
