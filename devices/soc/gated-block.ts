/** A page of registers that answers only while its gates are open, and is reset when it loses power. */
import type { PlatformComponent, PlatformContext } from '../core/component.js';
import type { MmioHandler } from '../core/mmio.js';
import { RegisterFile } from '../core/register-file.js';
import type { RegisterBlock } from '../core/register.js';
import type { State } from '../core/state.js';
import { Supply, type SupplyGates } from './supply.js';

export abstract class GatedBlock implements PlatformComponent {
  abstract readonly size: number;
  readonly id: string;
  readonly registers: MmioHandler;
  readonly supply: Supply;
  /** What `registers` shows while the block runs. */
  readonly file: RegisterFile;

  constructor(context: PlatformContext, block: RegisterBlock, gates: SupplyGates) {
    this.id = context.id;
    this.file = new RegisterFile(block, context);
    this.supply = new Supply(context, gates);
    this.supply.onChange((wiped) => wiped && this.file.reset());
    this.registers = this.supply.guard(this.file);
  }

  persist(state: State): void {
    state.child('registers', this.file);
  }
}
