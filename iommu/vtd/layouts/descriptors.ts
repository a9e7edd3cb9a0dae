/** What travels in the two queues (VT-d 4.1, §6.5.2, §7.4.1.1 and §7.6.1). ADDR fields read as page numbers. */
import { address, bit, bits, layout } from '../../../devices/core/layout.js';
import { CONTEXT_GRANULARITY, IOTLB_GRANULARITY } from './registers.js';

export const DESCRIPTOR_TYPES = {
  cc_inv_dsc: 1,
  iotlb_inv_dsc: 2,
  dev_tlb_inv_dsc: 3,
  iec_inv_dsc: 4,
  inv_wait_dsc: 5,
  p_iotlb_inv_dsc: 6,
  pc_inv_dsc: 7,
  p_dev_tlb_inv_dsc: 8,
  page_grp_resp_dsc: 9,
} as const;

export type DescriptorName = keyof typeof DESCRIPTOR_TYPES;

/** A 128-bit descriptor is the first half of these layouts. */
const BYTES = 32;
const Type = bits(3, 0, DESCRIPTOR_TYPES);

/** No type has any of the upper three bits set. */
export const DESCRIPTOR_HEADER = layout({ Type, TypeHigh: bits(11, 9) }, BYTES);

export const CC_INV = layout(
  { Type, G: bits(5, 4, CONTEXT_GRANULARITY), DID: bits(31, 16), SID: bits(47, 32), FM: bits(49, 48) },
  BYTES,
);

export const PC_INV = layout(
  { Type, G: bits(5, 4, { domain: 0, pasid: 1, global: 3 }), DID: bits(31, 16), PASID: bits(51, 32) },
  BYTES,
);

const RANGE = { AM: bits(69, 64), IH: bit(70), ADDR: bits(127, 76) };

export const IOTLB_INV = layout(
  { Type, G: bits(5, 4, IOTLB_GRANULARITY), DW: bit(6), DR: bit(7), DID: bits(31, 16), ...RANGE },
  BYTES,
);

export const P_IOTLB_INV = layout(
  { Type, G: bits(5, 4, { pasid: 2, page: 3 }), DID: bits(31, 16), PASID: bits(51, 32), ...RANGE },
  BYTES,
);

const DEVICE_RANGE = { PFSIDLow: bits(15, 12), PFSIDHigh: address(63, 52, 4), ADDR: bits(127, 76) };

export const DEV_TLB_INV = layout({ Type, MIP: bits(20, 16), SID: bits(47, 32), S: bit(64), ...DEVICE_RANGE }, BYTES);

export const P_DEV_TLB_INV = layout(
  { Type, MIP: bits(8, 4), SID: bits(31, 16), PASID: bits(51, 32), G: bit(64), S: bit(75), ...DEVICE_RANGE },
  BYTES,
);

export const IEC_INV = layout(
  { Type, G: bits(4, 4, { global: 0, index: 1 }), IM: bits(31, 27), IIDX: bits(47, 32) },
  BYTES,
);

export const INV_WAIT = layout(
  { Type, IF: bit(4), SW: bit(5), FN: bit(6), PD: bit(7), StatusData: bits(63, 32), StatusAddress: address(127, 66) },
  BYTES,
);

export const PAGE_GROUP_RESPONSE = layout(
  {
    Type,
    PP: bit(4),
    ResponseCode: bits(15, 12, { success: 0, invalid: 1, failure: 15 }),
    RID: bits(31, 16),
    PASID: bits(51, 32),
    /** Ignored. Drivers for earlier revisions copy it from the request. */
    LPIG: bit(66),
    PRGI: bits(75, 67),
  },
  BYTES,
);

export const PAGE_REQUEST = layout(
  {
    Type: bits(3, 0, { page_req_dsc: 1 }),
    PP: bit(8),
    RID: bits(31, 16),
    PASID: bits(51, 32),
    ER: bit(52),
    PMR: bit(53),
    R: bit(64),
    W: bit(65),
    LPIG: bit(66),
    PRGI: bits(75, 67),
    ADDR: bits(127, 76),
  },
  BYTES,
);
