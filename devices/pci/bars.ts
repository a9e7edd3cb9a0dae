/** The BARs of a header or of an SR-IOV capability. */
import { join32, split64 } from '../core/bits.js';
import type { RegisterFile } from '../core/register-file.js';
import type { BarDeclaration, FunctionDeclaration } from './endpoint.js';
import { BAR, type BarRegister } from './registers/index.js';

export interface Bar extends BarDeclaration {
  readonly index: number;
}

export function barsOf({ bars = {} }: Pick<FunctionDeclaration, 'bars'>): Bar[] {
  return Object.entries(bars).map(([index, bar]) => ({ ...bar, index: Number(index) }));
}

export class BarFile {
  private minimumSize = 0;

  constructor(
    private readonly file: RegisterFile,
    private readonly registers: readonly BarRegister[],
    readonly bars: readonly Bar[],
  ) {
    for (const { index, is64, prefetchable } of bars) {
      file.preset(
        registers[index].Value,
        BAR.encode({ Type: is64 ? 'bits64' : 'bits32', Prefetchable: prefetchable })[0],
      );
    }
    this.setMinimumSize(0);
  }

  /** VF BARs grow with the system page size. */
  setMinimumSize(bytes: number): void {
    this.minimumSize = bytes;
    for (const bar of this.bars) {
      const [low, high] = split64(-BigInt(this.sizeOf(bar)));
      const { Value } = this.registers[bar.index];
      this.file.setWritable(Value, low);
      this.file.set(Value, (this.file.get(Value) & (low | 0xf)) >>> 0);
      if (bar.is64) this.file.setWritable(this.registers[bar.index + 1].Value, high);
    }
  }

  sizeOf(bar: Bar): number {
    return Math.max(bar.size, this.minimumSize);
  }

  baseOf({ index, is64 }: Bar): number {
    const low = BAR.Address.of(this.file.value(this.registers[index]));
    return is64 ? join32(low, this.file.value(this.registers[index + 1])) : low;
  }
}
