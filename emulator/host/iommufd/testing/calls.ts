/** The table of calls that must get the same answers here and from Linux's /dev/iommu. */
import { MiB } from '../../../../devices/core/bits.js';
import { Random } from '../../../../devices/core/random.js';
import { act, ioctl, peek, poke, type Step } from './replay.js';

const PAGE = 4096;
const ARENA_SIZE = 4 * MiB;
const ALL = 2n ** 64n - 1n;
const [FIXED, WRITE, READ] = [1, 2, 4];
const RW = READ | WRITE;
/** Where there is memory neither here nor in the guest's process. */
const NOWHERE = 0x3f_0000_0000;

/** Where each board has RAM that a process can have at the same address, and what its IOMMU keeps for MSIs. */
export const BOARDS = {
  smmuv3: { arena: 0x50000000, msi: 0x8000000 },
  vtd: { arena: 0x18000000, msi: 0xfee00000 },
};

type Board = (typeof BOARDS)['vtd'];

const newIoas = (id: number): Step => ioctl('IOAS_ALLOC', {}, 0, { out_ioas_id: id });

function structureRules(): Step[] {
  return [
    ioctl('IOAS_ALLOC', { command: 0x3bff }, 'ENOTTY'),
    ioctl('IOAS_ALLOC', { command: 0x3c81 }, 'ENOTTY'),
    ioctl('IOAS_ALLOC', { size: 0 }, 'EINVAL'),
    ioctl('IOAS_ALLOC', { size: 11 }, 'EINVAL'),
    ioctl('IOAS_ALLOC', { size: 16, tail: 1 }, 'E2BIG'),
    ioctl('IOAS_ALLOC', { flags: 1 }, 'EOPNOTSUPP'),
    ioctl('OPTION', { option_id: 0, op: 0, val64: 2 }, 'EINVAL'),
    ioctl('OPTION', { option_id: 0, op: 0, val64: 1 }, 0),
    ioctl('OPTION', { option_id: 0, op: 1 }, 0, { val64: 1 }),
    ioctl('IOAS_ALLOC', { size: 16 }, 0, { out_ioas_id: 1 }),
    ioctl('IOAS_ALLOC', { tail: 1 }, 0, { out_ioas_id: 2 }),
    ioctl('OPTION', { option_id: 0, op: 0 }, 'EBUSY'),
    ioctl('OPTION', { option_id: 9 }, 'EOPNOTSUPP'),
    ioctl('VFIO_IOAS', { op: 0 }, 'ENODEV'),
    ioctl('VFIO_IOAS', { op: 1, ioas_id: 1 }, 0),
    ioctl('VFIO_IOAS', { op: 0 }, 0, { ioas_id: 1 }),
    ioctl('DESTROY', { id: 1 }, 0),
    ioctl('DESTROY', { id: 1 }, 'ENOENT'),
    ioctl('DESTROY', { id: 0 }, 'ENOENT'),
    newIoas(1),
    ioctl('VFIO_IOAS', { op: 0 }, 'ENODEV'),
    ioctl('FAULT_QUEUE_ALLOC', { flags: 1 }, 'EOPNOTSUPP'),
  ];
}

