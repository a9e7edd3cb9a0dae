import { HostError } from '../errno.js';
import type { PlatformDevice } from '../platform-device.js';

export type PlatformResetHandler = (device: PlatformDevice) => void;

/** A handler that cannot be removed until it is released. */
export interface HeldReset {
  run(): void;
  release(): void;
}

/** How to reset platform devices, which have no standard way, by their compatible strings. */
export class PlatformResets {
  private readonly entries = new Map<string, { handler: PlatformResetHandler; users: Set<PlatformDevice> }>();

  /** EEXIST if the string has a handler. */
  register(compatible: string, handler: PlatformResetHandler): void {
    if (this.has(compatible)) throw new HostError('EEXIST', `${compatible} has a reset handler`);
    this.entries.set(compatible, { handler, users: new Set() });
  }

  /** EBUSY while a device that uses it is open. */
  unregister(compatible: string): void {
    const entry = this.entries.get(compatible);
    if (!entry) throw new HostError('ENOENT', `${compatible} has no reset handler`);
    const [user] = entry.users;
    if (entry.users.size > 0) throw new HostError('EBUSY', `${user.id} uses the reset handler of ${compatible}`);
    this.entries.delete(compatible);
  }

  has(compatible: string): boolean {
    return this.entries.has(compatible);
  }

  /** @internal The handler of the device's most specific string that has one. */
  hold(device: PlatformDevice): HeldReset {
    const [entry] = device.compatible.flatMap((compatible) => this.entries.get(compatible) ?? []);
    if (!entry) throw new HostError('ENOENT', `no reset handler fits ${device.id} (${device.compatible.join(', ')})`);
    entry.users.add(device);
    return { run: () => entry.handler(device), release: () => entry.users.delete(device) };
  }
}
