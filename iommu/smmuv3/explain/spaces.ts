/** A stream's address spaces, as the tables in memory show them. */
import { hex, PAGE_COUNT, PAGE_SHIFT, PAGE_SIZE, pow2 } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { Field } from '../../../devices/core/layout.js';
import type { CacheEntry } from '../../common/cache.js';
import type { Extent, Space } from '../../common/explanation.js';
import { blockedSpace, bypassedSpace } from '../../common/spaces.js';
import { STAGE1_DESCRIPTOR } from '../layouts/descriptors.js';
import { CD, L1CD } from '../layouts/structures.js';
import { spaceName } from '../names.js';
import type { Parts } from '../parts.js';
import type { ContextConfig } from '../translation/context-config.js';
import type { DryRun, StageWalk } from '../translation/dry-run.js';
import { outputPage, type Leaf, type PageTable } from '../translation/page-table.js';
import { atPrivilege, EXECUTE, READ, WRITE } from '../translation/permissions.js';
import type { ContextTable, StreamConfig } from '../translation/stream-config.js';
import { Fault, Transaction } from '../translation/transaction.js';
import { VIRTUAL_PAGES } from '../translation/translator.js';
import { typeOf } from './entries.js';

/** How many 4 KiB pages of a stream's CDs and L1CDs are searched for valid ones. */
const SEARCHED_PAGES = 1024;
/** Whatever a stage 1 leaf says, one privilege level can read it. */
const ANY_READ = READ | atPrivilege(READ, true);
const DESCRIPTORS_IN_PAGE = PAGE_SIZE / STAGE1_DESCRIPTOR.bytes;

export class Spaces {
  private readonly outputPages: number;

  constructor(
    private readonly parts: Parts,
    private readonly dryRun: DryRun,
  ) {
    this.outputPages = pow2(parts.features.oas - PAGE_SHIFT);
  }

  of(streamId: number, limit: number): Space[] {
    if (limit < 1) return [];
    const { streamTable, abortsWhenDisabled } = this.parts.controls;
    if (!streamTable) return [abortsWhenDisabled ? blocked('GBPA.ABORT') : this.bypassed('SMMU disabled')];
    const transaction = new Transaction();
    const spaces = [this.space(transaction, streamId, NO_PASID)];
    const stream = transaction.stream?.value;
    if (!stream?.contexts?.substreamBits || limit === 1) return spaces;
    for (const pasid of this.validContexts(stream, stream.contexts)) {
      if (pasid === 0 && stream.contexts.withoutSubstream === 'substream0') continue;
      if (spaces.push({ ...this.space(transaction, streamId, pasid), pasid }) >= limit) break;
    }
    return spaces;
  }

  private space(transaction: Transaction, streamId: number, pasid: number): Space {
    const { translator } = this.dryRun;
    this.dryRun.begin();
    const stream = translator.findStream(transaction.begin('untranslated', streamId, pasid, 0, false));
    if (stream instanceof Fault) return blocked(stream.field);
    if (stream.aborts) return blocked('STE.Config');
    const context = translator.findContext(transaction, stream);
    if (context instanceof Fault) return blocked(context.event ?? context.field);
    if (!context && !stream.stage2) return this.bypassed('bypass');
    const first = context?.ranges.flatMap(({ table }) => table ?? []);
    if (first?.length === 0) return blocked('CD.EPD0 and CD.EPD1');
    const labels = [first, stream.stage2 && [stream.stage2]].flatMap((tables) => (tables ? this.label(tables) : []));
    return { kind: 'translated', label: labels.join('; '), extentAt: (page) => this.extentAt(stream, context, page) };
  }

  private label(tables: PageTable[]): string {
    const [{ rules, tag }] = tables;
    const space = spaceName(rules.stage, this.parts.caches.stage1.tlb.unpack(tag));
    return `stage ${rules.stage}, ${space}, table ${tables.map(({ root }) => hex(root.address)).join(' and ')}`;
  }

  private bypassed(label: string): Space {
    return bypassedSpace(label, this.outputPages);
  }