function addressSpaces({ arena }: Board): Step[] {
  const map = { ioas_id: 1, flags: FIXED | RW, user_va: arena, length: 2 * PAGE, iova: 0x10000 };
  const copy = { src_ioas_id: 1, dst_ioas_id: 2, flags: FIXED | RW, src_iova: 0x11000, length: 2 * PAGE };
  const ranges = { ioas_id: 1, allowed_iovas: arena };
  return [
    newIoas(1),
    newIoas(2),
    ioctl('IOAS_IOVA_RANGES', ranges, 'EMSGSIZE', { num_iovas: 1, out_iova_alignment: 1 }),
    ioctl('IOAS_IOVA_RANGES', { ...ranges, num_iovas: 1, allowed_iovas: NOWHERE }, 'EFAULT'),
    ioctl('IOAS_IOVA_RANGES', { ...ranges, num_iovas: 4 }, 0, { num_iovas: 1 }),
    peek(arena, 2, [0, ALL]),
    ioctl('IOAS_MAP', { ...map, ioas_id: 3 }, 'ENOENT'),
    ioctl('IOAS_MAP', { ...map, flags: 8 | RW }, 'EOPNOTSUPP'),
    ioctl('IOAS_MAP', { ...map, flags: FIXED }, 'EINVAL'),
    ioctl('IOAS_MAP', { ...map, length: 0 }, 'EINVAL'),
    ioctl('IOAS_MAP', { ...map, length: ALL }, 'EOVERFLOW'),
    ioctl('IOAS_MAP', { ...map, iova: ALL - 0xfffn }, 'EOVERFLOW'),
    ioctl('IOAS_MAP', { ...map, user_va: ALL - 0xfffn }, 'EOVERFLOW'),
    ioctl('IOAS_MAP', map, 0),
    ioctl('IOAS_MAP', { ...map, iova: 0x11000 }, 'EEXIST'),
    ioctl('IOAS_COPY', copy, 'ENOENT'),
    ioctl('IOAS_MAP', { ...map, iova: 0x12000, flags: FIXED | READ }, 0),
    ioctl('IOAS_COPY', copy, 'EPERM'),
    ioctl('IOAS_COPY', { ...copy, flags: READ }, 0, { dst_iova: PAGE }),
    ioctl('IOAS_UNMAP', { ioas_id: 2, iova: PAGE, length: PAGE }, 0, { length: PAGE }),
    ioctl('IOAS_UNMAP', { ioas_id: 1, iova: 0x10000, length: PAGE }, 'ENOENT'),
    ioctl('IOAS_UNMAP', { ioas_id: 1, iova: 0x80000, length: PAGE }, 'ENOENT'),
    ioctl('IOAS_UNMAP', { ioas_id: 1, iova: 0x10000 }, 'EINVAL'),
    ioctl('IOAS_UNMAP', { ioas_id: 1, iova: 1, length: ALL }, 'EOVERFLOW'),
    ioctl('IOAS_UNMAP', { ioas_id: 1, length: MiB }, 0, { length: 4 * PAGE }),
    ioctl('IOAS_UNMAP', { ioas_id: 1, length: ALL }, 0, { length: 0 }),
    poke(arena, 0x100000, 0x102fff, 0x102000, 0x200000),
    ioctl('IOAS_ALLOW_IOVAS', { ...ranges, num_iovas: 2 }, 'EINVAL'),
    ioctl('IOAS_ALLOW_IOVAS', { ...ranges, num_iovas: 1 }, 0),
    ioctl('IOAS_MAP', { ...map, flags: RW }, 0, { iova: 0x100000 }),
    ioctl('IOAS_MAP', { ...map, flags: RW }, 'ENOSPC'),
    ioctl('IOAS_MAP', { ...map, iova: 0x501, length: 7 }, 0),
    ioctl('OPTION', { option_id: 1, object_id: 1, op: 0 }, 'EADDRINUSE'),
    ioctl('OPTION', { option_id: 1, object_id: 2, op: 0 }, 0),
    ioctl('OPTION', { option_id: 1, object_id: 2, op: 1, val64: 5 }, 0, { val64: 0 }),
  ];
}

