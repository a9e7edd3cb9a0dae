/** What a remapping unit offers, what the driver makes of it, and its global commands. */
import * as z from 'zod';
import type { RegisterField } from '../../../../devices/core/register.js';
import { CAP, ECAP, GCMD, GSTS, VER, type EventRegisters } from '../../../../iommu/vtd/layouts/registers.js';
import { pollUntil, RegisterWindow } from '../../bus.js';
import { HostError } from '../../errno.js';
import { parseChoices } from '../choices.js';
import type { DriverContext } from '../driver.js';

/** Each feature is used where the unit has it, unless its default here says otherwise. */
const OPTIONS = z.strictObject({
  scalable: z.boolean().default(true),
  queuedInvalidation: z.boolean().default(true),
  ats: z.boolean().default(true),
  interruptRemapping: z.boolean().default(true),
  x2apic: z.boolean().default(true),
  postedInterrupts: z.boolean().default(false),
  ridPasid: z.int().min(0).max(8191).default(0),
});

const FIRMWARE = z.object({
  physicalBits: z.number().default(48),
  rmrrs: z.array(z.object({ base: z.number(), size: z.number(), devices: z.array(z.string()) })).default([]),
});

/** GSTS bits that stand for a state, which every write to GCMD must repeat. */
const PERSISTENT = GSTS.pack({ TES: true, QIES: true, IRES: true, CFIS: true });

export class Hardware {
  readonly registers: RegisterWindow;
  readonly cap: bigint;
  readonly ecap: bigint;
  /** What the driver uses. */
  readonly uses: z.output<typeof OPTIONS> & { readonly pri: boolean };
  readonly firmware: z.output<typeof FIRMWARE>;
  private readonly offered: ReadonlyMap<RegisterField, number>;

  constructor(readonly context: DriverContext) {
    const registers = (this.registers = new RegisterWindow(context.bus, context.base));
    this.cap = registers.read64(CAP);
    this.ecap = registers.read64(ECAP);
    this.offered = new Map([
      ...Object.values(CAP.fields).map((field) => [field, field.of(this.cap)] as const),
      ...Object.values(ECAP.fields).map((field) => [field, field.of(this.ecap)] as const),
    ]);
    this.firmware = FIRMWARE.parse(context.firmware.properties ?? {});

    const options = parseChoices(OPTIONS, context.options, 'the VT-d driver');
    const queuedInvalidation = options.queuedInvalidation && this.has(ECAP.QI);
    const scalable = options.scalable && queuedInvalidation && this.has(ECAP.SMTS);
    const ats = options.ats && queuedInvalidation && this.has(ECAP.DT);
    const interruptRemapping = options.interruptRemapping && queuedInvalidation && this.has(ECAP.IR);
    this.uses = {
      queuedInvalidation,
      scalable,
      ats,
      interruptRemapping,
      pri: scalable && ats && this.has(ECAP.PRS),
      x2apic: options.x2apic && this.has(ECAP.EIM),
      postedInterrupts: options.postedInterrupts && interruptRemapping && this.has(CAP.PI),
      ridPasid: this.has(ECAP.RPS) ? options.ridPasid : 0,
    };
    if (!queuedInvalidation && VER.MAX.of(registers.read(VER)) >= 6) {
      throw new HostError('ENODEV', `${context.id} can be invalidated only through its queue`);
    }
  }

  /** A field of CAP or ECAP. */
  get(field: RegisterField): number {
    return this.offered.get(field) ?? 0;
  }

  has(field: RegisterField): boolean {
    return this.get(field) !== 0;
  }

  /** Gives one command and waits for it. Its status bit has the same position. */
  command(name: 'TE' | 'SRTP' | 'QIE' | 'IRE' | 'SIRTP', on = true): void {
    const { registers } = this;
    const bit = GCMD.pack({ [name]: true });
    const state = registers.read(GSTS) & PERSISTENT;
    registers.write(GCMD, (on ? state | bit : state & ~bit) >>> 0);
    pollUntil(registers.bus, `GCMD.${name}`, () => ((registers.read(GSTS) & bit) !== 0) === on);
  }

  /** Unmasks one of the unit's interrupts, if the machine can take it. */
  onEvent({ control, data, address, upperAddress }: EventRegisters, handler: () => void): void {
    const message = this.context.interrupts.allocateMessage(handler);
    if (!message) return;
    this.registers.write(data, message.data);
    this.registers.write(address, message.address);
    this.registers.write(upperAddress, 0);
    this.registers.write(control, 0);
  }
}
