/** The ioctls of Linux's uapi/linux/iommufd.h, as of 6.12. Every structure begins with its own size. */
import { bits, layout, type Field, type Fields, type Layout } from '../../../devices/core/layout.js';

const unsigned =
  (bytes: number) =>
  (offset: number): Field<never> =>
    bits(8 * (offset + bytes) - 1, 8 * offset);
const [u8, u16, u24, u32, u64] = [1, 2, 3, 4, 8].map(unsigned);

export interface Ioctl<F extends Fields = Fields> {
  readonly number: number;
  readonly structure: Layout<F>;
  /** The size of its first version. */
  readonly minimum: number;
}

function ioctl<const F extends Fields>(number: number, bytes: number, fields: F, minimum = bytes): Ioctl<F> {
  return { number: (';'.charCodeAt(0) << 8) | number, structure: layout(fields, bytes), minimum };
}

export const IOCTLS = {
  DESTROY: ioctl(0x80, 8, { id: u32(4) }),
  IOAS_ALLOC: ioctl(0x81, 12, { flags: u32(4), out_ioas_id: u32(8) }),
  IOAS_ALLOW_IOVAS: ioctl(0x82, 24, { ioas_id: u32(4), num_iovas: u32(8), reserved: u32(12), allowed_iovas: u64(16) }),
  IOAS_COPY: ioctl(0x83, 40, {
    flags: u32(4),
    dst_ioas_id: u32(8),
    src_ioas_id: u32(12),
    length: u64(16),
    dst_iova: u64(24),
    src_iova: u64(32),
  }),
  IOAS_IOVA_RANGES: ioctl(0x84, 32, {
    ioas_id: u32(4),
    num_iovas: u32(8),
    reserved: u32(12),
    allowed_iovas: u64(16),
    out_iova_alignment: u64(24),
  }),
  IOAS_MAP: ioctl(0x85, 40, {
    flags: u32(4),
    ioas_id: u32(8),
    reserved: u32(12),
    user_va: u64(16),
    length: u64(24),
    iova: u64(32),
  }),
  IOAS_UNMAP: ioctl(0x86, 24, { ioas_id: u32(4), iova: u64(8), length: u64(16) }),
  OPTION: ioctl(0x87, 24, { option_id: u32(4), op: u16(8), reserved: u16(10), object_id: u32(12), val64: u64(16) }),
  VFIO_IOAS: ioctl(0x88, 12, { ioas_id: u32(4), op: u16(8), reserved: u16(10) }),
  HWPT_ALLOC: ioctl(
    0x89,
    48,
    {
      flags: u32(4),
      dev_id: u32(8),
      pt_id: u32(12),
      out_hwpt_id: u32(16),
      reserved: u32(20),
      data_type: u32(24),
      data_len: u32(28),
      data_uptr: u64(32),
      fault_id: u32(40),
    },
    24,
  ),
  GET_HW_INFO: ioctl(
    0x8a,
    40,
    {
      flags: u32(4),
      dev_id: u32(8),
      data_len: u32(12),
      data_uptr: u64(16),
      out_data_type: u32(24),
      out_max_pasid_log2: u8(28),
      reserved: u24(29),
      out_capabilities: u64(32),
    },
    32,
  ),
  HWPT_SET_DIRTY_TRACKING: ioctl(0x8b, 16, { flags: u32(4), hwpt_id: u32(8) }),
  HWPT_GET_DIRTY_BITMAP: ioctl(0x8c, 48, {
    hwpt_id: u32(4),
    flags: u32(8),
    reserved: u32(12),
    iova: u64(16),
    length: u64(24),
    page_size: u64(32),
    data: u64(40),
  }),
  HWPT_INVALIDATE: ioctl(0x8d, 32, {
    hwpt_id: u32(4),
    data_uptr: u64(8),
    data_type: u32(16),
    entry_len: u32(20),
    entry_num: u32(24),
    reserved: u32(28),
  }),
  FAULT_QUEUE_ALLOC: ioctl(0x8e, 16, { flags: u32(4), out_fault_id: u32(8), out_fault_fd: u32(12) }),
};

export const IOVA_RANGE = layout({ start: u64(0), last: u64(8) });

export const MAP_FLAGS = { FIXED_IOVA: 1, WRITEABLE: 2, READABLE: 4 };
export const HWPT_ALLOC_FLAGS = { NEST_PARENT: 1, DIRTY_TRACKING: 2, FAULT_ID_VALID: 4 };
export const OPTION = { RLIMIT_MODE: 0, HUGE_PAGES: 1 };
export const OPTION_OP = { SET: 0, GET: 1 };
export const VFIO_IOAS_OP = { GET: 0, SET: 1, CLEAR: 2 };
export const HW_CAPABILITIES = { DIRTY_TRACKING: 1, PCI_PASID_EXEC: 2, PCI_PASID_PRIV: 4 };
export const DIRTY_TRACKING_ENABLE = 1;
export const DIRTY_BITMAP_NO_CLEAR = 1;