function devices({ arena, msi }: Board): Step[] {
  const map = { ioas_id: 2, flags: FIXED | RW, user_va: arena, length: PAGE, iova: 0x10000 };
  const dirty = { hwpt_id: 4, iova: 0x10000, length: PAGE, page_size: PAGE, data: arena };
  return [
    act('bind', 1),
    newIoas(2),
    ioctl('DESTROY', { id: 1 }, 'EBUSY'),
    ioctl('IOAS_MAP', { ...map, iova: msi }, 0),
    act('attach 2', 'EADDRINUSE'),
    ioctl('IOAS_UNMAP', { ioas_id: 2, length: ALL }, 0),
    act('attach 1', 'EINVAL'),
    act('attach 9', 'ENOENT'),
    act('attach 2', 3),
    ioctl('DESTROY', { id: 2 }, 'EBUSY'),
    ioctl('DESTROY', { id: 3 }, 'EBUSY'),
    ioctl('IOAS_IOVA_RANGES', { ioas_id: 2, allowed_iovas: arena, num_iovas: 4 }, 0, {
      num_iovas: 2,
      out_iova_alignment: PAGE,
    }),
    peek(arena, 3, [0, msi - 1, msi + MiB]),
    poke(arena, msi, msi + 1),
    ioctl('IOAS_ALLOW_IOVAS', { ioas_id: 2, allowed_iovas: arena, num_iovas: 1 }, 'EADDRINUSE'),
    ioctl('IOAS_MAP', { ...map, iova: msi }, 'EINVAL'),
    ioctl('IOAS_MAP', { ...map, iova: 2 ** 60 }, 'EINVAL'),
    ioctl('IOAS_MAP', { ...map, length: 7 }, 'EINVAL'),
    ioctl('IOAS_MAP', { ...map, user_va: NOWHERE }, 'EFAULT'),
    ioctl('IOAS_MAP', map, 0),
    ioctl('OPTION', { option_id: 1, object_id: 2, op: 0 }, 'EINVAL'),
    ioctl('GET_HW_INFO', { dev_id: 2 }, 'ENOENT'),
    ioctl('GET_HW_INFO', { dev_id: 1, flags: 1 }, 'EOPNOTSUPP'),
    ioctl('GET_HW_INFO', { dev_id: 1, data_len: 64, data_uptr: NOWHERE }, 'EFAULT'),
    ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: 9 }, 'EINVAL'),
    ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: 2, flags: 0x100 }, 'EOPNOTSUPP'),
    ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: 2, data_len: 8 }, 'EINVAL'),
    ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: 3, data_type: 1, data_len: 24, data_uptr: arena }, 'EINVAL'),
    ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: 2, size: 20 }, 'EINVAL'),
    ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: 2, flags: 2, size: 24, data_len: 8 }, 0, { out_hwpt_id: 4 }),
    ioctl('HWPT_SET_DIRTY_TRACKING', { hwpt_id: 3, flags: 1 }, 'EOPNOTSUPP'),
    act('attach 4', 4),
    ioctl('DESTROY', { id: 3 }, 'ENOENT'),
    ioctl('HWPT_SET_DIRTY_TRACKING', { hwpt_id: 4, flags: 1 }, 0),
    ioctl('HWPT_GET_DIRTY_BITMAP', { ...dirty, page_size: 0 }, 'EINVAL'),
    ioctl('HWPT_GET_DIRTY_BITMAP', { ...dirty, iova: ALL, length: 2 }, 'EOVERFLOW'),
    poke(arena, 0xf0),
    ioctl('HWPT_GET_DIRTY_BITMAP', dirty, 0),
    peek(arena, 1, [0xf0]),
    ioctl('HWPT_INVALIDATE', { hwpt_id: 4 }, 'ENOENT'),
    ioctl('HWPT_INVALIDATE', { hwpt_id: 4, entry_num: 3 }, 'EINVAL', { entry_num: 0 }),
    act('detach'),
    ioctl('DESTROY', { id: 2 }, 'EBUSY'),
    ioctl('DESTROY', { id: 4 }, 0),
    ioctl('DESTROY', { id: 2 }, 0),
  ];
}

/** Linux 6.12 has hardware info and nesting for VT-d alone. */
function vtdNesting({ arena }: Board): Step[] {
  const nested = { dev_id: 1, pt_id: 3, data_type: 1, data_len: 24, data_uptr: arena };
  const invalidate = { hwpt_id: 4, data_uptr: arena, entry_len: 24, entry_num: 2 };
  return [
    act('bind', 1),
    newIoas(2),
    ioctl('GET_HW_INFO', { dev_id: 1 }, 0, { data_len: 24, out_data_type: 1, out_capabilities: 1 }),
    poke(arena, ALL, ALL, ALL, ALL, ALL),
    ioctl('GET_HW_INFO', { dev_id: 1, data_len: 32, data_uptr: arena }, 0, { data_len: 24 }),
    // The flags are left out: Linux reports an erratum of shipped parts, which the model does not have.
    peek(arena + 8, 2),
    peek(arena + 24, 2, [0, ALL]),
    ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: 2, flags: 1 }, 0, { out_hwpt_id: 3 }),
    poke(arena, 0, 0x10000, 48, 1),
    ioctl('HWPT_ALLOC', { ...nested, data_type: 7 }, 'EOPNOTSUPP'),
    ioctl('HWPT_ALLOC', { ...nested, data_len: 8 }, 'EINVAL'),
    ioctl('HWPT_ALLOC', { ...nested, data_len: 32 }, 'EINVAL'),
    ioctl('HWPT_ALLOC', { ...nested, flags: 4, fault_id: 2 }, 'ENOENT'),
    ioctl('HWPT_ALLOC', nested, 0, { out_hwpt_id: 4 }),
    ioctl('DESTROY', { id: 3 }, 'EBUSY'),
    act('attach 4', 4),
    poke(arena, 0x10000, 1, 0, 0x10001, 1, 0),
    ioctl('HWPT_INVALIDATE', { ...invalidate, entry_num: 1 }, 0, { entry_num: 1 }),
    ioctl('HWPT_INVALIDATE', invalidate, 'EINVAL', { entry_num: 1 }),
    ioctl('HWPT_INVALIDATE', { ...invalidate, data_type: 7 }, 'EINVAL', { entry_num: 0 }),
    ioctl('HWPT_INVALIDATE', { hwpt_id: 4 }, 0),
  ];
}

