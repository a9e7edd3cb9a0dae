/** Invalidation descriptors, and the aligned blocks that their ranges must be. */
import { PAGE_COUNT } from '../../../../devices/core/bits.js';
import * as D from '../../../../iommu/vtd/layouts/descriptors.js';

export type Descriptor = Uint32Array;

/** `2 ** mask` pages, aligned to their number. */
export interface Block {
  readonly page: number;
  readonly mask: number;
  readonly leafOnly: boolean;
}

export const EVERYTHING: Block = { page: 0, mask: Math.log2(PAGE_COUNT), leafOnly: false };

export interface AtsDevice {
  readonly sid: number;
  readonly pfsid: number;
  readonly queueDepth: number;
}

/** The fewest blocks that cover a range exactly, so that none cuts a large page within it. */
export function blocksOf(first: number, pages: number, leafOnly: boolean): Block[] {
  const blocks: Block[] = [];
  for (let page = first, end = first + pages; page < end;) {
    let mask = 0;
    while (page % 2 ** (mask + 1) === 0 && page + 2 ** (mask + 1) <= end) mask++;
    blocks.push({ page, mask, leafOnly });
    page += 2 ** mask;
  }
  return blocks;
}

export function contextCache(device?: { sid: number; did: number }): Descriptor {
  return D.CC_INV.encode({ Type: 'cc_inv_dsc', G: device ? 'device' : 'global', SID: device?.sid, DID: device?.did });
}

export function pasidCache(entry?: { did: number; pasid: number }): Descriptor {
  return D.PC_INV.encode({ Type: 'pc_inv_dsc', G: entry ? 'pasid' : 'global', DID: entry?.did, PASID: entry?.pasid });
}

export function iotlb(did?: number, block = EVERYTHING): Descriptor {
  const range = rangeOf(block);
  const G = did === undefined ? 'global' : range ? 'page' : 'domain';
  return D.IOTLB_INV.encode({ Type: 'iotlb_inv_dsc', G, DID: did, DR: true, DW: true, ...range });
}

export function pasidIotlb(did: number, pasid: number, block = EVERYTHING): Descriptor {
  const range = rangeOf(block);
  return D.P_IOTLB_INV.encode({
    Type: 'p_iotlb_inv_dsc',
    G: range ? 'page' : 'pasid',
    DID: did,
    PASID: pasid,
    ...range,
  });
}

/** Without a PASID, it is for the device's requests that have none. */
export function deviceTlb(device: AtsDevice, pasid: number | undefined, { page, mask } = EVERYTHING): Descriptor {
  const common = {
    SID: device.sid,
    PFSIDLow: device.pfsid,
    PFSIDHigh: device.pfsid,
    MIP: device.queueDepth,
    S: mask > 0,
    ADDR: mask > 0 ? page + 2 ** (mask - 1) - 1 : page,
  };
  return pasid === undefined
    ? D.DEV_TLB_INV.encode({ Type: 'dev_tlb_inv_dsc', ...common })
    : D.P_DEV_TLB_INV.encode({ Type: 'p_dev_tlb_inv_dsc', PASID: pasid, ...common });
}

/** The device that a descriptor goes to, if it is a device-TLB invalidation. */
export function deviceOf(descriptor: Descriptor): number | undefined {
  const type = typeOf(descriptor);
  if (type === 'dev_tlb_inv_dsc') return D.DEV_TLB_INV.SID.get(descriptor);
  return type === 'p_dev_tlb_inv_dsc' ? D.P_DEV_TLB_INV.SID.get(descriptor) : undefined;
}

export function interruptCache(index?: number): Descriptor {
  return D.IEC_INV.encode({ Type: 'iec_inv_dsc', G: index === undefined ? 'global' : 'index', IIDX: index });
}

export function typeOf(descriptor: Descriptor): D.DescriptorName | undefined {
  return D.DESCRIPTOR_HEADER.Type.nameOf(D.DESCRIPTOR_HEADER.Type.get(descriptor));
}

function rangeOf(block: Block): { ADDR: number; AM: number; IH: boolean } | undefined {
  return block === EVERYTHING ? undefined : { ADDR: block.page, AM: block.mask, IH: block.leafOnly };
}
