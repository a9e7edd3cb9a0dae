/** One descriptor on its way, one access to memory at a time. */
import { crc32 } from 'node:zlib';
import type { PageResponse } from '../../core/ats.js';
import { addressOf, PAGE_COUNT, PAGE_SIZE } from '../../core/bits.js';
import { MICROSECOND } from '../../core/clock.js';
import type { DmaChannel } from '../../core/dma-channel.js';
import { NO_PASID } from '../../core/dma.js';
import type { RegisterFile } from '../../core/register-file.js';
import type { State } from '../../core/state.js';
import type { Counts } from './counters.js';
import { CHANNEL, type Opcode, type StatusCode } from './layouts.js';
import type { PageRequester } from './page-requester.js';
import { PLAIN, setAttributes, type Attributes } from './port.js';
import { REST_TIME, START_TIME } from './timing.js';
import { DENIED, NOT_TRANSLATED, type Translator } from './translator.js';

const { OPERATION, ATTRIBUTES, SOURCE, DESTINATION, LENGTH, PATTERN } = CHANNEL;
const { STATUS, BYTES_DONE, FAULT_ADDRESS, OUTPUT } = CHANNEL;

/** Successful page responses in a row, after which an access that is still denied is given up. */
const MAX_PAGE_ROUNDS = 16;

/** What a channel lends to its jobs. */
export interface JobContext {
  readonly index: number;
  readonly registers: RegisterFile;
  readonly dma: DmaChannel;
  readonly buffer: Uint8Array;
  readonly translator: Translator;
  readonly counts: Counts;
  readonly pages: PageRequester;
  permits(attributes: Attributes): boolean;
}

/** `more`: take the next step. `waiting`: for a held access or a page response. A number: wait so many nanoseconds. */
export type Progress = 'more' | 'waiting' | 'ended' | number;

/** A 64-bit address, which wraps round. */
interface Cursor {
  page: number;
  offset: number;
}

function advance(cursor: Cursor, bytes: number): void {
  const position = cursor.offset + bytes;
  const page = cursor.page + Math.floor(position / PAGE_SIZE);
  cursor.offset = position & (PAGE_SIZE - 1);
  cursor.page = page < PAGE_COUNT ? page : page - PAGE_COUNT;
}

export class Job {
  private readonly opcode: Opcode | undefined;
  private readonly attributes: Attributes;
  private readonly writeAttributes: Attributes;
  private readonly source: Cursor;
  private readonly destination: Cursor;
  private readonly length: number;
  private readonly delay: number;
  private readonly untranslated: boolean;
  private readonly forged: boolean;
  private groupPages: number;
  private done = 0;
  /** The size of the piece in hand, which lies within one page of the source and one of the destination. */
  private piece = 0;
  private writing = false;
  private pageRounds = 0;
  private checksum: number;
  private begun = false;

  /** Takes the descriptor from the channel's registers, and leaves the result there. */
  constructor(private readonly bench: JobContext) {
    const { registers } = bench;
    this.opcode = OPERATION.OPCODE.nameOf(registers.get(OPERATION.OPCODE));
    this.attributes = {
      pasid: registers.isSet(ATTRIBUTES.HAS_PASID) ? registers.get(ATTRIBUTES.PASID) : NO_PASID,
      privileged: registers.isSet(ATTRIBUTES.PRIVILEGED),
      execute: registers.isSet(ATTRIBUTES.EXECUTE),
    };
    this.writeAttributes = { ...this.attributes, execute: false };
    this.source = { page: registers.get(SOURCE.PAGE), offset: registers.get(SOURCE.OFFSET) };
    this.destination = { page: registers.get(DESTINATION.PAGE), offset: registers.get(DESTINATION.OFFSET) };
    this.length = registers.value(LENGTH);
    this.delay = registers.get(OPERATION.DELAY) * MICROSECOND;
    this.untranslated = registers.isSet(OPERATION.UNTRANSLATED);
    this.forged = registers.isSet(OPERATION.FORGE_TRANSLATED);
    this.groupPages = registers.get(OPERATION.GROUP);
    this.checksum = registers.value(PATTERN);
  }

  step(): Progress {
    if (!this.begun) {
      this.begun = true;
      const verdict = this.begin();
      if (verdict) return this.end(verdict);
    }
    if (this.piece === 0) {
      this.nextPiece();
      if (this.delay > 0) return Math.max(this.delay, START_TIME);
    }
    return this.access();
  }

  /** An access to memory has ended, at once or after it was held. */
  settle(status: 'done' | 'faulted'): Progress {
    const { counts, buffer, dma, registers } = this.bench;
    if (status === 'faulted') {
      registers.set(STATUS.CAUSE, STATUS.CAUSE.values[dma.fault ?? 'no-target']);
      return this.fail('fault');
    }
    counts[this.writing ? 'bytes.written' : 'bytes.read'] += this.piece;
    if (this.opcode === 'checksum') this.checksum = crc32(buffer.subarray(0, this.piece), this.checksum);
    if (this.opcode !== 'copy' || this.writing) return this.endPiece();
    this.writing = true;
    return 'more';
  }

  /** The response to a group of `pages` page requests. */
  answer(code: PageResponse['code'], pages: number): Progress {
    if (code === 'success') {
      if (++this.pageRounds >= MAX_PAGE_ROUNDS) return this.fail('pageLoop');
      // An IOMMU whose queue is full answers Success at once, and its driver needs time to make room.
      return this.pageRounds > 1 ? REST_TIME : 'more';
    }
    if (code === 'failure') return this.fail('pageFailure');
    if (pages === 1) return this.fail('pageInvalid');
    // The response does not say which page of the group was bad.
    this.groupPages = 1;
    return 'more';
  }

