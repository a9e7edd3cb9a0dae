/** Descriptors of dma-engine and their results, as a driver writes and reads them. */
import { addressOf, offsetOf, pageOf, type Wide } from '../../../devices/core/bits.js';
import type { DmaFault } from '../../../devices/core/dma.js';
import { wordsOf } from '../../../devices/core/layout.js';
import type { RegisterField } from '../../../devices/core/register.js';
import {
  DESCRIPTOR_SIZE,
  REQUEST,
  RESULT,
  type Opcode,
  type StatusCode,
} from '../../../devices/endpoints/dma-engine/layouts.js';
import { HostError } from '../errno.js';
import type { DmaOptions } from './endpoint.js';

const { OPERATION, ATTRIBUTES, SOURCE, DESTINATION, LENGTH, PATTERN } = REQUEST;
const { STATUS, BYTES_DONE, FAULT_ADDRESS, OUTPUT } = RESULT;

/** The fields that docs/dma-engine.md describes. Those that are left out are zero. */
export interface EngineDescriptor extends DmaOptions {
  readonly opcode: Opcode;
  readonly source?: Wide;
  readonly destination?: Wide;
  readonly length?: number;
  readonly pattern?: number;
  readonly interrupt?: boolean;
  readonly untranslated?: boolean;
  readonly forgeTranslated?: boolean;
  readonly forWrite?: boolean;
  readonly group?: number;
  /** In microseconds. */
  readonly delay?: number;
}

export interface EngineResult {
  readonly status: StatusCode;
  readonly bytesDone: number;
  readonly output: bigint;
  /** These two are there when an access failed, and `cause` when it was refused. */
  readonly faultAddress?: bigint;
  readonly write?: boolean;
  readonly cause?: DmaFault;
}

const WITH_ADDRESS: readonly StatusCode[] = ['fault', 'noTranslation', 'pageInvalid', 'pageFailure', 'pageLoop'];

export function checkFits(name: string, value: Wide, width: number): void {
  const whole = typeof value === 'bigint' || Number.isInteger(value);
  if (whole && value >= 0 && value < 2 ** width) return;
  throw new HostError('EINVAL', `${name} must be a whole number of at most ${width} bits, not ${value}`);
}

/** All 64 bytes, with an empty result. */
export function encodeDescriptor(descriptor: EngineDescriptor): Uint32Array {
  const words = new Uint32Array(DESCRIPTOR_SIZE / 4);
  const put = (field: RegisterField, name: Exclude<keyof EngineDescriptor, 'opcode'>): void => {
    const value = Number(descriptor[name] ?? 0);
    checkFits(name, value, field.width);
    field.inBlock.set(words, value);
  };
  if (!Object.hasOwn(OPERATION.OPCODE.values, descriptor.opcode)) {
    throw new HostError('EINVAL', `dma-engine has no opcode ${descriptor.opcode}`);
  }
  OPERATION.OPCODE.inBlock.set(words, OPERATION.OPCODE.values[descriptor.opcode]);
  put(OPERATION.INTERRUPT, 'interrupt');
  put(OPERATION.UNTRANSLATED, 'untranslated');
  put(OPERATION.FORGE_TRANSLATED, 'forgeTranslated');
  put(OPERATION.FOR_WRITE, 'forWrite');
  put(OPERATION.GROUP, 'group');
  put(OPERATION.DELAY, 'delay');
  put(ATTRIBUTES.PASID, 'pasid');
  put(ATTRIBUTES.PRIVILEGED, 'privileged');
  put(ATTRIBUTES.EXECUTE, 'execute');
  ATTRIBUTES.HAS_PASID.inBlock.set(words, descriptor.pasid !== undefined);
  put(LENGTH.VALUE, 'length');
  put(PATTERN.VALUE, 'pattern');
  for (const [name, register] of [['source', SOURCE] as const, ['destination', DESTINATION] as const]) {
    const address = descriptor[name] ?? 0;
    checkFits(name, address, 64);
    register.PAGE.inBlock.set(words, pageOf(address));
    register.OFFSET.inBlock.set(words, offsetOf(address));
  }
  return words;
}

/** From all 64 bytes of a descriptor. */
export function decodeResult(bytes: Uint8Array): EngineResult {
  const words = wordsOf(bytes);
  const get = (field: RegisterField): number => field.inBlock.get(words);
  const status = STATUS.CODE.nameOf(get(STATUS.CODE)) ?? 'none';
  return {
    status,
    bytesDone: get(BYTES_DONE.VALUE),
    output: OUTPUT.VALUE.inBlock.getBig(words),
    ...(WITH_ADDRESS.includes(status) && {
      faultAddress: addressOf(get(FAULT_ADDRESS.PAGE), get(FAULT_ADDRESS.OFFSET)),
      write: get(STATUS.WRITE) !== 0,
    }),
    ...(status === 'fault' && { cause: STATUS.CAUSE.nameOf(get(STATUS.CAUSE)) }),
  };
}
