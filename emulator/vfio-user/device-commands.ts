/** The commands that keep no state in the connection: queries and region accesses. Each returns its reply's payload. */
import { hex } from '../../devices/core/bits.js';
import type { DeviceBackend } from './backend.js';
import {
  Command,
  DeviceFlag,
  DeviceInfo,
  IrqFlag,
  IrqInfo,
  LIMITS,
  RegionAccess,
  RegionFlag,
  RegionInfo,
  RegionIoFds,
  type Struct,
  VfioUserError,
  WRITE_MULTI_DATA_SIZE,
  WriteMulti,
} from './wire.js';

/** One message is served without a break, and any write can be a reset. QEMU sends far fewer. */
const MAX_WRITES = 4096;

function decodeQuery<Field extends string>(struct: Struct<Field | 'argsz'>, payload: Buffer): Record<Field, number> {
  const query = struct.decode(payload);
  if (query.argsz < struct.size) throw new VfioUserError('EINVAL', `argsz must be at least ${struct.size}`);
  return query;
}

function entryOf<T>(list: readonly T[], index: number, what: string): T {
  if (index >= list.length) throw new VfioUserError('EINVAL', `there is no ${what} ${index}`);
  return list[index];
}

function deviceInfo({ bus, regions, irqs }: DeviceBackend, payload: Buffer): Buffer {
  decodeQuery(DeviceInfo, payload);
  const flags = DeviceFlag.reset | DeviceFlag[bus];
  return DeviceInfo.encode({ argsz: DeviceInfo.size, flags, regions: regions.length, irqs: irqs.length });
}

function regionInfo(backend: DeviceBackend, payload: Buffer): Buffer {
  const { index } = decodeQuery(RegionInfo, payload);
  const { size } = entryOf(backend.regions, index, 'region');
  const flags = size === 0 ? 0 : RegionFlag.read | RegionFlag.write;
  return RegionInfo.encode({ argsz: RegionInfo.size, flags, index, size });
}

/** Every access must reach a model, so no region has descriptors to offer. */
function regionIoFds(backend: DeviceBackend, payload: Buffer): Buffer {
  const { index } = decodeQuery(RegionIoFds, payload);
  entryOf(backend.regions, index, 'region');
  return RegionIoFds.encode({ argsz: RegionIoFds.size, index });
}

function irqInfo(backend: DeviceBackend, payload: Buffer): Buffer {
  const { index } = decodeQuery(IrqInfo, payload);
  const { count, level } = entryOf(backend.irqs, index, 'interrupt index');
  const flags = IrqFlag.eventfd | (level ? IrqFlag.maskable | IrqFlag.automasked : 0);
  return IrqInfo.encode({ argsz: IrqInfo.size, flags, index, count });
}

function decodeAccess(backend: DeviceBackend, payload: Buffer): Record<'region' | 'offset' | 'count', number> {
  const access = RegionAccess.decode(payload);
  const { region, offset, count } = access;
  const { size } = entryOf(backend.regions, region, 'region');
  if (count > LIMITS.transfer) throw new VfioUserError('EINVAL', `an access has at most ${LIMITS.transfer} bytes`);
  if (offset + count > size) {
    throw new VfioUserError('EINVAL', `${count} bytes at ${hex(offset)} lie outside region ${region}`);
  }
  return access;
}

function readReply(count: number): { reply: Buffer; data: Buffer } {
  const reply = Buffer.allocUnsafe(RegionAccess.size + count);
  return { reply, data: reply.subarray(RegionAccess.size) };
}

/** By count. A reply is sent before the next command is read, so these serve again and again. */
const REGISTER_REPLIES = Array.from({ length: 9 }, (_, count) => readReply(count));

function regionRead(backend: DeviceBackend, payload: Buffer): Buffer {
  const { region, offset, count } = decodeAccess(backend, payload);
  const { reply, data } = REGISTER_REPLIES.at(count) ?? readReply(count);
  for (let at = 0; at < RegionAccess.size; at++) reply[at] = payload[at];
  if (count > 0) backend.read(region, offset, data.fill(0));
  return reply;
}

function write(backend: DeviceBackend, payload: Buffer, padded: boolean): void {
  const { region, offset, count } = decodeAccess(backend, payload);
  const present = payload.length - RegionAccess.size;
  if (padded ? count > present : count !== present) {
    throw new VfioUserError('EINVAL', `the count is ${count}, and ${present} bytes came`);
  }
  if (count > 0) backend.write(region, offset, payload.subarray(RegionAccess.size, RegionAccess.size + count));
}

function regionWrite(backend: DeviceBackend, payload: Buffer): Buffer {
  write(backend, payload, false);
  return payload.subarray(0, RegionAccess.size);
}

function regionWriteMulti(backend: DeviceBackend, payload: Buffer): Buffer {
  const { count } = WriteMulti.decode(payload);
  if (count > MAX_WRITES) throw new VfioUserError('EINVAL', `a message holds at most ${MAX_WRITES} writes`);
  const stride = RegionAccess.size + WRITE_MULTI_DATA_SIZE;
  if (payload.length !== WriteMulti.size + count * stride) {
    throw new VfioUserError('EINVAL', `${payload.length} bytes do not hold ${count} writes`);
  }
  for (let at = WriteMulti.size; at < payload.length; at += stride)
    write(backend, payload.subarray(at, at + stride), true);
  return payload.subarray(0, WriteMulti.size);
}

export const DEVICE_COMMANDS: Partial<Record<number, (backend: DeviceBackend, payload: Buffer) => Buffer>> = {
  [Command.DEVICE_GET_INFO]: deviceInfo,
  [Command.DEVICE_GET_REGION_INFO]: regionInfo,
  [Command.DEVICE_GET_REGION_IO_FDS]: regionIoFds,
  [Command.DEVICE_GET_IRQ_INFO]: irqInfo,
  [Command.REGION_READ]: regionRead,
  [Command.REGION_WRITE]: regionWrite,
  [Command.REGION_WRITE_MULTI]: regionWriteMulti,
};
