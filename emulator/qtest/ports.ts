import type { AddressSpace } from '../../devices/core/address-space.js';
import { allOnes } from '../../devices/core/bits.js';

const CONFIG_ADDRESS = 0xcf8;
const CONFIG_DATA = 0xcfc;
const ENABLE = 0x80000000;

export interface Ecam {
  readonly base: number;
  readonly size: number;
}

/** The CPU's I/O ports. Only PCI configuration mechanism 1 answers, as another way into ECAM. */
export class Ports {
  private selected = 0;

  constructor(
    private readonly memory: AddressSpace,
    private readonly ecam: Ecam | undefined,
  ) {}

  read(port: number, size: number): number {
    if (this.ecam && port === CONFIG_ADDRESS && size === 4) return this.selected;
    const address = this.ecamAddress(port, size);
    return address === undefined ? allOnes(size) : this.memory.read(address, size);
  }

  write(port: number, size: number, value: number): void {
    if (port === CONFIG_ADDRESS && size === 4) this.selected = value;
    const address = this.ecamAddress(port, size);
    if (address !== undefined) this.memory.write(address, size, value);
  }

  private ecamAddress(port: number, size: number): number | undefined {
    const { ecam, selected } = this;
    if (!ecam || !(selected & ENABLE) || port < CONFIG_DATA || port + size > CONFIG_DATA + 4) return undefined;
    const offset = ((selected & 0xffff00) << 4) + (selected & 0xfc) + (port - CONFIG_DATA);
    return offset < ecam.size ? ecam.base + offset : undefined;
  }
}
