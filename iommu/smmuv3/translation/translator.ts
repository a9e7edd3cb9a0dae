/**
 * The translation procedure (SMMUv3 chapter 15), whose steps are in the order of the events' priority (§7.3.22).
 *
 * The StreamID selects an STE, which aborts, bypasses or enables stages. With stage 1, the SubstreamID selects a CD,
 * whose table turns the address into an IPA. With stage 2, the STE's table turns that into a physical address. The
 * first step that fails gives the fault, and the transaction keeps the entries that were used, for the audit.
 */
import { PAGE_COUNT, PAGE_SHIFT, pow2 } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import { Configuration } from './configuration.js';
import type { ContextConfig } from './context-config.js';
import type { Environment } from './environment.js';
import { outputPage, type PageTable } from './page-table.js';
import { atPrivilege, EXECUTE, READ, WRITE } from './permissions.js';
import { serves, Stages } from './stages.js';
import type { StreamConfig } from './stream-config.js';
import { Fault, type Transaction } from './transaction.js';

/** Stage 1 knows an address by VA[55:12], whatever its top byte. */
export const VIRTUAL_PAGES = 2 ** 44;

/** The page that stage 1 knows by a number, with a top byte of all zeros or all ones. */
export function canonicalPage(page: number): number {
  return page >= VIRTUAL_PAGES / 2 && page < VIRTUAL_PAGES ? page + (PAGE_COUNT - VIRTUAL_PAGES) : page;
}

export class Translator {
  private readonly configuration: Configuration;
  private readonly outputPages: number;

  constructor(
    private readonly environment: Environment,
    readonly stages = new Stages(environment),
  ) {
    this.configuration = new Configuration(environment, this.stages);
    this.outputPages = pow2(environment.features.oas - PAGE_SHIFT);
  }

  /** The physical page, or why there is none. */
  translate(transaction: Transaction): number | Fault {
    const { controls, features } = this.environment;
    const { kind } = transaction;
    if (kind !== 'untranslated' && !features.ats)
      return new Fault(kind === 'translated' ? 'F_UUT' : undefined, 'IDR0.ATS');
    if (!controls.streamTable) {
      if (kind !== 'untranslated') return refuseAts(transaction, 'CR0.SMMUEN');
      return controls.abortsWhenDisabled ? new Fault(undefined, 'GBPA.ABORT') : this.passOn(transaction.page);
    }
    if (kind === 'translated' && !controls.checksTranslated) return this.passOn(transaction.page);

    const stream = this.findStream(transaction);
    if ('event' in stream) {
      const unrecorded = kind === 'translated' || (stream.event === 'C_BAD_STREAMID' && !controls.recordsBadStreamId);
      return unrecorded ? stream.silenced() : stream;
    }
    if (stream.aborts) return new Fault(undefined, 'STE.Config');
    if (kind !== 'untranslated') {
      if (stream.ats === 'off') return refuseAts(transaction, 'STE.EATS');
      if (stream.ats === 'split' && !controls.checksTranslated) return refuseAts(transaction, 'CR0.ATSCHK');
      if (kind === 'translated' && stream.ats === 'full') return this.passOn(transaction.page);
    }

    transaction.privileged = stream.privileged ?? transaction.privileged;
    transaction.execute = (stream.execute ?? transaction.execute) && (kind === 'ats-request' || !transaction.write);
    const context = kind === 'translated' ? undefined : this.findContext(transaction, stream);
    if (context && 'event' in context) return context;
    const wanted = wantedBy(transaction, stream);
    const ipa = context ? this.throughStage1(transaction, stream, context, wanted) : this.pastStage1(transaction.page);
    if (typeof ipa !== 'number' || !stream.stage2) return ipa;
    return this.throughStage2(transaction, stream, stream.stage2, ipa, wanted);
  }

  /** Reads a stream's STE, and the CD at an index of its table. */
  prefetch(transaction: Transaction, streamId: number, index: number): Fault | undefined {
    const stream = this.findStream(transaction.begin('untranslated', streamId, index, 0, false));
    if (stream instanceof Fault) return stream;
    if (index === 0 && stream.contexts?.withoutSubstream === 'substream0') transaction.substreamId = NO_PASID;
    const context = this.findContext(transaction, stream);
    return context instanceof Fault ? context : undefined;
  }

