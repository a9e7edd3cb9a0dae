/** The ioctls on address spaces. Their checks come in Linux's order, since that decides which errno a call gets. */
import { bytesOf, wordsOf } from '../../../devices/core/layout.js';
import { HostError } from '../errno.js';
import { LAST_IOVA } from '../iommu/iova.js';
import type { Access } from '../iommu/mapping.js';
import type { Iommufd } from './context.js';
import { Ioas } from './ioas.js';
import type { CallOf } from './ioctl-call.js';
import { spanOf } from './iova-space.js';
import type { Span } from './range-map.js';
import { IOVA_RANGE, MAP_FLAGS } from './structures.js';

const { FIXED_IOVA, WRITEABLE, READABLE } = MAP_FLAGS;

export function ioasAlloc(call: CallOf<'IOAS_ALLOC'>, context: Iommufd): void {
  call.only('flags');
  call.reply({ out_ioas_id: context.createIoas().id });
}

export function ioasAllowIovas(call: CallOf<'IOAS_ALLOW_IOVAS'>, { table }: Iommufd): void {
  call.only('reserved');
  function* ranges(): Generator<Span> {
    for (let index = 0; index < call.get('num_iovas'); index++) {
      const words = wordsOf(call.read(call.big('allowed_iovas') + BigInt(index * IOVA_RANGE.bytes), IOVA_RANGE.bytes));
      yield { first: IOVA_RANGE.start.getBig(words), last: IOVA_RANGE.last.getBig(words) };
    }
  }
  table.get(call.get('ioas_id'), Ioas).allowRanges(ranges());
}

export function ioasIovaRanges(call: CallOf<'IOAS_IOVA_RANGES'>, { table }: Iommufd): void {
  call.only('reserved');
  const { usableRanges, alignment } = table.get(call.get('ioas_id'), Ioas);
  const room = call.get('num_iovas');
  usableRanges.slice(0, room).forEach(({ first, last }, index) => {
    const pointer = call.big('allowed_iovas') + BigInt(index * IOVA_RANGE.bytes);
    call.write(pointer, bytesOf(IOVA_RANGE.encode({ start: first, last })));
  });
  call.reply({ num_iovas: usableRanges.length, out_iova_alignment: alignment });
  if (usableRanges.length > room) throw new HostError('EMSGSIZE', `there are ${usableRanges.length} ranges`);
}

export function ioasMap(call: CallOf<'IOAS_MAP'>, { table }: Iommufd): void {
  const flags = call.only('flags', FIXED_IOVA | WRITEABLE | READABLE);
  call.only('reserved');
  const [physical, size, iova] = [call.big('user_va'), call.big('length'), call.big('iova')];
  checkBelowLast(iova, size);
  const placement = { access: accessOf(flags), iova: flags & FIXED_IOVA ? iova : undefined };
  const pin = (): void => call.checkMemory(physical, size);
  call.reply({ iova: table.get(call.get('ioas_id'), Ioas).map({ ...placement, physical, size, pin }) });
}

export function ioasCopy(call: CallOf<'IOAS_COPY'>, { table }: Iommufd): void {
  const flags = call.only('flags', FIXED_IOVA | WRITEABLE | READABLE);
  const [iova, size, destination] = [call.big('src_iova'), call.big('length'), call.big('dst_iova')];
  checkBelowLast(iova, size, destination);
  const placement = { access: accessOf(flags), iova: flags & FIXED_IOVA ? destination : undefined };
  const source = table.get(call.get('src_ioas_id'), Ioas);
  spanOf(iova, size);
  call.reply({ dst_iova: table.get(call.get('dst_ioas_id'), Ioas).copy(source, { iova, size }, placement) });
}

export function ioasUnmap(call: CallOf<'IOAS_UNMAP'>, { table }: Iommufd): void {
  const ioas = table.get(call.get('ioas_id'), Ioas);
  const [iova, size] = [call.big('iova'), call.big('length')];
  if (iova === 0n && size === LAST_IOVA) return call.reply({ length: ioas.unmapAll() });
  checkBelowLast(iova, size);
  call.reply({ length: ioas.unmap({ iova, size }) });
}

function checkBelowLast(...values: bigint[]): void {
  if (values.includes(LAST_IOVA)) throw new HostError('EOVERFLOW', 'an address or length has all bits set');
}

function accessOf(flags: number): Access {
  if (!(flags & (READABLE | WRITEABLE))) throw new HostError('EINVAL', 'a mapping must be readable or writeable');
  return flags & WRITEABLE ? (flags & READABLE ? 'rw' : 'w') : 'r';
}
