import { closeSync, openSync, readSync } from 'node:fs';
import { StringDecoder } from 'node:string_decoder';

const TAIL_LINES = 60;
const MAX_KEPT = 256 * 1024;

/** The guest's console. QEMU writes it to a file a byte at a time, which through a pipe would wake us as often. */
export class GuestConsole {
  private readonly fd: number;
  private readonly decoder = new StringDecoder();
  private readonly buffer = Buffer.alloc(MAX_KEPT);
  private recent = '';
  private sinceStart = 0;
  /** The kernel's own words for a panic, once it has begun one. */
  panic: string | undefined;

  constructor(
    path: string,
    private readonly onText: (text: string) => void,
    private readonly onLines: (lines: string) => void,
  ) {
    this.fd = openSync(path, 'w+');
  }

  /** Takes in what is new, and returns whether there was any. */
  read(): boolean {
    let count: number;
    let any = false;
    do {
      count = readSync(this.fd, this.buffer);
      if (count === 0) break;
      const text = this.decoder.write(this.buffer.subarray(0, count)).replaceAll('\r', '');
      const unread = this.recent.slice(this.recent.lastIndexOf('\n') + 1) + text;
      const lines = unread.slice(0, unread.lastIndexOf('\n') + 1);
      this.panic ??= /^(?:\[.*?\] ?)*Kernel panic - not syncing: (.*)\n/m.exec(lines)?.[1];
      this.recent = (this.recent + text).slice(-MAX_KEPT);
      this.sinceStart += text.length;
      this.onLines(lines);
      this.onText(text);
      any = true;
    } while (count === this.buffer.length);
    return any;
  }

  /** From here on, what it shows belongs to the next test. */
  startAfresh(): void {
    this.read();
    this.sinceStart = 0;
  }

  /** What it has shown in this test. */
  get current(): string {
    return this.recent.slice(Math.max(0, this.recent.length - this.sinceStart));
  }

  get tail(): string {
    return this.recent.trimEnd().split('\n').slice(-TAIL_LINES).join('\n');
  }

  close(): void {
    closeSync(this.fd);
  }
}
