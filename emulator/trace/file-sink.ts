/** A file that is written through one buffer. Writes block, so a slow disk slows the machine and uses no memory. */
import { closeSync, mkdirSync, openSync, writeSync } from 'node:fs';
import { dirname } from 'node:path';
import { InputError } from '../../devices/core/errors.js';
import { causeOf } from '../util/files.js';

const BUFFER_BYTES = 64 * 1024;

/** Its errors are InputErrors that name the file and the cause. */
export class FileSink {
  private readonly file: number;
  private readonly buffer = new Uint8Array(BUFFER_BYTES);
  private filled = 0;

  constructor(private readonly path: string) {
    this.file = this.attempt(() => {
      mkdirSync(dirname(path), { recursive: true });
      return openSync(path, 'w');
    });
  }

  write(bytes: Uint8Array): void {
    if (this.filled + bytes.length > BUFFER_BYTES) this.flush();
    if (bytes.length > BUFFER_BYTES) return this.writeThrough(bytes);
    this.buffer.set(bytes, this.filled);
    this.filled += bytes.length;
  }

  flush(): void {
    const bytes = this.buffer.subarray(0, this.filled);
    this.filled = 0;
    this.writeThrough(bytes);
  }

  close(): void {
    try {
      this.flush();
    } finally {
      this.attempt(() => closeSync(this.file));
    }
  }

  private writeThrough(bytes: Uint8Array): void {
    for (let done = 0; done < bytes.length;) done += this.attempt(() => writeSync(this.file, bytes, done));
  }

  private attempt<T>(step: () => T): T {
    try {
      return step();
    } catch (error) {
      throw new InputError(`cannot write ${this.path}: ${causeOf(error)}`);
    }
  }
}
