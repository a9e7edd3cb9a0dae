/** Plain MessagePack, for data from outside: no extension types, and so nothing but maps, lists and scalars. */
import { Packr } from 'msgpackr/pack';
import { Unpackr } from 'msgpackr/unpack';
import { InputError } from '../../devices/core/errors.js';

const MAX_NESTING = 64;

/** For the bytes 0xc0 to 0xdf: how many bytes follow, or say the length of a string (s), a list (l) or a map (m). */
const HEADS = '0 - 0 0 1s 2s 4s - - - 4 8 1 2 4 8 1 2 4 8 - - - - - 1s 2s 4s 2l 4l 2m 4m'.split(' ');

const packr = new Packr({
  useRecords: false,
  variableMapSize: true,
  encodeUndefinedAsNil: true,
  ...{ skipValues: [undefined] },
});
const unpackr = new Unpackr({ useRecords: false, mapsAsObjects: true });

/** As in JSON, a key whose value is undefined is left out. A bigint has at most 64 bits. */
export function encodeMessagePack(value: unknown): Uint8Array {
  return packr.pack(value);
}

/** One value, in time and memory linear in its length. Binary data in it is a view of `bytes`. Throws InputError. */
export function decodeMessagePack(bytes: Uint8Array): unknown {
  if (skip(bytes, 0, 0) !== bytes.length) throw new InputError('not one whole MessagePack value');
  try {
    return unpackr.unpack(bytes);
  } catch {
    throw new InputError('a key of a MessagePack map is not a string');
  }
}

/** Where the value at `start` ends. */
function skip(bytes: Uint8Array, start: number, depth: number): number {
  if (start >= bytes.length) throw new InputError('not one whole MessagePack value');
  const head = bytes[start];
  let at = start + 1;
  if (head < 0x80 || head >= 0xe0) return at;
  let [type, count] = head < 0xa0 ? [head < 0x90 ? 'm' : 'l', head & 0xf] : ['s', head & 0x1f];
  if (head >= 0xc0) {
    const form = HEADS[head - 0xc0];
    if (form === '-') throw new InputError('MessagePack extension types are not accepted');
    const end = at + Number(form[0]);
    if (form.length === 1 || end > bytes.length) return end;
    for (type = form[1], count = 0; at < end; at++) count = count * 256 + bytes[at];
  }
  if (type === 's') return at + count;
  if (depth === MAX_NESTING) throw new InputError(`MessagePack nested more than ${MAX_NESTING} levels deep`);
  for (let left = type === 'm' ? 2 * count : count; left > 0; left--) at = skip(bytes, at, depth + 1);
  return at;
}
