/**
 * The container of our binary files, in Node and in a browser. Numbers are little-endian.
 *
 *   header  `iommulab`, 4 letters for the format, u32 version, u32 CRC-32 of those 16 bytes
 *   frame   u32 length, u32 CRC-32 of the length, the payload, u32 CRC-32 of the payload
 *   end     a frame of length 0
 *
 * A length has a checksum of its own, so that a damaged one does not pass for a cut. The checksums of the frames are
 * chained, each starting from the one before, so that a frame that is lost or moved shows too.
 */
import { InputError } from '../../devices/core/errors.js';

export interface Format {
  /** For messages: `trace`. */
  readonly name: string;
  /** Four ASCII letters. */
  readonly tag: string;
  /** The one that is written. Every one from 1 up to it is read. */
  readonly version: number;
  readonly maxFrameBytes: number;
}

export type FileProblem = 'foreign' | 'newer' | 'damaged' | 'cut';

export class StoredFileError extends InputError {
  constructor(
    readonly problem: FileProblem,
    message: string,
  ) {
    super(message);
  }
}

const MAGIC = 'iommulab';
const HEADER_BYTES = 20;
const LENGTH_BYTES = 8;
const CHECKSUM_BYTES = 4;
const FORMAT_NAMES: Record<string, string | undefined> = { trac: 'trace', snap: 'snapshot' };

let crcTable: Int32Array | undefined;

/** The CRC-32 of zlib, which a browser does not offer. */
function crc32(bytes: Uint8Array, start: number, end: number, previous: number): number {
  const table = (crcTable ??= Int32Array.from({ length: 256 }, (_, value) => {
    for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? 0xedb88320 : 0);
    return value;
  }));
  let crc = ~previous;
  for (let at = start; at < end; at++) crc = table[(crc ^ bytes[at]) & 0xff] ^ (crc >>> 8);
  return ~crc >>> 0;
}

