/** A requester's address spaces, as the tables in memory show them. */
import { alignDown, PAGE_COUNT, PAGE_SIZE, pow2 } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { Extent, Probe, Space } from '../../common/explanation.js';
import { INTERRUPT_RANGE, isInterruptPage } from '../layouts/interrupts.js';
import { GSTS } from '../layouts/registers.js';
import * as T from '../layouts/tables.js';
import type { Parts } from '../parts.js';
import type { DryRun } from '../translation/dry-run.js';
import { firstStageDenial } from '../translation/first-stage.js';
import { outputPage, type DeviceContext, type NestedAccess, type Fault, type Regime } from '../translation/types.js';
import { regimeText } from './cached.js';
import { pagesUnder } from './entries.js';

/** So that a directory full of pointers to empty tables stays cheap. */
const MAX_EMPTY_TABLES = 256;
const WINDOW = {
  first: INTERRUPT_RANGE.base / PAGE_SIZE,
  end: (INTERRUPT_RANGE.base + INTERRUPT_RANGE.size) / PAGE_SIZE,
};
const NOTHING: Extent = { pages: Infinity };

export class Spaces {
  constructor(
    private readonly parts: Parts,
    private readonly run: DryRun,
  ) {}

  of(streamId: number, limit: number): Space[] {
    if (limit < 1) return [];
    if (!this.parts.registers.isSet(GSTS.TES)) {
      return [
        { kind: 'bypassed', label: 'translation is off', extentAt: (page) => this.extent(streamId, NO_PASID, page) },
      ];
    }
    const spaces = [this.space(streamId, NO_PASID)];
    const context = this.contextOf(streamId, NO_PASID);
    for (const pasid of context.kind === 'context' && context.pasids && limit > 1 ? this.presentPasids(context) : []) {
      const space = this.space(streamId, pasid);
      if (spaces.push(space) >= limit) break;
    }
    return spaces;
  }

  private contextOf(streamId: number, pasid: number): DeviceContext | Fault {
    this.run.forget();
    return this.run.translator.admit({ streamId, pasid, privileged: false, page: 0 }, 'untranslated');
  }

  private regimeOf(streamId: number, pasid: number): Regime | Fault {
    const context = this.contextOf(streamId, pasid);
    return context.kind === 'fault'
      ? context
      : this.run.translator.regimeOf({ streamId, pasid, privileged: false, page: 0 }, context);
  }

  private space(streamId: number, pasid: number): Space {
    const regime = this.regimeOf(streamId, pasid);
    const common = {
      ...(pasid !== NO_PASID && { pasid }),
      extentAt: (page: number) => this.extent(streamId, pasid, page),
    };
    if (regime.kind === 'fault') return { ...common, kind: 'blocked', label: regime.condition.summary };
    return { ...common, kind: regime.type === 'passThrough' ? 'bypassed' : 'translated', label: regimeText(regime) };
  }

  /** RID_PASID is left out: its entry is the one for requests without a PASID. */
  private *presentPasids({ directory, pasidLimit, ridPasid }: DeviceContext): Generator<number> {
    const { context, features } = this.parts;
    const end = Math.min(pasidLimit, pow2(features.pasidBits));
    const [pointers, table] = [new Uint32Array(PAGE_SIZE / 4), new Uint32Array(PAGE_SIZE / 4)];
    let empty = 0;
    for (let first = 0, at = 0; first < end && empty < MAX_EMPTY_TABLES; first += T.PASIDS_PER_TABLE, at += 2) {
      const word = at % pointers.length;
      if (word === 0 && !context.memory.readWords(directory + at * 4, pointers)) pointers.fill(0);
      if ((pointers[word] & 1) === 0) continue;
      const address = T.PASID_DIRECTORY_ENTRY.SMPTBLPTR.get(pointers.subarray(word));
      if (!context.memory.readWords(address, table)) table.fill(0);
      const pasids = Array.from({ length: T.PASIDS_PER_TABLE }, (_, index) => first + index).filter(
        (pasid) => pasid < end && pasid !== ridPasid && table[((pasid - first) * T.PASID_ENTRY.bytes) / 4] & 1,
      );
      if (pasids.length === 0) empty++;
      yield* pasids;
    }
  }

  /** For user requests, or without a PASID for those that RID_PRIV makes them. */
  private extent(streamId: number, pasid: number, page: number): Extent {
    if (page >= PAGE_COUNT) return NOTHING;
    const hasWindow = pasid === NO_PASID;
    if (hasWindow && isInterruptPage(page)) return { pages: WINDOW.end - page };
    const extent = this.walk({ streamId, pasid, page, offset: 0, write: false, privileged: false, execute: false });
    const meetsWindow = hasWindow && extent.target !== undefined && page < WINDOW.first;
    return meetsWindow ? { ...extent, pages: Math.min(extent.pages, WINDOW.first - page) } : extent;
  }

  private walk(probe: Probe): Extent {
    const { page, pasid } = probe;
    const { translator } = this.run;
    const { pageLimit } = this.parts.features;
    let verdict = this.run.run(probe);
    if (verdict.kind === 'off') return { pages: PAGE_COUNT - page, target: page, read: true, write: true };
    const mayBeWriteOnly = verdict.kind === 'fault' && verdict.field === 'R' && verdict.condition.code !== 'SSS.2';
    const found = translator.leaf?.value;
    if (mayBeWriteOnly && (found?.kind !== 'leaf' || found.write)) verdict = this.run.run({ ...probe, write: true });

    const { regime, context } = translator;
    if (verdict.kind === 'leaf') {
      const target = outputPage(verdict, page);
      const rest = Math.min(verdict.input + verdict.pages - page, pageLimit - target);
      const privileged = pasid === NO_PASID && context?.value.kind === 'context' && context.value.ridPrivileged;
      const allowed = verdict.write && !(regime?.first && firstStageDenial(verdict, regime.first, true, privileged));
      // A write also fails if its dirty flag cannot be set.
      const write = allowed && (!verdict.clean || this.run.run({ ...probe, write: true }).kind === 'leaf');
      return {
        pages: Math.min(rest, target < WINDOW.first ? WINDOW.first - target : Infinity),
        target,
        read: verdict.read,
        write,
      };
    }
    if (verdict.kind !== 'fault' || !regime) return NOTHING;
    const { code } = verdict.condition;
    if (code === 'SGN.1')
      return { pages: PAGE_COUNT - pow2((regime.first?.levels.length ?? 0) * T.LEVEL_BITS - 1) - page };
    if (code !== 'LGN.4' && code !== 'SGN.8') return { pages: this.holeFrom(page) };
    const leaf = translator.leaf?.value;
    if (leaf?.kind !== 'leaf') return { pages: WINDOW.end - page };
    return { pages: Math.min(leaf.input + leaf.pages - page, WINDOW.end - outputPage(leaf, page)) };
  }

  /** The pages from here on whose walks end as the last one did. */
  private holeFrom(page: number): number {
    const rest = (from: number, pages: number): number => alignDown(from, pages) + pages - from;
    let [first, second] = [Infinity, Infinity];
    let nested: NestedAccess | undefined;
    for (const event of this.run.reader.events) {
      if ('purpose' in event) nested = event;
      else if (event.words && event.layout === T.FIRST_STAGE_ENTRY) first = rest(page, pagesUnder(event));
      else if (event.words && event.layout === T.SECOND_STAGE_ENTRY && (!nested || nested.purpose === 'output')) {
        second = rest(nested?.page ?? page, pagesUnder(event));
      }
    }
    return Math.min(first, second);
  }
}
