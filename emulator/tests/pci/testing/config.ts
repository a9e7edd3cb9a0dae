/** Configuration space as a driver sees it, with the specification's offsets and IDs spelled out. */
import type { Board } from '../../../../devices/core/board.js';

export const ECAM = 0x1000_0000;
export const CAP = { pm: 0x01, msi: 0x05, express: 0x10, msix: 0x11 };
export const EXT = { aer: 0x01, acs: 0x0d, ari: 0x0e, ats: 0x0f, sriov: 0x10, pri: 0x13, pasid: 0x1b };

/** One function's configuration space. */
export class Config {
  constructor(
    private readonly board: Board,
    readonly rid: number,
    private readonly start = 0,
  ) {}

  read(offset: number, size = 4): number {
    return this.board.memory.read(ECAM + this.rid * 4096 + this.start + offset, size);
  }

  write(offset: number, value: number, size = 4): void {
    this.board.memory.write(ECAM + this.rid * 4096 + this.start + offset, size, value);
    this.board.clock.runDue();
  }

  /** Changes some bits of a 16-bit register. */
  update(offset: number, set: number, clear = 0): void {
    this.write(offset, (this.read(offset, 2) & ~clear) | set, 2);
  }

  /** Capabilities by ID, with their offsets. Extended ones have 0x100 added to the ID. */
  capabilities(): Map<number, number> {
    const found = new Map<number, number>();
    for (let at = this.read(0x34, 1); at !== 0 && at !== 0xff; at = this.read(at + 1, 1))
      found.set(this.read(at, 1), at);
    for (let at = 0x100; at !== 0 && ![0, 0xffffffff].includes(this.read(at)); at = this.read(at) >>> 20) {
      found.set(0x100 + this.read(at, 2), at);
    }
    return found;
  }

  cap(id: number): Config {
    const start = this.capabilities().get(id);
    if (start === undefined) throw new Error(`no capability ${id}`);
    return new Config(this.board, this.rid, start);
  }

  ext(id: number): Config {
    return this.cap(0x100 + id);
  }
}
