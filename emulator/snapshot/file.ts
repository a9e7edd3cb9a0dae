/** Snapshot files. */
import { randomBytes } from 'node:crypto';
import {
  closeSync,
  fsyncSync,
  openSync,
  readSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { InputError, messageOf } from '../../devices/core/errors.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import type { BuildOptions, Machine } from '../machine/machine.js';
import { causeOf } from '../util/files.js';
import { FrameReader, FrameWriter, StoredFileError, type Format } from '../util/framing.js';
import { decodeMessagePack, encodeMessagePack } from '../util/msgpack.js';
import { UnfitOptionError } from './recipe.js';
import { machineFrom, MAX_PIECE, recordsOf } from './records.js';

/** A recipe may be larger than a piece: it holds a machine file and thousands of devices. */
const MAX_RECORD = 8 * MAX_PIECE;
const SNAPSHOT: Format = { name: 'snapshot', tag: 'snap', version: 1, maxFrameBytes: MAX_RECORD + MAX_PIECE };

/** Saves a machine's hardware, and returns the size of the file. The file appears whole or not at all. */
export function saveSnapshot(machine: Machine, path: string): number {
  try {
    return writeRecords(path, recordsOf(machine));
  } catch (error) {
    if (!(error instanceof InputError) && (error as NodeJS.ErrnoException).code === undefined) throw error;
    throw new InputError(`cannot save a snapshot to ${path}: ${causeOf(error)}`);
  }
}

export function writeRecords(path: string, records: Iterable<unknown>): number {
  const earlier = statSync(path, { throwIfNoEntry: false });
  if (earlier && !earlier.isFile()) throw new InputError('that is not a plain file');
  const target = earlier ? realpathSync(path) : path;
  const temporary = `${target}.${randomBytes(4).toString('hex')}.partial`;
  const file = openSync(temporary, 'wx', earlier?.mode);
  try {
    const writer = new FrameWriter(SNAPSHOT, (bytes) => writeFileSync(file, bytes));
    for (const record of records) {
      const bytes = encodeMessagePack(record);
      if (bytes.length > MAX_RECORD) throw new InputError('the description of the machine is too large');
      writer.frame(deflateRawSync(bytes, { level: 1 }));
    }
    writer.end();
    fsyncSync(file);
    renameSync(temporary, target);
    return statSync(target).size;
  } finally {
    closeSync(file);
    rmSync(temporary, { force: true });
  }
}

function* piecesOf(path: string): Generator<Uint8Array> {
  let file: number | undefined;
  try {
    file = openSync(path, 'r');
    const buffer = Buffer.allocUnsafe(MAX_PIECE);
    for (let length; (length = readSync(file, buffer)) > 0;) yield buffer.subarray(0, length);
  } catch (error) {
    throw new UnfitOptionError(causeOf(error));
  } finally {
    if (file !== undefined) closeSync(file);
  }
}

export function* readRecords(path: string): Generator<unknown> {
  const reader = new FrameReader(SNAPSHOT, path);
  for (const piece of piecesOf(path)) {
    for (const frame of reader.push(piece)) {
      let record: unknown;
      try {
        record = decodeMessagePack(inflateRawSync(frame, { maxOutputLength: MAX_RECORD }));
      } catch (error) {
        throw reader.damaged(messageOf(error));
      }
      yield record;
    }
  }
  reader.finish();
}

export function readSnapshot(path: string, types: readonly DeviceType<unknown>[], options: BuildOptions): Machine {
  try {
    return machineFrom(readRecords(path), types, options);
  } catch (error) {
    if (!(error instanceof InputError) || error instanceof StoredFileError) throw error;
    if (error instanceof UnfitOptionError) throw new InputError(`cannot restore ${path}: ${error.message}`);
    throw new StoredFileError('damaged', `${path} is damaged: ${error.message}`);
  }
}
