/** The interrupt controller: who handles each wired line and each message. */
import type { InterruptHub, InterruptLine } from '../../devices/core/interrupts.js';
import type { InterruptRouting } from '../machine/platform/platform.js';
import type { Cpu } from './cpu.js';
import type { MsiMessage } from './drivers/driver.js';
import { HostError } from './errno.js';
import { IdPool } from './id-pool.js';

/** A level that its handlers leave raised is given up on after this many rounds, until it rises anew. */
const LEVEL_ROUNDS = 8;
/** An x86 message has 8 bits of vector, from 32 up, and 8 of destination in its address (Intel SDM vol. 3, §11.11). */
const APIC = { firstVector: 32, vectors: 224, destinationShift: 12, destinations: 255 };

export interface LineHandler {
  setMasked(masked: boolean): void;
  free(): void;
}

export interface Vector extends MsiMessage {
  free(): void;
}

interface LineUser {
  readonly job: () => void;
  masked: boolean;
  /** An edge that has not been handled yet. */
  pending: boolean;
}

export class InterruptController {
  private readonly lineUsers = new Map<InterruptLine, Set<LineUser>>();
  private readonly vectors = new Map<number, { job: () => void; senders: readonly number[] | undefined }>();
  private readonly numbers = new IdPool('interrupt vectors', 0, APIC.vectors * APIC.destinations - 1);

  /** @param style With `device-id`, a message from any other device than the vector's own is dropped. */
  constructor(
    private readonly cpu: Cpu,
    private readonly hub: InterruptHub,
    readonly style: InterruptRouting['messages'],
  ) {
    hub.listen({
      line: (line) => line.level && this.raise(line),
      message: (address, data, deviceId) => {
        const vector = this.vectors.get(this.numberOf(address, data));
        if (vector && (vector.senders?.includes(deviceId) ?? true)) cpu.defer(vector.job);
      },
    });
  }

  get vectorsInUse(): number {
    return this.numbers.inUse;
  }

  linesOf(owner: string): InterruptLine[] {
    return this.hub.lines.filter((line) => line.owner === owner);
  }

  onLine(line: InterruptLine | undefined, handler: () => void): LineHandler {
    if (!line) throw new HostError('ENOENT', 'there is no such interrupt line');
    const users = this.lineUsers.get(line) ?? new Set();
    this.lineUsers.set(line, users);
    const isDue = (): boolean =>
      users.has(user) && !user.masked && (line.trigger === 'edge' ? user.pending : line.level);
    const user: LineUser = {
      masked: false,
      pending: false,
      job: () => {
        for (let round = 0; round < LEVEL_ROUNDS && isDue(); round++) {
          user.pending = false;
          handler();
        }
      },
    };
    users.add(user);
    const setMasked = (masked: boolean): void => {
      user.masked = masked;
      if (isDue()) this.cpu.defer(user.job);
    };
    setMasked(false);
    return { setMasked, free: () => users.delete(user) };
  }

  /** @param senders The device IDs that may raise it; by default any. */
  allocate(doorbell: number, handler: () => void, senders?: readonly number[]): Vector {
    const number = this.numbers.allocate();
    const job = (): void => {
      if (this.vectors.get(number)?.job === job) handler();
    };
    const free = (): void => {
      this.vectors.delete(number);
      this.numbers.free(number);
    };
    this.vectors.set(number, { job, senders: this.style === 'apic' ? undefined : senders });
    if (this.style !== 'apic') return { address: doorbell, data: number, free };
    const destination = Math.floor(number / APIC.vectors);
    const data = APIC.firstVector + (number % APIC.vectors);
    return { address: doorbell + (destination << APIC.destinationShift), data, free };
  }

  private numberOf(address: number, data: number): number {
    if (this.style !== 'apic') return data;
    const vector = (data & 0xff) - APIC.firstVector;
    return vector < 0 ? -1 : ((address >>> APIC.destinationShift) & 0xff) * APIC.vectors + vector;
  }

  private raise(line: InterruptLine): void {
    for (const user of this.lineUsers.get(line) ?? []) {
      user.pending = true;
      this.cpu.defer(user.job);
    }
  }
}
