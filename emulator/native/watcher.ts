import { addon, systemError } from './addon.js';

export const READABLE = 1;
export const WRITABLE = 2;

/** Has the event loop call back for as long as a descriptor is ready. Close the watcher before the descriptor. */
export class Watcher {
  private handle: object | undefined;
  private events = 0;

  constructor(fd: number, onReady: (events: number) => void) {
    const handle = addon().watch(fd, onReady);
    if (typeof handle === 'number') throw systemError(handle, 'cannot watch a descriptor');
    this.handle = handle;
    this.watchFor(READABLE);
  }

  watchFor(events: number): void {
    if (!this.handle || events === this.events) return;
    this.events = events;
    addon().watchFor(this.handle, events);
  }

  close(): void {
    if (this.handle) addon().unwatch(this.handle);
    this.handle = undefined;
  }
}