function getWord(bytes: Uint8Array, at: number): number {
  return (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0;
}

function putWord(bytes: Uint8Array, at: number, value: number): void {
  for (let i = 0; i < 4; i++) bytes[at + i] = value >>> (8 * i);
}

function signatureOf({ tag }: Format): Uint8Array {
  return new TextEncoder().encode(MAGIC + tag);
}

export class FrameWriter {
  private readonly word = new Uint8Array(LENGTH_BYTES);
  private crc: number;

  /** @param write Takes the file piece by piece, and must copy what it keeps. The header comes at once. */
  constructor(
    private readonly format: Format,
    private readonly write: (bytes: Uint8Array) => void,
  ) {
    const header = new Uint8Array(HEADER_BYTES);
    header.set(signatureOf(format));
    putWord(header, 12, format.version);
    putWord(header, 16, (this.crc = crc32(header, 0, 16, 0)));
    write(header);
  }

  frame(payload: Uint8Array): void {
    const { name, maxFrameBytes } = this.format;
    if (payload.length === 0 || payload.length > maxFrameBytes)
      throw new RangeError(`a frame of a ${name} holds 1 to ${maxFrameBytes} bytes, not ${payload.length}`);
    this.put(payload);
  }

  end(): void {
    this.put(new Uint8Array(0));
  }

  private put(payload: Uint8Array): void {
    const { word } = this;
    putWord(word, 0, payload.length);
    putWord(word, 4, (this.crc = crc32(word, 0, 4, this.crc)));
    this.write(word);
    this.write(payload);
    putWord(word, 0, (this.crc = crc32(payload, 0, payload.length, this.crc)));
    this.write(word.subarray(0, CHECKSUM_BYTES));
  }
}

/** Takes a file in pieces of any size, and holds at most one frame. Its errors are all StoredFileErrors. */
export class FrameReader {
  /** Of the file; 0 until its header has been read. */
  version = 0;
  /** Whether the end has been read. */
  ended = false;
  private expecting: 'header' | 'length' | 'payload' = 'header';
  private needed = HEADER_BYTES;
  private partial: Uint8Array | undefined;
  private filled = 0;
  private received = 0;
  private frameStart = 0;
  private crc = 0;

  /** @param shownAs The file's name, for messages. */
  constructor(
    private readonly format: Format,
    private readonly shownAs: string,
  ) {}

  /** The payloads that this piece completes. They may be views of it. */
  *push(piece: Uint8Array): Generator<Uint8Array, void> {
    for (let at = 0; at < piece.length;) {
      if (this.expecting === 'length' && this.filled === 0) this.frameStart = this.received;
      if (this.ended) throw this.damaged('something follows its end');
      const count = Math.min(this.needed - this.filled, piece.length - at);
      let part = piece.subarray(at, (at += count));
      this.received += count;
      if (count < this.needed) {
        (this.partial ??= new Uint8Array(this.needed)).set(part, this.filled);
        this.filled += count;
        if (this.filled < this.needed) return;
        [part, this.partial, this.filled] = [this.partial, undefined, 0];
      }
      const payload = this.take(part);
      if (payload) yield payload;
    }
  }

  /** Call it after the last piece. It throws unless the file was whole. */
  finish(): void {
    if (this.ended) return;
    if (this.received === 0) throw this.error('foreign', `is empty, so it is not an iommulab ${this.format.name}`);
    if (this.expecting === 'header' && this.partial) this.checkSignature(this.partial.subarray(0, this.filled));
    throw this.error('cut', `is cut short: it stops after ${this.received} bytes, before its end`);
  }

  /** For the latest frame, when its checksum is right and its contents are not. */
  damaged(cause: string): StoredFileError {
    return this.error('damaged', `is damaged at byte ${this.frameStart}: ${cause}`);
  }

  private take(part: Uint8Array): Uint8Array | undefined {
    const { expecting, format } = this;
    if (expecting === 'header') this.checkSignature(part);
    const length = part.length - CHECKSUM_BYTES;
    this.crc = crc32(part, 0, length, this.crc);
    if (this.crc !== getWord(part, length)) throw this.damaged('a checksum does not match');

    if (expecting === 'length') {
      const size = getWord(part, 0);
      if (size > format.maxFrameBytes) throw this.damaged(`a frame has more than ${format.maxFrameBytes} bytes`);
      [this.expecting, this.needed] = ['payload', size + CHECKSUM_BYTES];
      return undefined;
    }
    [this.expecting, this.needed] = ['length', LENGTH_BYTES];
    if (expecting === 'header') this.checkVersion(getWord(part, 12));
    else if (length > 0) return part.subarray(0, length);
    else this.ended = true;
    return undefined;
  }

  private checkSignature(start: Uint8Array): void {
    const { name } = this.format;
    const signature = signatureOf(this.format);
    const wrong = signature.filter((byte, at) => at < start.length && byte !== start[at]).length;
    if (wrong === 0) return;
    const text = new TextDecoder().decode(start.subarray(0, signature.length));
    const other = text.startsWith(MAGIC) && FORMAT_NAMES[text.slice(MAGIC.length)];
    if (other) throw this.error('foreign', `is an iommulab ${other}, not a ${name}`);
    if (wrong <= 2 && start.length >= signature.length) throw this.damaged('its signature is wrong');
    throw this.error('foreign', `is not an iommulab ${name}`);
  }

  private checkVersion(version: number): void {
    const { name, version: newest } = this.format;
    if (version === 0) throw this.damaged('there is no version 0');
    if (version > newest) {
      const advice = `this release reads up to version ${newest}, so use a newer iommulab`;
      throw this.error('newer', `is a ${name} of the newer version ${version}; ${advice}`);
    }
    this.version = version;
  }

  private error(problem: FileProblem, text: string): StoredFileError {
    return new StoredFileError(problem, `${this.shownAs} ${text}`);
  }
}
