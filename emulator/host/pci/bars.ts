/** Sizing and placing memory BARs, of a header or of an SR-IOV capability. */
import { high32, join32, low32 } from '../../../devices/core/bits.js';
import { BAR, type BarRegister } from '../../../devices/pci/registers/index.js';
import type { ConfigBlock } from './config.js';

export interface Bar {
  readonly size: number;
  readonly is64: boolean;
  readonly prefetchable: boolean;
  readonly base: number;
}

export class BarSlot implements Bar {
  base = 0;

  constructor(
    private readonly block: ConfigBlock,
    private readonly registers: readonly BarRegister[],
    readonly size: number,
    readonly prefetchable: boolean,
  ) {}

  get is64(): boolean {
    return this.registers.length === 2;
  }

  place(base: number): void {
    this.base = base;
    this.registers.forEach((register, half) => this.block.write(register, half ? high32(base) : low32(base)));
  }
}

/** By index. Memory decoding must be off. */
export function sizeBars(block: ConfigBlock, registers: readonly BarRegister[]): (BarSlot | undefined)[] {
  const probe = (register: BarRegister): number => {
    block.write(register, 0xffffffff);
    return block.read(register);
  };
  const bars = new Array<BarSlot | undefined>(registers.length).fill(undefined);
  for (let index = 0; index < registers.length; index++) {
    const low = probe(registers[index]);
    if (low === 0 || BAR.Io.of(low)) continue;
    const is64 = BAR.Type.of(low) === BAR.Type.values.bits64;
    const high = is64 ? probe(registers[index + 1]) : 0xffffffff;
    const size = join32(~BAR.Address.of(low), ~high) + 1;
    bars[index] = new BarSlot(
      block,
      registers.slice(index, index + (is64 ? 2 : 1)),
      size,
      BAR.Prefetchable.of(low) === 1,
    );
    if (is64) index++;
  }
  return bars;
}
