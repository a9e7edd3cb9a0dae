import { closeSync, readlinkSync } from 'node:fs';
import { addon, checked } from './addon.js';
import { Watcher } from './watcher.js';

export function isEventfd(fd: number): boolean {
  return readlinkSync(`/proc/self/fd/${fd}`) === 'anon_inode:[eventfd]';
}

/** An eventfd that this object owns: a new one, or one that a peer sent. No call blocks. */
export class EventFd {
  private watcher: Watcher | undefined;
  private open = true;

  constructor(readonly fd: number = checked(addon().eventfd(), 'cannot create an eventfd')) {}

  signal(): void {
    if (this.open) addon().signalEventfd(this.fd);
  }

  /** The count of signals since the last call. */
  take(): number {
    return this.open ? addon().takeEventfd(this.fd) : 0;
  }

  listen(onSignal: (count: number) => void): void {
    this.watcher?.close();
    this.watcher = new Watcher(this.fd, () => {
      const count = this.take();
      if (count > 0) onSignal(count);
    });
  }

  close(): void {
    if (!this.open) return;
    this.open = false;
    this.watcher?.close();
    closeSync(this.fd);
  }
}
