/** Turns the bytes of a trace file into records, in Node and in a browser. */
import { Unpackr } from 'msgpackr/unpack';
import { FrameReader, StoredFileError } from '../util/framing.js';
import { TRACE_FORMAT, type CutRecord, type TraceRecord } from './records.js';
import { problemOf } from './shapes.js';

/** Takes a file in pieces of any size. It throws a StoredFileError for one that is foreign, newer or damaged. */
export class TraceDecoder {
  private readonly frames: FrameReader;
  private readonly unpackr = new Unpackr({ sequential: true, mapsAsObjects: true, structuredClone: false });
  private running = false;
  private time = 0;

  /** @param shownAs The file's name, for messages. */
  constructor(shownAs: string) {
    this.frames = new FrameReader(TRACE_FORMAT, shownAs);
  }

  /** The records that this piece completes. Those before any damage still come. */
  *push(piece: Uint8Array): Generator<TraceRecord, void> {
    for (const payload of this.frames.push(piece)) yield this.decode(payload);
  }

  /** Call it after the last piece. For a file that was cut short, it gives the record that says so. */
  finish(): CutRecord | undefined {
    try {
      this.frames.finish();
      return undefined;
    } catch (error) {
      if (!(error instanceof StoredFileError) || error.problem !== 'cut') throw error;
      return { kind: 'cut', time: this.time, message: error.message };
    }
  }

  private decode(payload: Uint8Array): TraceRecord {
    let value: unknown;
    try {
      value = this.unpackr.unpack(payload);
    } catch {
      throw this.frames.damaged('a record is not MessagePack');
    }
    const problem = problemOf(value);
    if (problem !== undefined) throw this.frames.damaged(problem);
    const record = value as TraceRecord;
    if (this.running === (record.kind === 'start')) throw this.frames.damaged('a record is out of its place');
    this.running = record.kind !== 'end';
    this.time = record.time;
    return record;
  }
}

/** The records that each piece of a file completes. Each batch must be used up before the next is asked for. */
export async function* decodeBatches(
  pieces: AsyncIterable<Uint8Array>,
  shownAs: string,
): AsyncGenerator<Iterable<TraceRecord>, void> {
  const decoder = new TraceDecoder(shownAs);
  for await (const piece of pieces) yield decoder.push(piece);
  const cut = decoder.finish();
  if (cut) yield [cut];
}