  end(code: StatusCode): Progress {
    const { registers, counts } = this.bench;
    registers.set(STATUS.CODE, STATUS.CODE.values[code]);
    registers.setValue(BYTES_DONE, this.done);
    if (this.opcode === 'checksum') registers.setValue(OUTPUT, this.checksum);
    counts.descriptors++;
    if (code !== 'done') counts.errors++;
    return 'ended';
  }

  /** Only its progress: the descriptor stays in the channel's registers for as long as it runs. */
  persist(state: State): void {
    this.begun = state.boolean('begun', this.begun);
    this.done = state.integer('done', this.done, this.length);
    this.piece = state.integer('piece', this.piece, Math.min(PAGE_SIZE, this.length - this.done));
    this.writing = state.boolean('writing', this.writing);
    this.groupPages = state.integer('groupPages', this.groupPages, this.groupPages);
    this.pageRounds = state.integer('pageRounds', this.pageRounds, MAX_PAGE_ROUNDS);
    this.checksum = state.integer('checksum', this.checksum, 2 ** 32 - 1);
    state.array('buffer', this.bench.buffer);
    if (!state.restoring) return;
    advance(this.source, this.done);
    advance(this.destination, this.done);
  }

  /** The verdict on a descriptor that needs no access to memory. */
  private begin(): StatusCode | undefined {
    const { translator, counts } = this.bench;
    const { opcode, attributes } = this;
    if (opcode === undefined) return 'invalid';
    if (!this.bench.permits(attributes)) return 'notEnabled';
    if (attributes.pasid !== NO_PASID) counts['pasid.descriptors']++;
    if (opcode === 'translate' && !translator.active) return 'notEnabled';
    if (opcode === 'stopPasid') return this.stopPasid();
    return opcode === 'nop' || this.length === 0 ? 'done' : undefined;
  }

  private stopPasid(): StatusCode {
    const { translator, pages } = this.bench;
    const { pasid } = this.attributes;
    if (pasid === NO_PASID) return 'invalid';
    translator.atc.dropPasid(pasid);
    pages.sendStopMarker(pasid);
    return 'done';
  }

  private nextPiece(): void {
    const { opcode, bench } = this;
    const sourceRoom = opcode === 'fill' ? PAGE_SIZE : PAGE_SIZE - this.source.offset;
    const destinationRoom = opcode === 'fill' || opcode === 'copy' ? PAGE_SIZE - this.destination.offset : PAGE_SIZE;
    this.piece = Math.min(this.length - this.done, sourceRoom, destinationRoom);
    this.writing = opcode === 'fill' || (opcode === 'translate' && bench.registers.isSet(OPERATION.FOR_WRITE));
    if (opcode === 'fill' && this.done === 0) {
      new Uint32Array(bench.buffer.buffer).fill(bench.registers.value(PATTERN));
    }
  }

  private endPiece(): Progress {
    advance(this.source, this.piece);
    advance(this.destination, this.piece);
    this.done += this.piece;
    this.piece = 0;
    return this.done === this.length ? this.end('done') : 'more';
  }

  private get cursor(): Cursor {
    return this.writing && this.opcode !== 'translate' ? this.destination : this.source;
  }

  private access(): Progress {
    const { dma, buffer, translator, counts, registers } = this.bench;
    const { writing } = this;
    const attributes = writing ? this.writeAttributes : this.attributes;
    const { page, offset } = this.cursor;
    const physical =
      this.untranslated || this.forged ? NOT_TRANSLATED : translator.translate(page, writing, attributes);
    if (physical === DENIED && this.groupPages > 0) {
      const outcome = this.requestPages(attributes);
      if (outcome !== 'disabled') return outcome === 'sent' ? 'waiting' : REST_TIME;
    }
    this.pageRounds = 0;
    const granted = physical >= 0;
    if (this.opcode === 'translate') {
      if (!granted) return this.fail('noTranslation');
      if (this.done === 0) registers.set(OUTPUT.VALUE, addressOf(physical, offset));
      return this.endPiece();
    }

    // What ATS did not grant goes untranslated, so that the IOMMU's own report says why.
    if (granted) counts['ats.translated']++;
    dma.translated = granted || this.forged;
    setAttributes(dma, granted ? PLAIN : attributes);
    const target = granted ? physical : page;
    const status = writing
      ? dma.write(target, offset, buffer, this.opcode === 'fill' ? this.done & 3 : 0, this.piece)
      : dma.read(target, offset, buffer, 0, this.piece);
    return status === 'pending' ? 'waiting' : this.settle(status);
  }

  private requestPages(attributes: Attributes): ReturnType<PageRequester['request']> {
    const { page, offset } = this.cursor;
    const remaining = Math.ceil((offset + this.length - this.done) / PAGE_SIZE);
    const pages = Math.min(this.groupPages, remaining, PAGE_COUNT - page);
    return this.bench.pages.request(this.bench.index, { page, pages, write: this.writing }, attributes);
  }

  private fail(code: StatusCode): Progress {
    const { registers } = this.bench;
    registers.set(FAULT_ADDRESS.PAGE, this.cursor.page);
    registers.set(FAULT_ADDRESS.OFFSET, this.cursor.offset);
    registers.set(STATUS.WRITE, this.writing);
    return this.end(code);
  }
}
