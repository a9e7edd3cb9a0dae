/** Wired interrupts, MSIs (SMMUv3 §3.18) and global errors (§7.5). */
import { pow2 } from '../../../devices/core/bits.js';
import type { InterruptLine } from '../../../devices/core/interrupts.js';
import {
  GERROR,
  GERRORN,
  GLOBAL_ERROR_NAMES,
  INTERRUPT_SOURCES,
  IRQ_CTRL,
  IRQ_CTRLACK,
  type GlobalError,
  type InterruptSource,
} from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import { guard } from './control.js';

type Wire = InterruptSource | 'cmdq-sync';

export class Interrupts {
  readonly wires = new Map<Wire, InterruptLine>();

  /** @param onAcknowledged Called after software has written GERRORN. */
  constructor(
    private readonly parts: Parts,
    onAcknowledged: () => void,
  ) {
    const { registers, context, features, violate } = parts;
    const wires: Wire[] = ['eventq', 'gerror', 'cmdq-sync', ...(features.pri ? (['priq'] as const) : [])];
    for (const wire of wires) this.wires.set(wire, context.interrupt(wire, 'edge'));
    for (const { enable, address, data, attributes } of Object.values(INTERRUPT_SOURCES))
      guard(parts, enable, address, data, attributes);
    registers.onWrite(IRQ_CTRL, () => registers.setValue(IRQ_CTRLACK, registers.value(IRQ_CTRL)));
    registers.onWrite(GERRORN, (write) => {
      for (const error of GLOBAL_ERROR_NAMES) {
        if (this.isActive(error) && write.before(GERRORN[error]) !== registers.get(GERRORN[error]))
          violate('register-sequence', '§6.3.20', `GERRORN.${error} is toggled although the error is not active`);
      }
      onAcknowledged();
    });
  }

  raise(source: InterruptSource): void {
    const { registers } = this.parts;
    const { enable, address, data, abort } = INTERRUPT_SOURCES[source];
    if (registers.isSet(enable)) this.signal(source, registers.get(address.ADDR), registers.get(data.DATA), abort);
  }

  /** Pulses a wire and, if there is an address, sends an MSI too. */
  signal(wire: Wire, address: number, data: number, abort: GlobalError): void {
    const { context, features, counts } = this.parts;
    if (features.msi && address !== 0) {
      counts.msis++;
      // The SMMU's own DeviceID is the first that no stream has.
      const deviceId = pow2(features.sidBits);
      if (!context.memory.message(address % pow2(features.oas), data, deviceId)) this.activate(abort);
    }
    counts.wiredInterrupts++;
    this.wires.get(wire)?.pulse();
  }

  isActive(error: GlobalError): boolean {
    return this.parts.registers.get(GERROR[error]) !== this.parts.registers.get(GERRORN[error]);
  }

  activate(error: GlobalError): void {
    if (this.isActive(error)) return;
    const { registers, counts } = this.parts;
    registers.set(GERROR[error], !registers.isSet(GERROR[error]));
    counts[error]++;
    if (error !== 'MSI_GERROR_ABT_ERR') this.raise('gerror');
  }
}
