import { fstatSync } from 'node:fs';
import { addon, systemError } from '../native/addon.js';
import { VfioUserError } from './wire.js';

/** Below the 4 GiB at which typed arrays end, and a multiple of every huge page size. */
const WINDOW_SIZE = 2 ** 30;
/** For one client, and for all. Node itself dies if the process runs out of mappings (65,530) or address space. */
const MAX_WINDOWS = { client: 16_384, process: 49_152 };
const MAX_BYTES = { client: 2 ** 40, process: 2 ** 45 };

const inProcess = { windows: 0, bytes: 0 };

interface Window {
  readonly key: string;
  readonly buffer: ArrayBuffer;
  users: number;
}

export interface FileView {
  readonly chunks: Uint8Array[];
  release(): void;
}

/**
 * The files that one peer has shared. Each is mapped in large aligned windows, which its ranges share, so that
 * thousands of one-page ranges cost one mmap and no descriptor.
 */
export class MappedFiles {
  /** Whether a file that is no longer mapped had shrunk under an access. */
  shrank = false;
  private readonly windows = new Map<string, Window>();
  private bytes = 0;

  /** `socket` is shut down when an access finds that a file has shrunk. It must outlive every view. */
  constructor(private readonly socket: number) {}

  view(fd: number, offset: number, size: number, writable: boolean): FileView {
    const file = fstatSync(fd, { bigint: true });
    if (!file.isFile()) throw new VfioUserError('EINVAL', 'the descriptor is not of a regular file');
    const end = offset + size;
    const fileSize = Number(file.size);
    if (end > fileSize || !Number.isSafeInteger(end)) {
      throw new VfioUserError('EINVAL', `the range ends at ${end} in a file of ${fileSize} bytes`);
    }
    if (size > MAX_BYTES.client) throw new VfioUserError('ENOMEM', 'a client may share at most 1 TiB');

    const held: Window[] = [];
    const chunks: Uint8Array[] = [];
    const release = (): void => held.splice(0).forEach((window) => this.release(window));
    try {
      for (let base = offset - (offset % WINDOW_SIZE); base < end; base += WINDOW_SIZE) {
        // Never past the end: hugetlbfs would grow the file.
        const length = Math.min(WINDOW_SIZE, fileSize - base);
        const key = `${file.dev} ${file.ino} ${base} ${length} ${writable}`;
        const window = this.windows.get(key) ?? this.open(key, fd, base, length, writable);
        window.users++;
        held.push(window);
        const start = Math.max(offset, base);
        chunks.push(new Uint8Array(window.buffer, start - base, Math.min(end, base + length) - start));
      }
    } catch (error) {
      release();
      throw error;
    }
    return { chunks, release };
  }

  private open(key: string, fd: number, offset: number, length: number, writable: boolean): Window {
    if (this.windows.size >= MAX_WINDOWS.client || inProcess.windows >= MAX_WINDOWS.process) {
      throw new VfioUserError('ENOSPC', 'too many files are mapped');
    }
    if (this.bytes + length > MAX_BYTES.client || inProcess.bytes + length > MAX_BYTES.process) {
      throw new VfioUserError('ENOMEM', 'too much memory is mapped');
    }
    const buffer = addon().map(fd, offset, length, writable, this.socket);
    if (typeof buffer === 'number') throw systemError(buffer, 'cannot map the descriptor');
    const window = { key, buffer, users: 0 };
    this.windows.set(key, window);
    this.account(length, 1);
    return window;
  }

  private release(window: Window): void {
    if (--window.users > 0) return;
    this.windows.delete(window.key);
    this.account(window.buffer.byteLength, -1);
    if (addon().unmap(window.buffer) === 1) this.shrank = true;
  }

  private account(length: number, sign: 1 | -1): void {
    this.bytes += sign * length;
    inProcess.bytes += sign * length;
    inProcess.windows += sign;
  }
}
