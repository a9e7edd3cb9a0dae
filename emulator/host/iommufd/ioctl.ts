/** Finds the handler of an ioctl, and keeps the settings that exist only at this entry. */
import { hex } from '../../../devices/core/bits.js';
import { HostError } from '../errno.js';
import type { HostMemory } from '../memory.js';
import type { Iommufd } from './context.js';
import { Ioas } from './ioas.js';
import { Call, type CallOf } from './ioctl-call.js';
import * as hwpt from './ioctl-hwpt.js';
import * as ioas from './ioctl-ioas.js';
import { IommufdObject } from './objects.js';
import { IOCTLS, OPTION, OPTION_OP, VFIO_IOAS_OP } from './structures.js';

type Name = keyof typeof IOCTLS;

export class IoctlEntry {
  /** Memory is not accounted here, so this is only kept. */
  private rlimitMode = false;
  private vfioIoas: Ioas | undefined;
  private readonly handlers: { [N in Name]: (call: CallOf<N>, context: Iommufd) => void } = {
    DESTROY: (call, { table }) => table.get(call.get('id'), IommufdObject).destroy(),
    IOAS_ALLOC: ioas.ioasAlloc,
    IOAS_ALLOW_IOVAS: ioas.ioasAllowIovas,
    IOAS_COPY: ioas.ioasCopy,
    IOAS_IOVA_RANGES: ioas.ioasIovaRanges,
    IOAS_MAP: ioas.ioasMap,
    IOAS_UNMAP: ioas.ioasUnmap,
    OPTION: (call) => this.option(call),
    VFIO_IOAS: (call) => this.chooseVfioIoas(call),
    HWPT_ALLOC: hwpt.hwptAlloc,
    GET_HW_INFO: hwpt.getHwInfo,
    HWPT_SET_DIRTY_TRACKING: hwpt.hwptSetDirtyTracking,
    HWPT_GET_DIRTY_BITMAP: hwpt.hwptGetDirtyBitmap,
    HWPT_INVALIDATE: hwpt.hwptInvalidate,
    FAULT_QUEUE_ALLOC: hwpt.faultQueueAlloc,
  };

  constructor(
    private readonly context: Iommufd,
    private readonly memory: HostMemory,
  ) {}

  call(command: number, bytes: Uint8Array): void {
    const name = (Object.keys(IOCTLS) as Name[]).find((each) => IOCTLS[each].number === command);
    if (!name) throw new HostError('ENOTTY', `${hex(command)} is no ioctl of iommufd`);
    // The compiler cannot see that the structure and the handler belong to the same name.
    this.handlers[name](new Call(IOCTLS[name] as never, bytes, this.memory) as never, this.context);
  }

  private option(call: CallOf<'OPTION'>): void {
    const { table } = this.context;
    call.only('reserved');
    const id = call.get('option_id');
    if (id === OPTION.RLIMIT_MODE) call.only('object_id');
    else if (id !== OPTION.HUGE_PAGES) throw new HostError('EOPNOTSUPP', `there is no option ${id}`);
    const target = id === OPTION.HUGE_PAGES ? table.get(call.get('object_id'), Ioas) : undefined;
    const op = call.get('op');
    if (op === OPTION_OP.GET) return call.reply({ val64: Number(target?.hugePages ?? this.rlimitMode) });
    if (op !== OPTION_OP.SET) throw new HostError('EOPNOTSUPP', `there is no operation ${op}`);
    if (!target && table.all.length > 0) throw new HostError('EBUSY', 'the context has objects');
    const value = call.big('val64');
    if (value > 1n) throw new HostError('EINVAL', 'the value must be 0 or 1');
    if (target) target.hugePages = value === 1n;
    else this.rlimitMode = value === 1n;
  }

  private chooseVfioIoas(call: CallOf<'VFIO_IOAS'>): void {
    const { table } = this.context;
    call.only('reserved');
    const op = call.get('op');
    if (op === VFIO_IOAS_OP.SET) this.vfioIoas = table.get(call.get('ioas_id'), Ioas);
    else if (op === VFIO_IOAS_OP.CLEAR) this.vfioIoas = undefined;
    else if (op !== VFIO_IOAS_OP.GET) throw new HostError('EOPNOTSUPP', `there is no operation ${op}`);
    else if (this.vfioIoas && table.find(this.vfioIoas.id) === this.vfioIoas) call.reply({ ioas_id: this.vfioIoas.id });
    else throw new HostError('ENODEV', 'no address space has been chosen for VFIO');
  }
}
