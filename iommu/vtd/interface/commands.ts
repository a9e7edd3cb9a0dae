/** What each descriptor of the invalidation queue does (VT-d 4.1, §6.5.2). */
import type { AtsInvalidation, PageResponse } from '../../../devices/core/ats.js';
import { alignDown, PAGE_COUNT } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { AnyLayout } from '../../../devices/core/layout.js';
import * as D from '../layouts/descriptors.js';
import type { Parts } from '../parts.js';
import type { Features } from '../properties.js';
import type { PageRange } from '../translation/caches.js';
import { MAX_INDEX_MASK } from './identity.js';
import { checkAlignment, domainOf, invalidateContexts, invalidateIotlb } from './invalidation.js';

/** What a descriptor needs from the queue that runs it. */
export interface CommandTarget {
  readonly parts: Parts;
  invalidateDevice(sid: number, pfsid: number, invalidation: AtsInvalidation): void;
  respond(sid: number, response: PageResponse): void;
  wait(words: Uint32Array): void;
}

export interface Command {
  readonly layout: AnyLayout;
  /** Whether the type is invalid in legacy mode. */
  readonly scalableOnly?: boolean;
  readonly needs?: keyof Features;
  /** Returns the name of a field whose value is reserved, having done nothing. */
  run(words: Uint32Array, target: CommandTarget): string | undefined;
}

export const COMMANDS: Readonly<Record<D.DescriptorName, Command>> = {
  cc_inv_dsc: {
    layout: D.CC_INV,
    run(words, { parts }) {
      const { G, DID, SID, FM } = D.CC_INV;
      const request = {
        granularity: G.get(words),
        did: DID.get(words),
        sid: SID.get(words),
        functionMask: FM.get(words),
      };
      return invalidateContexts(parts, 'cc_inv_dsc', request) ? undefined : 'G';
    },
  },

  pc_inv_dsc: {
    layout: D.PC_INV,
    scalableOnly: true,
    run(words, { parts }) {
      const { G, DID, PASID } = D.PC_INV;
      const granularity = G.nameOf(G.get(words));
      if (!granularity) return 'G';
      const did = granularity === 'global' ? undefined : domainOf(parts, DID.get(words));
      parts.caches.invalidatePasids('pc_inv_dsc', did, granularity === 'pasid' ? PASID.get(words) : undefined);
      parts.counts.pasidInvalidations++;
      return undefined;
    },
  },

  iotlb_inv_dsc: {
    layout: D.IOTLB_INV,
    run(words, { parts }) {
      const { G, DID } = D.IOTLB_INV;
      const { page, mask, leafOnly } = rangeOf(words);
      const request = { granularity: G.get(words), did: DID.get(words), page, mask, leafOnly };
      if (invalidateIotlb(parts, 'iotlb_inv_dsc', request)) return undefined;
      return G.isSet(words) ? 'AM' : 'G';
    },
  },

  p_iotlb_inv_dsc: {
    layout: D.P_IOTLB_INV,
    scalableOnly: true,
    run(words, { parts }) {
      const { G, DID, PASID } = D.P_IOTLB_INV;
      const granularity = G.nameOf(G.get(words));
      if (!granularity) return 'G';
      const range = granularity === 'page' ? rangeOf(words) : undefined;
      if (range) checkAlignment(parts, 'p_iotlb_inv_dsc', range);
      parts.caches.invalidatePasidIotlb('p_iotlb_inv_dsc', domainOf(parts, DID.get(words)), PASID.get(words), range);
      parts.counts.pasidIotlbInvalidations++;
      return undefined;
    },
  },

  dev_tlb_inv_dsc: {
    layout: D.DEV_TLB_INV,
    needs: 'ats',
    run(words, target) {
      const { SID, ADDR, S } = D.DEV_TLB_INV;
      const range = deviceRange(ADDR.get(words), S.isSet(words));
      target.invalidateDevice(SID.get(words), pfsidOf(words), { pasid: NO_PASID, global: false, ...range });
      return undefined;
    },
  },

  p_dev_tlb_inv_dsc: {
    layout: D.P_DEV_TLB_INV,
    scalableOnly: true,
    needs: 'ats',
    run(words, target) {
      const { SID, PASID, G, ADDR, S } = D.P_DEV_TLB_INV;
      const range = deviceRange(ADDR.get(words), S.isSet(words));
      target.invalidateDevice(SID.get(words), pfsidOf(words), {
        pasid: PASID.get(words),
        global: G.isSet(words),
        ...range,
      });
      return undefined;
    },
  },

  iec_inv_dsc: {
    layout: D.IEC_INV,
    needs: 'interruptRemapping',
    run(words, { parts }) {
      const { G, IM, IIDX } = D.IEC_INV;
      const range = G.isSet(words) ? { index: IIDX.get(words), mask: IM.get(words) } : undefined;
      if (range && range.mask > MAX_INDEX_MASK) return 'IM';
      parts.caches.invalidateInterrupts('iec_inv_dsc', range);
      parts.counts.interruptInvalidations++;
      return undefined;
    },
  },

  inv_wait_dsc: {
    layout: D.INV_WAIT,
    run(words, target) {
      if (D.INV_WAIT.PD.isSet(words) && !target.parts.features.pri) return 'PD';
      target.wait(words);
      return undefined;
    },
  },

  page_grp_resp_dsc: {
    layout: D.PAGE_GROUP_RESPONSE,
    scalableOnly: true,
    needs: 'pri',
    run(words, target) {
      const { RID, PP, PASID, PRGI, ResponseCode } = D.PAGE_GROUP_RESPONSE;
      target.respond(RID.get(words), {
        pasid: PP.isSet(words) ? PASID.get(words) : NO_PASID,
        group: PRGI.get(words),
        // PCIe has a function take an unused code as a failure.
        code: ResponseCode.nameOf(ResponseCode.get(words)) ?? 'failure',
      });
      return undefined;
    },
  },
};

function pfsidOf(words: Uint32Array): number {
  return D.DEV_TLB_INV.PFSIDHigh.get(words) + D.DEV_TLB_INV.PFSIDLow.get(words);
}

function rangeOf(words: Uint32Array): PageRange {
  const { ADDR, AM, IH } = D.IOTLB_INV;
  return { page: ADDR.get(words), mask: AM.get(words), leafOnly: IH.isSet(words) };
}

/** With S set, the lowest clear bit of the page number gives the size (§6.5.2.5). */
function deviceRange(page: number, sized: boolean): { page: number; pages: number } {
  if (!sized) return { page, pages: 1 };
  let pages = 2;
  for (let rest = page; rest % 2 === 1 && pages < PAGE_COUNT; rest = (rest - 1) / 2) pages *= 2;
  return { page: alignDown(page, pages), pages };
}
