/** Reads the text files that users write, however their editor saved them. */
import { closeSync, openSync, readSync } from 'node:fs';
import { formatSize } from '../../devices/core/bits.js';
import { InputError } from '../../devices/core/errors.js';
import { causeOf } from './files.js';

/** UTF-8 or UTF-16, with or without a byte-order mark. Line ends become `\n`. */
export function readTextFile(path: string, maxBytes: number): string {
  const text = decodeText(readAtMost(path, maxBytes));
  const bad = text.search(/[\0\ufffd]/);
  if (bad >= 0) {
    const line = text.slice(0, bad).split('\n').length;
    throw new InputError(`${path}:${line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8`);
  }
  return text;
}

/** As `readTextFile`, but a console's noise is no error. Without a path it reads standard input. */
export function readLog(path: string | undefined, maxBytes: number): string {
  return decodeText(readAtMost(path, maxBytes));
}

/** A shell script as `sh` needs it. Only one that a Windows editor has saved is changed, since others may hold any bytes. */
export function unixScript(bytes: Buffer): Buffer {
  const isForeign = /^(\xef\xbb\xbf|\xff\xfe|\xfe\xff|[^\n\0]*\r\n)/.test(bytes.toString('latin1', 0, 4096));
  return isForeign ? Buffer.from(decodeText(bytes)) : bytes;
}

function decodeText(bytes: Buffer): string {
  const [first, second] = bytes;
  const little = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const big = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  return new TextDecoder(little ? 'utf-16le' : big ? 'utf-16be' : 'utf-8').decode(bytes).replace(/\r\n?/g, '\n');
}

/** The size that a file reports is no guide, since it may be a pipe or a device. */
function readAtMost(path: string | undefined, maxBytes: number): Buffer {
  const name = path ?? 'standard input';
  const buffer = Buffer.allocUnsafe(maxBytes + 1);
  let length = 0;
  let file: number | undefined;
  try {
    if (path !== undefined) file = openSync(path, 'r');
    for (let count = 1; count > 0 && length < buffer.length; length += count) {
      count = readSync(file ?? 0, buffer, length, buffer.length - length, null);
    }
  } catch (error) {
    throw new InputError(`cannot read ${name}: ${causeOf(error)}`);
  } finally {
    if (file !== undefined) closeSync(file);
  }
  if (length > maxBytes) throw new InputError(`${name} is larger than the limit of ${formatSize(maxBytes)}`);
  return buffer.subarray(0, length);
}
