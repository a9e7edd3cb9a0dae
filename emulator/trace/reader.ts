/** Reads trace files. */
import { createReadStream } from 'node:fs';
import { InputError } from '../../devices/core/errors.js';
import { causeOf } from '../util/files.js';
import { TraceDecoder } from './decode.js';
import type { TraceRecord } from './records.js';

/**
 * The records of a file, one at a time. For a file that is cut short the last is of the kind `cut`. For one that is
 * damaged it throws a StoredFileError after the records before the damage.
 */
export async function* readTrace(path: string): AsyncGenerator<TraceRecord, void> {
  for await (const batch of readBatches(path)) yield* batch;
}

/** As `readTrace`, without a promise for each record. Each batch must be used up before the next is asked for. */
export async function* readBatches(path: string): AsyncGenerator<Iterable<TraceRecord>, void> {
  const decoder = new TraceDecoder(path);
  try {
    for await (const piece of createReadStream(path)) yield decoder.push(piece as Buffer);
  } catch (error) {
    throw new InputError(`cannot read ${path}: ${causeOf(error)}`);
  }
  const cut = decoder.finish();
  if (cut) yield [cut];
}
