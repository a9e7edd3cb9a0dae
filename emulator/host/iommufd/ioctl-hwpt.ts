/** The ioctls on devices and page tables. Their checks come in Linux's order. */
import { KiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import { HostError } from '../errno.js';
import { BoundDevice } from './bound-device.js';
import type { Iommufd } from './context.js';
import { FaultQueue } from './fault-queue.js';
import { NestedHwpt, PagingHwpt } from './hwpt.js';
import { Ioas } from './ioas.js';
import type { CallOf } from './ioctl-call.js';
import { spanOf } from './iova-space.js';
import { DIRTY_BITMAP_NO_CLEAR, DIRTY_TRACKING_ENABLE, HW_CAPABILITIES, HWPT_ALLOC_FLAGS } from './structures.js';

const { NEST_PARENT, DIRTY_TRACKING, FAULT_ID_VALID } = HWPT_ALLOC_FLAGS;
const MAX_INVALIDATIONS = 2 ** 19;
const ZEROS = new Uint8Array(64 * KiB);

export function hwptAlloc(call: CallOf<'HWPT_ALLOC'>, context: Iommufd): void {
  const { table } = context;
  call.only('reserved');
  const [type, length] = [call.get('data_type'), call.get('data_len')];
  if ((type === 0) !== (length === 0)) throw new HostError('EINVAL', 'data needs both a type and a length');
  const device = table.get(call.get('dev_id'), BoundDevice);
  const base = table.find(call.get('pt_id'));
  if (base instanceof Ioas) {
    const flags = call.only('flags', NEST_PARENT | DIRTY_TRACKING);
    call.only('data_type');
    const options = { nestParent: (flags & NEST_PARENT) !== 0, dirtyTracking: (flags & DIRTY_TRACKING) !== 0 };
    return call.reply({ out_hwpt_id: context.createHwpt(device, base, options).id });
  }
  if (!(base instanceof PagingHwpt)) throw new HostError('EINVAL', 'pt_id is no address space or paging table');
  const flags = call.only('flags', FAULT_ID_VALID);
  if (length === 0) throw new HostError('EOPNOTSUPP', 'a nested page table needs data');
  base.domain.checkCanBeParent(device.member.unit);
  const data = { type, bytes: call.read(call.big('data_uptr'), length) };
  const faultQueue = flags ? table.get(call.get('fault_id'), FaultQueue) : undefined;
  call.reply({ out_hwpt_id: context.createNestedHwpt(device, base, data, { faultQueue }).id });
}

export function getHwInfo(call: CallOf<'GET_HW_INFO'>, { table }: Iommufd): void {
  call.only('flags');
  call.only('reserved');
  const info = table.get(call.get('dev_id'), BoundDevice).hardwareInfo;
  const [pointer, room] = [call.big('data_uptr'), call.get('data_len')];
  call.checkMemory(pointer, room);
  for (let at = 0; at < room; at += ZEROS.length) call.write(pointer + BigInt(at), ZEROS.subarray(0, room - at));
  call.write(pointer, info.bytes.subarray(0, room));
  call.reply({
    data_len: info.bytes.length,
    out_data_type: info.type,
    out_max_pasid_log2: info.pasidBits,
    out_capabilities:
      (info.dirtyTracking ? HW_CAPABILITIES.DIRTY_TRACKING : 0) |
      (info.pasidExecute ? HW_CAPABILITIES.PCI_PASID_EXEC : 0) |
      (info.pasidPrivileged ? HW_CAPABILITIES.PCI_PASID_PRIV : 0),
  });
}

export function hwptSetDirtyTracking(call: CallOf<'HWPT_SET_DIRTY_TRACKING'>, { table }: Iommufd): void {
  const flags = call.only('flags', DIRTY_TRACKING_ENABLE);
  table.get(call.get('hwpt_id'), PagingHwpt).setDirtyTracking(flags !== 0);
}

/** Bits are only ever set in the caller's bitmap. */
export function hwptGetDirtyBitmap(call: CallOf<'HWPT_GET_DIRTY_BITMAP'>, { table }: Iommufd): void {
  const flags = call.only('flags', DIRTY_BITMAP_NO_CLEAR);
  call.only('reserved');
  const hwpt = table.get(call.get('hwpt_id'), PagingHwpt);
  const [iova, size, unit, pointer] = [call.big('iova'), call.big('length'), call.big('page_size'), call.big('data')];
  const { last } = spanOf(iova, size);
  if (unit === 0n || (iova | (last + 1n)) & ((unit - 1n) | BigInt(PAGE_SIZE - 1))) {
    throw new HostError('EINVAL', 'the range is not whole pages of page_size');
  }
  hwpt.domain.checkTracksDirty();
  // Of a page size that is no power of two, Linux takes the lowest bit.
  const bitOf = (address: bigint): number => Number((address - iova) / (unit & -unit));
  const bitmap = call.read(pointer, Math.floor(bitOf(last) / 8) + 1);
  for (const page of hwpt.readDirty({ iova, size }, { clear: flags === 0 })) {
    const end = Math.min(bitOf(page.iova + BigInt(page.size - 1)), bitOf(last));
    for (let bit = Math.max(bitOf(page.iova), 0); bit <= end; bit++) bitmap[Math.floor(bit / 8)] |= 1 << (bit % 8);
  }
  call.write(pointer, bitmap);
}

/** Whatever the outcome, `entry_num` says how many entries were done. */
export function hwptInvalidate(call: CallOf<'HWPT_INVALIDATE'>, { table }: Iommufd): void {
  const [type, count, length] = [call.get('data_type'), call.get('entry_num'), call.get('entry_len')];
  const pointer = call.big('data_uptr');
  let done = 0;
  try {
    call.only('reserved');
    if (count > 0 && (pointer === 0n || length === 0 || length > PAGE_SIZE || count > MAX_INVALIDATIONS)) {
      throw new HostError('EINVAL', 'the array of invalidations is missing or too large');
    }
    const hwpt = table.get(call.get('hwpt_id'), NestedHwpt);
    hwpt.invalidate({ type, bytes: new Uint8Array() });
    for (; done < count; done++) hwpt.invalidate({ type, bytes: call.read(pointer + BigInt(done * length), length) });
  } finally {
    call.reply({ entry_num: done });
  }
}

/** There are no descriptors here: the queue is read through its typed object. */
export function faultQueueAlloc(call: CallOf<'FAULT_QUEUE_ALLOC'>, context: Iommufd): void {
  call.only('flags');
  call.reply({ out_fault_id: context.createFaultQueue().id, out_fault_fd: -1n });
}