  findStream(transaction: Transaction): StreamConfig | Fault {
    const { streamTable } = this.environment.controls;
    if (!streamTable) return new Fault(undefined, 'CR0.SMMUEN');
    const entry = this.configuration.findStream(streamTable, transaction.streamId);
    if ('event' in entry) return entry;
    transaction.stream = entry;
    return entry.value;
  }

  /** Undefined when the transaction bypasses stage 1. */
  findContext(transaction: Transaction, stream: StreamConfig): ContextConfig | Fault | undefined {
    const table = stream.contexts;
    let index = transaction.substreamId;
    if (index === NO_PASID) {
      if (!table || table.withoutSubstream === 'bypass') return undefined;
      if (table.withoutSubstream === 'terminate') return new Fault('F_STREAM_DISABLED', 'STE.S1DSS');
      index = 0;
    } else {
      if (!table) return new Fault('C_BAD_SUBSTREAMID', 'STE.Config');
      if (table.substreamBits === 0 || index >= pow2(table.substreamBits))
        return new Fault('C_BAD_SUBSTREAMID', 'STE.S1CDMax');
      if (index === 0 && table.withoutSubstream === 'substream0') return new Fault('F_STREAM_DISABLED', 'STE.S1DSS');
    }
    const entry = this.configuration.findContext(stream, table, transaction.streamId, index);
    if ('event' in entry) return entry;
    transaction.context = entry;
    return entry.value;
  }

  /** An address that no STE governs is aborted in silence if it is too large (§3.4, §3.9.1.1). */
  private passOn(page: number): number | Fault {
    return page < this.outputPages ? page : new Fault(undefined, 'IDR5.OAS');
  }

  private pastStage1(page: number): number | Fault {
    return page < this.outputPages ? page : new Fault('F_ADDR_SIZE', 'IDR5.OAS', { faultClass: 'IN' });
  }

  private throughStage1(
    transaction: Transaction,
    stream: StreamConfig,
    context: ContextConfig,
    wanted: number,
  ): number | Fault {
    const topByte = transaction.page < VIRTUAL_PAGES ? 0 : Math.floor(transaction.page / VIRTUAL_PAGES);
    const page = topByte === 0 ? transaction.page : transaction.page - topByte * VIRTUAL_PAGES;
    const x = page < VIRTUAL_PAGES / 2 ? 0 : 1;
    const { table, ignoresTopByte } = context.ranges[x];
    if (!table) return outsideRange(context, `CD.EPD${x}`);
    if (!ignoresTopByte && topByte !== x * 0xff) return outsideRange(context, `CD.TBI${x}`);
    if ((x === 0 ? page : VIRTUAL_PAGES - 1 - page) >= table.inputPages) return outsideRange(context, `CD.T${x}SZ`);
    const entry = this.stages.translate(stream, table, page, wanted, 'IN');
    if ('event' in entry) return entry;
    transaction.stage1 = entry;
    return outputPage(entry, page);
  }

  private throughStage2(
    transaction: Transaction,
    stream: StreamConfig,
    table: PageTable,
    ipa: number,
    wanted: number,
  ): number | Fault {
    const above = transaction.stage1?.value;
    // An ATS request for a page that stage 1 keeps read-only must not make stage 2 dirty (§3.13.7.1).
    if (above) wanted &= above.permissions;
    let entry = above?.combined;
    if (!entry || ipa < entry.first || ipa >= entry.first + entry.span || !serves(entry.value, wanted)) {
      const found = this.stages.translate(stream, table, ipa, wanted, 'IN');
      if (found instanceof Fault) return found;
      entry = found;
      if (above && entry.slot >= 0 && this.environment.caches.enabled) above.combined = entry;
    }
    transaction.stage2 = entry;
    return outputPage(entry, ipa);
  }
}

/** An ATS request is content with reading alone, and reads count as fetches only if the STE says so (§13.7.1). */
function wantedBy({ kind, write, execute, privileged }: Transaction, stream: StreamConfig): number {
  if (kind === 'ats-request') return atPrivilege((stream.execute ? EXECUTE : READ) | (write ? WRITE : 0), privileged);
  return atPrivilege(write ? WRITE : execute ? EXECUTE : READ, privileged);
}

function refuseAts({ kind }: Transaction, field: string): Fault {
  return new Fault(kind === 'translated' ? 'F_TRANSL_FORBIDDEN' : 'F_BAD_ATS_TREQ', field);
}

function outsideRange({ policy }: ContextConfig, field: string): Fault {
  return new Fault('F_TRANSLATION', field, { policy, faultClass: 'IN' });
}
