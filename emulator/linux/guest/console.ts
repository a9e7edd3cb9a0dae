import { closeSync, openSync, readSync } from 'node:fs';
import { StringDecoder } from 'node:string_decoder';

const TAIL_LINES = 60;
const MAX_KEPT = 64 * 1024;

/** The guest's console. QEMU writes it to a file a byte at a time, which through a pipe would wake us as often. */
export class GuestConsole {
  private readonly fd: number;
  private readonly decoder = new StringDecoder();
  private readonly buffer = Buffer.alloc(MAX_KEPT);
  private recent = '';
  /** The kernel's own words for a panic, once it has begun one. */
  panic: string | undefined;

  constructor(
    path: string,
    private readonly onText: (text: string) => void,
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
      this.recent += text;
      this.panic ??= /^(?:\[.*?\] ?)*Kernel panic - not syncing: (.*)\n/m.exec(this.recent)?.[1];
      this.recent = this.recent.slice(-MAX_KEPT);
      this.onText(text);
      any = true;
    } while (count === this.buffer.length);
    return any;
  }

  /** The last lines, or more if it takes more to show an oops from its start. */
  get tail(): string {
    const lines = this.recent.trimEnd().split('\n');
    const oops = lines.findIndex((line) => /Unable to handle kernel|BUG: |kernel BUG at|Kernel panic/.test(line));
    const start = Math.min(lines.length - TAIL_LINES, oops < 0 ? Infinity : oops);
    return lines.slice(Math.max(0, start, lines.length - 4 * TAIL_LINES)).join('\n');
  }

  close(): void {
    closeSync(this.fd);
  }
}
