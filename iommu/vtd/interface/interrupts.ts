/** One of the unit's own interrupts, with its mask and pending bits (VT-d 4.1, §7.3). They are never remapped. */
import { hex, join32, pageOf } from '../../../devices/core/bits.js';
import type { RegisterField } from '../../../devices/core/register.js';
import { CPU_INTERRUPT, isInterruptPage } from '../layouts/interrupts.js';
import type { EventRegisters } from '../layouts/registers.js';
import type { Parts } from '../parts.js';

export class EventInterrupt {
  /** @param causes The status bits that ask for this interrupt. */
  constructor(
    private readonly parts: Parts,
    private readonly layout: EventRegisters,
    private readonly causes: readonly RegisterField[],
  ) {
    parts.registers.onWrite(layout.control, () => this.deliver());
  }

  /** Sets a status bit. While any of them is set already, that is no new interrupt condition. */
  raise(cause: RegisterField): void {
    const { registers } = this.parts;
    const isNew = !this.hasCause();
    registers.set(cause, 1);
    if (!isNew) return;
    registers.set(this.layout.control.IP, 1);
    this.deliver();
  }

  /** Software has cleared status bits. With the last one, a masked interrupt is withdrawn. */
  serviced(): void {
    if (!this.hasCause()) this.parts.registers.set(this.layout.control.IP, 0);
  }

  private hasCause(): boolean {
    return this.causes.some((cause) => this.parts.registers.isSet(cause));
  }

  private deliver(): void {
    const { registers, context, counts, violate } = this.parts;
    const { control, data, address, upperAddress } = this.layout;
    if (!registers.isSet(control.IP) || registers.isSet(control.IM)) return;
    registers.set(control.IP, 0);
    counts.eventInterrupts++;

    let message: Uint32Array = Uint32Array.of(registers.value(address), registers.value(data));
    let upper = registers.value(upperAddress);
    if (upper !== 0 && isInterruptPage(pageOf(message[0]))) {
      // The upper address holds bits 31:8 of an x2APIC ID (§5.1.6.2).
      message = CPU_INTERRUPT.encode({ Destination15to8: upper, Destination31to16: upper }, message);
      upper = 0;
    }
    const target = join32(message[0], upper);
    if (!context.memory.message(target, message[1], 0))
      violate('register-sequence', '§7.3', `nothing takes an event interrupt at ${hex(target)}`);
  }
}