/** Calls whose answers nobody has worked out, from values that often meet. */
function randomCalls({ arena, msi }: Board, seed: number, count: number): Step[] {
  const random = new Random(seed);
  const mostly = <T>(usual: T[], odd: T[]): T => random.pick(random.below(8) ? usual : odd);
  const id = (): number => mostly([2, 3], [1, 4, 5, 6]);
  const iova = (): number | bigint =>
    mostly<number | bigint>([PAGE * random.below(12)], [0x801, msi, 2 ** 62, ALL - 0xfffn, ALL]);
  const length = (): number | bigint => mostly<number | bigint>([PAGE, 2 * PAGE, 3 * PAGE, 8 * PAGE], [0, 5, ALL]);
  const flags = (): number => mostly([RW, RW | FIXED, RW | FIXED, READ | FIXED], [0, WRITE, READ, 15]);
  const memory = (): number => mostly([arena + PAGE * random.below(16)], [arena + 0x30]);
  const makers: (() => Step[])[] = [
    () => [ioctl('IOAS_MAP', { ioas_id: id(), flags: flags(), user_va: memory(), length: length(), iova: iova() })],
    () => [ioctl('IOAS_MAP', { ioas_id: id(), flags: RW, user_va: memory(), length: length() })],
    () => [ioctl('IOAS_UNMAP', { ioas_id: id(), iova: iova(), length: length() })],
    () => [ioctl('IOAS_UNMAP', { ioas_id: id(), length: mostly([0x10000n], [ALL]) })],
    () => [
      ioctl('IOAS_COPY', {
        src_ioas_id: id(),
        dst_ioas_id: id(),
        flags: flags(),
        src_iova: iova(),
        dst_iova: iova(),
        length: length(),
      }),
    ],
    () => [
      poke(arena, iova(), iova(), iova(), iova()),
      ioctl('IOAS_ALLOW_IOVAS', { ioas_id: id(), allowed_iovas: arena, num_iovas: random.below(3) }),
    ],
    () => [ioctl('IOAS_IOVA_RANGES', { ioas_id: id(), allowed_iovas: arena, num_iovas: random.below(3) })],
    () => [ioctl('OPTION', { option_id: 1, object_id: id(), op: random.below(3), val64: random.below(3) })],
    () => [
      random.pick([ioctl('DESTROY', { id: 4 + random.below(3) }), ioctl('HWPT_ALLOC', { dev_id: 1, pt_id: id() })]),
    ],
    () => [act(random.below(3) ? `attach ${id()}` : 'detach')],
  ];
  return [act('bind', 1), newIoas(2), newIoas(3), ...Array.from({ length: count }, () => random.pick(makers)()).flat()];
}

export function callsFor(name: keyof typeof BOARDS, randomRuns: number): Step[] {
  const board = BOARDS[name];
  const parts = [
    structureRules(),
    addressSpaces(board),
    devices(board),
    ...(name === 'vtd' ? [vtdNesting(board)] : []),
    ...Array.from({ length: randomRuns }, (_, seed) => randomCalls(board, seed, 100)),
  ];
  return [act(`arena ${board.arena} ${ARENA_SIZE}`), ...parts.flatMap((steps) => [act('open'), ...steps])];
}