  /** The indexes of the CDs that have V set. */
  private *validContexts(stream: StreamConfig, { address, substreamBits, leafBits }: ContextTable): Generator<number> {
    const budget = { pages: SEARCHED_PAGES };
    const count = pow2(substreamBits);
    const leaf = pow2(leafBits ?? substreamBits);
    const leaves =
      leafBits === undefined
        ? [{ index: 0, at: 0 }]
        : this.search(stream, address, count / leaf, L1CD.bytes, L1CD.V, budget);
    for (const { index, at } of leaves) {
      const pointer = new Uint32Array(2);
      if (leafBits !== undefined) this.parts.context.memory.readWords(at, pointer);
      const bytes = leaf * CD.bytes;
      const table = leafBits === undefined ? address : Math.floor(L1CD.L2Ptr.get(pointer) / bytes) * bytes;
      for (const cd of this.search(stream, table, Math.min(leaf, count), CD.bytes, CD.V, budget))
        yield index * leaf + cd.index;
    }
  }

  /** The entries of an aligned table that have a bit set, each with its physical address. */
  private *search(
    stream: StreamConfig,
    table: number,
    entries: number,
    bytes: number,
    { low }: Field,
    budget: { pages: number },
  ): Generator<{ index: number; at: number }> {
    const inPage = Math.min(Math.ceil(entries), PAGE_SIZE / bytes);
    for (let first = 0; first < entries && budget.pages-- > 0; first += inPage) {
      this.dryRun.begin();
      const start = this.dryRun.translator.stages.locate(stream, table + first * bytes, 'CD', []);
      if (start instanceof Fault) continue;
      const view = this.parts.context.memory.view(start, inPage * bytes);
      for (let index = 0; view && index < inPage; index++)
        if (view[index * bytes + (low >> 3)] & (1 << (low & 7)))
          yield { index: first + index, at: start + index * bytes };
    }
  }

  /** With the rights of an unprivileged access, as the STE overrides it. A tagged address counts as a hole. */
  private extentAt(stream: StreamConfig, context: ContextConfig | undefined, page: number): Extent {
    let [pages, target, rights] = [Infinity, page, ~0];
    let table = stream.stage2;
    if (context) {
      const [lower, upper] = context.ranges.map((range) => range.table);
      const upperStart = PAGE_COUNT - (upper?.inputPages ?? 0);
      table = lower && page < lower.inputPages ? lower : page >= upperStart && page < PAGE_COUNT ? upper : undefined;
      if (!table) return { pages: upper && page < upperStart ? upperStart - page : Infinity };
      target %= VIRTUAL_PAGES;
    }
    for (; table; table = table.rules.stage === 1 ? stream.stage2 : undefined) {
      const { leaf, reach } = this.leafAt(stream, table, target);
      pages = Math.min(pages, reach);
      if (!leaf) return { pages };
      target = outputPage(leaf, target);
      rights &= leaf.value.permissions;
    }
    const may = (right: number): boolean => (rights & atPrivilege(right, stream.privileged ?? false)) !== 0;
    return { pages, target, read: may(stream.execute ? EXECUTE : READ), write: may(WRITE) };
  }

  /** `reach` is the number of pages, from this one, that would end the same way. */
  private leafAt(stream: StreamConfig, table: PageTable, page: number): { leaf?: CacheEntry<Leaf>; reach: number } {
    if (table.rules.stage === 2 && page >= table.inputPages) return { reach: Infinity };
    const { stages } = this.dryRun.translator;
    const { walks } = this.dryRun.begin();
    let result = stages.translate(stream, table, page, ANY_READ, 'IN');
    if (result instanceof Fault && result.field === 'permissions' && table.rules.stage === 2)
      result = stages.translate(stream, table, page, WRITE | EXECUTE, 'IN');
    const span = decidedPages(walks[0]);
    return { leaf: result instanceof Fault ? undefined : result, reach: span - (page % span) };
  }
}

/** What the last descriptor of a walk covers or, if the next could not be read, all those in the same page of memory. */
function decidedPages({ table: { levels }, fetches, result }: StageWalk): number {
  const depth = fetches.length - 1;
  const leadsOn = depth < 0 || typeOf(fetches[depth].descriptor, levels[depth].number) === 'table';
  const tooWide =
    result instanceof Fault && result.field === 'descriptor.Address' && result.details.faultClass === 'IN';
  if (!leadsOn || tooWide) return pow2(levels[depth].shift);
  const { shift, bits } = levels[depth + 1];
  return pow2(shift) * Math.min(pow2(bits), DESCRIPTORS_IN_PAGE);
}

function blocked(cause: string): Space {
  return blockedSpace(`blocked by ${cause}`);
}
