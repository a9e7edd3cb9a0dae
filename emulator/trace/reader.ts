/** Reads trace files. */
import { createReadStream } from 'node:fs';
import { InputError } from '../../devices/core/errors.js';
import { causeOf } from '../util/files.js';
import { decodeBatches } from './decode.js';
import type { TraceRecord } from './records.js';

/**
 * The records of a file, one at a time. For a file that is cut short the last is of the kind `cut`. For one that is
 * damaged it throws a StoredFileError after the records before the damage.
 */
export async function* readTrace(path: string): AsyncGenerator<TraceRecord, void> {
  for await (const batch of readBatches(path)) yield* batch;
}

/** As `readTrace`, without a promise for each record. */
export function readBatches(path: string): ReturnType<typeof decodeBatches> {
  return decodeBatches(piecesOf(path), path);
}

async function* piecesOf(path: string): AsyncGenerator<Uint8Array, void> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    throw new InputError(`cannot read ${path}: ${causeOf(error)}`);
  }
}
