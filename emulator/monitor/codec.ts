/** Messages as frames: JSON in text frames, and the same plain data as MessagePack in binary ones. */
import { InputError, messageOf } from '../../devices/core/errors.js';
import { decodeMessagePack, encodeMessagePack } from '../util/msgpack.js';

const MAX_DEPTH = 4;

function checkDepth(value: unknown, depth: number): void {
  if (typeof value !== 'object' || value === null) return;
  if (ArrayBuffer.isView(value)) throw new InputError('no request takes binary data');
  if (depth === MAX_DEPTH) throw new InputError(`the message nests deeper than ${MAX_DEPTH} levels`);
  for (const inner of Object.values(value)) checkDepth(inner, depth + 1);
}

/** For what a client sends. It throws InputError. */
export function decode(bytes: Buffer, binary: boolean): unknown {
  let value: unknown;
  try {
    value = binary ? decodeMessagePack(bytes) : JSON.parse(bytes.toString());
  } catch (error) {
    throw new InputError(
      `${binary ? 'a binary frame holds MessagePack' : 'a text frame holds JSON'}: ${messageOf(error)}`,
    );
  }
  checkDepth(value, 0);
  return value;
}

export function encode(message: unknown, binary: boolean): Uint8Array | string {
  return binary ? encodeMessagePack(message) : JSON.stringify(message);
}
