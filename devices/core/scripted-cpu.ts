/** CPUs whose every action is a call, for the host stack and for tests. Each is told before the call returns. */
import { alignDown } from './bits.js';
import type { Board } from './board.js';
import { type BarrierKind, type CpuSight, Domain, type Line, LINE_SIZE, NO_PLACE, type Place } from './cpu-observer.js';
import type { CpuSource } from './cpu-tracker.js';

export interface ActionOptions {
  readonly cpu?: number;
  readonly place?: Place;
}

export interface StoreOptions extends ActionOptions {
  /** The most bytes that are stored in one piece: 8 by default. */
  readonly unit?: number;
  readonly release?: boolean;
  readonly uncached?: boolean;
}

const UNTOUCHED: Line = { dirty: false };

export class ScriptedCpu implements CpuSource {
  readonly sees: CpuSight;
  private readonly lines = new Map<number, Line>();
  private readonly places = new Map<string, Place>([['', NO_PLACE]]);
  private readonly stacks: (readonly bigint[])[] = [[]];

  /** Becomes the board's CPUs. By default they are Arm's, and all is seen. */
  constructor(
    private readonly board: Pick<Board, 'memory' | 'cpu'>,
    sees: Partial<CpuSight> = {},
  ) {
    this.sees = { stores: true, cleans: true, barriers: true, weakOrder: true, ...sees };
    board.cpu.attach(this);
  }

  /** The place with these addresses, innermost first. */
  place(...addresses: bigint[]): Place {
    const key = addresses.join();
    const place = this.places.get(key) ?? this.stacks.push(addresses) - 1;
    this.places.set(key, place);
    return place;
  }

  /** One instruction stores to RAM, in ascending order. */
  store(address: number, data: Uint8Array | Uint32Array, options: StoreOptions = {}): void {
    const { cpu = 0, place = NO_PLACE, unit = 8, release = false, uncached = false } = options;
    const { memory, cpu: tracker } = this.board;
    const all = new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
    const line = { dirty: this.sees.cleans && !uncached, store: { cpu, place, epoch: tracker.epochOf(cpu) } };
    for (let done = 0; done < all.length;) {
      const at = address + done;
      const bytes = all.subarray(done, done + LINE_SIZE - (at % LINE_SIZE));
      memory.writeBytes(at, bytes);
      this.lines.set(alignDown(at, LINE_SIZE), line);
      const continues = done > 0;
      tracker.tellStore({ cpu, place, address: at, bytes, unit, release, uncached, atomic: false, continues });
      done += bytes.length;
    }
  }

  store64(address: number, value: bigint, options?: StoreOptions): void {
    this.store(address, new Uint8Array(BigUint64Array.of(value).buffer), options);
  }

  /** Cleans each line of a range. */
  clean(address: number, size = 1, { cpu = 0, place = NO_PLACE }: ActionOptions = {}): void {
    const { cpu: tracker } = this.board;
    const clean = { cpu, place, epoch: tracker.epochOf(cpu) };
    for (let at = alignDown(address, LINE_SIZE); at < address + size; at += LINE_SIZE) {
      const { dirty, store } = this.line(at);
      if (dirty) this.lines.set(at, { dirty: false, store, clean });
      tracker.tellClean(cpu, place, at);
    }
  }

  barrier(kind: BarrierKind = 'complete', domain: Domain = Domain.system, options: ActionOptions = {}): void {
    const { cpu = 0, place = NO_PLACE } = options;
    this.board.cpu.tellBarrier({ cpu, place, epoch: this.board.cpu.epochOf(cpu) + 1, kind, domain });
  }

  /** Runs `write`, which writes a register, as a CPU's access. */
  writeRegister(write: () => void, { cpu = 0, place = NO_PLACE, release = false }: StoreOptions = {}): void {
    this.board.cpu.tellRegisterWrite(cpu, place, release, write);
  }

  line(address: number): Line {
    return this.lines.get(alignDown(address, LINE_SIZE)) ?? UNTOUCHED;
  }

  addressesOf(place: Place): readonly bigint[] {
    return this.stacks.at(place) ?? [];
  }

  still(copy: (nextEvent: () => number) => void): void {
    copy(() => 0);
  }

  drain(): void {
    // Nothing is ever waiting to be told.
  }

  attend(): void {
    // The tracker is told of every line, and picks out those that are watched.
  }
}
