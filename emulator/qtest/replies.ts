const SMALLEST_BUFFER = 64 * 1024;
const HEX_DIGITS = Buffer.from('0123456789abcdef');
const [O, K, SPACE, ZERO, X, NEWLINE] = Buffer.from('OK 0x\n');

/** The lines that wait to be sent. The common ones are written byte by byte, with no string made for them. */
export class Replies {
  private bytes = Buffer.alloc(0);
  /** What lies before this has been taken, and a socket may still be sending it. */
  private start = 0;
  private end = 0;

  ok(): void {
    const at = this.reserve(3);
    const { bytes } = this;
    bytes[at] = O;
    bytes[at + 1] = K;
    bytes[at + 2] = NEWLINE;
  }

  /** `OK 0x` and 16 digits, of a value of 32 bits. */
  value(low: number): void {
    const at = this.reserve(22);
    const { bytes } = this;
    bytes[at] = O;
    bytes[at + 1] = K;
    bytes[at + 2] = SPACE;
    bytes[at + 3] = ZERO;
    bytes[at + 4] = X;
    for (let digit = 0; digit < 8; digit++) {
      bytes[at + 12 - digit] = ZERO;
      bytes[at + 20 - digit] = HEX_DIGITS[(low >>> (4 * digit)) & 0xf];
    }
    bytes[at + 21] = NEWLINE;
  }

  line(text: string): void {
    const at = this.reserve(text.length + 1);
    this.bytes.write(text, at, 'latin1');
    this.bytes[at + text.length] = NEWLINE;
  }

  /** All that was added since the last call. */
  take(): Buffer {
    const taken = this.bytes.subarray(this.start, this.end);
    this.start = this.end;
    // The buffer of a very long reply is not kept.
    if (this.bytes.length > 2 * SMALLEST_BUFFER) this.move(0);
    return taken;
  }

  private reserve(count: number): number {
    if (this.end + count > this.bytes.length) this.move(count);
    return (this.end += count) - count;
  }

  private move(room: number): void {
    const waiting = this.end - this.start;
    const bytes = Buffer.allocUnsafe(Math.max(SMALLEST_BUFFER, 2 * waiting + room));
    this.bytes.copy(bytes, 0, this.start, this.end);
    this.bytes = bytes;
    this.start = 0;
    this.end = waiting;
  }
}
