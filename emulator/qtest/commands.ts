/** QEMU's qtest commands, carried out on a board. */
import { allOnes, formatSize, GiB, MiB } from '../../devices/core/bits.js';
import type { Board } from '../../devices/core/board.js';
import { messageOf } from '../../devices/core/errors.js';
import { type Ecam, Ports } from './ports.js';
import { QtestFailure, quote, Words } from './words.js';

export const MAX_DATA = 64 * MiB;
const MAX_MEMSET = GiB;
/** What a command counts for in `work`, beside the bytes that it moves. */
const COMMAND_WORK = 256;
const CLOCK_WORK = 64 * COMMAND_WORK;
const MAX_REASON = 500;
const OK = 'OK\n';
const ZERO = 'OK 0x0000000000000000\n';

export interface QtestTarget {
  readonly board: Board;
  readonly ecam?: Ecam;
  /** Runs after each command, in place of the board's due events. */
  settle?(): void;
}

type Handler = (words: Words) => string;

function hexReply(value: number | bigint, digits: number): string {
  return `OK 0x${value.toString(16).padStart(digits, '0')}\n`;
}

/** One client's view of the board: lines in, replies out. */
export class Interpreter {
  /** A measure of the effort so far, by which the server shares its time. */
  work = 0;
  private readonly words = new Words();
  private readonly handlers: Map<string, Handler>;
  private readonly settle: () => void;
  private stopIntercepting: (() => void) | undefined;

  /** @param notify Takes the `IRQ` lines, which come unasked. */
  constructor(
    private readonly target: QtestTarget,
    private readonly notify: (line: string) => void,
  ) {
    const { memory, clock } = target.board;
    const ports = new Ports(memory, target.ecam);
    this.settle = target.settle ?? (() => clock.runDue());
    this.handlers = new Map<string, Handler>([
      ['readq', (words) => hexReply(memory.read64(words.number(1)), 16)],
      ['writeq', (words) => (memory.write64(words.number(1), words.wide(2)), OK)],
      ['read', () => `OK 0x${this.read().toString('hex')}\n`],
      ['b64read', () => `OK ${this.read().toString('base64')}\n`],
      ['write', (words) => this.write(decodeHex(words.word(3)), true)],
      ['b64write', (words) => this.write(decodeBase64(words.word(3)), false)],
      ['memset', (words) => this.memset(this.size(MAX_MEMSET), words.low32(3))],
      ['clock_step', (words) => this.step(words.count > 1 ? words.number(1) : undefined)],
      ['clock_set', (words) => this.advanceTo(words.number(1))],
      ['irq_intercept_in', () => this.intercept()],
      ['irq_intercept_out', () => this.intercept()],
      ['endianness', () => 'OK little\n'],
    ]);
    for (const [suffix, size] of Object.entries({ b: 1, w: 2, l: 4 })) {
      const mask = allOnes(size);
      this.handlers.set(`read${suffix}`, (words) => {
        const value = memory.read(words.number(1), size);
        return value === 0 ? ZERO : hexReply((value & mask) >>> 0, 16);
      });
      this.handlers.set(`write${suffix}`, (words) => (memory.write(words.number(1), size, words.low32(2) & mask), OK));
      this.handlers.set(`in${suffix}`, (words) => hexReply(ports.read(words.number(1), size), 4));
      this.handlers.set(
        `out${suffix}`,
        (words) => (ports.write(words.number(1), size, (words.low32(2) & mask) >>> 0), OK),
      );
    }
  }

  /** Carries out the line from `start` to `end`, and returns its reply. */
  execute(text: string, start: number, end: number): string {
    const { words } = this;
    words.split(text, start, end);
    this.work += COMMAND_WORK;
    const name = words.count > 0 ? words.word(0) : '';
    const handler = this.handlers.get(name);
    if (!handler) return `FAIL Unknown command ${quote(name)}\n`;
    try {
      const reply = handler(words);
      this.settle();
      return reply;
    } catch (error) {
      if (error instanceof QtestFailure) return `FAIL ${error.message}\n`;
      // A model, perhaps the user's own, is at fault. The machine's other clients go on.
      return `FAIL A model threw ${quote(messageOf(error), MAX_REASON)}\n`;
    }
  }

  close(): void {
    this.stopIntercepting?.();
  }

  private size(limit: number): number {
    const size = this.words.number(2);
    if (size > limit) throw new QtestFailure(`The size is over ${formatSize(limit)}`);
    this.work += size;
    return size;
  }

  /** Where a range starts. One that no double can count through is moved to where just as little answers. */
  private start(): number {
    return Math.min(this.words.number(1), 2 ** 52);
  }

  private read(): Buffer {
    const data = this.target.board.memory.readBytes(this.start(), this.size(MAX_DATA));
    return Buffer.from(data.buffer, data.byteOffset, data.length);
  }

  private write(data: Buffer, padded: boolean): string {
    const size = this.size(MAX_DATA);
    const bytes = padded && data.length < size ? Buffer.concat([data], size) : data.subarray(0, size);
    this.target.board.memory.writeBytes(this.start(), bytes);
    return OK;
  }

  private memset(size: number, byte: number): string {
    const address = this.start();
    const block = Buffer.allocUnsafe(Math.min(size, MiB)).fill(byte & 0xff);
    for (let done = 0; done < size; done += block.length) {
      this.target.board.memory.writeBytes(address + done, block.subarray(0, size - done));
    }
    return OK;
  }

  private step(nanoseconds: number | undefined): string {
    const { now, nextDeadline } = this.target.board.clock;
    if (nanoseconds === 0) throw new QtestFailure('A step of 0 does not advance the clock');
    if (nanoseconds !== undefined) return this.advanceTo(now + nanoseconds);
    if (nextDeadline === Infinity) throw new QtestFailure('No timer is pending');
    return this.advanceTo(Math.max(now, Math.ceil(nextDeadline)));
  }

  private advanceTo(time: number): string {
    const { clock } = this.target.board;
    if (time < clock.now) throw new QtestFailure(`The clock is already at ${Math.floor(clock.now)}`);
    if (time > Number.MAX_SAFE_INTEGER) throw new QtestFailure('The clock ends at 2^53 ns');
    this.work += CLOCK_WORK;
    clock.advanceTo(time);
    return `OK ${Math.floor(clock.now)}\n`;
  }

  /** A board has one interrupt controller, so the path that names it in QEMU does not matter here. */
  private intercept(): string {
    this.stopIntercepting ??= this.target.board.interrupts.listen({
      line: ({ level, number }) => this.notify(`IRQ ${level ? 'raise' : 'lower'} ${number}\n`),
    });
    return OK;
  }
}

function decodeHex(word: string): Buffer {
  const data = Buffer.from(word.slice(2), 'hex');
  // Decoding stops at the first character that is no digit. QEMU ignores an odd last digit.
  if (!/^0x./i.test(word) || data.length !== (word.length - 2) >> 1) {
    throw new QtestFailure('The data is not 0x and hex digits');
  }
  return data;
}

function decodeBase64(word: string): Buffer {
  if (/[^\d+/=a-z]/i.test(word)) throw new QtestFailure('The data is not base64');
  return Buffer.from(word, 'base64');
}
