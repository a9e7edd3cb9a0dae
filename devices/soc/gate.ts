/** One switch of a chip's clock, power or reset controller. It is our own design: one register with one bit. */
import * as z from 'zod';
import type { BlockType, PlatformComponent, PlatformContext } from '../core/component.js';
import { reference, type DeviceTreeNode, type Reference } from '../core/device-tree.js';
import { bit } from '../core/layout.js';
import { flag, identifier } from '../core/properties.js';
import { RegisterFile } from '../core/register-file.js';
import { register } from '../core/register.js';
import type { State } from '../core/state.js';

/** Open means that the clock runs, that the power is on, or that the reset is released. */
export const GATE = register(0, { open: bit(0) });

const REGISTERS = { GATE };
const GPIO_ACTIVE_HIGH = 0;

/** The id of a gate, or `none`, so that `--set` can take one away. */
export function gateName(description: string): z.ZodType<string> {
  return identifier().default('none').describe(description);
}

export function findGate(context: PlatformContext, id: string): Gate | undefined {
  return id === 'none' ? undefined : context.component(id, Gate);
}

const properties = z.strictObject({
  open: flag().default(true).describe('how it starts'),
  parent: gateName('a gate that Linux is to open before this one, and to close after it'),
});

export class Gate implements PlatformComponent {
  readonly size = GATE.bytes;
  readonly registers: RegisterFile;
  readonly id: string;
  isOpen: boolean;
  private readonly parent: Gate | undefined;
  private readonly listeners: (() => void)[] = [];
  private readonly tallies: { gates: number }[] = [];
  private readonly counts = { opened: 0, closed: 0 };
  private isClock = false;

  constructor(context: PlatformContext, { open, parent }: z.output<typeof properties>) {
    this.id = context.id;
    this.parent = findGate(context, parent);
    this.isOpen = open;
    this.registers = new RegisterFile(REGISTERS, context);
    this.registers.preset(GATE.open, open);
    this.registers.onWrite(GATE, () => this.follow());
  }

  /** Does what a write to its register does. */
  set(open: boolean): void {
    this.registers.set(GATE.open, open);
    this.follow();
  }

  /** Keeps a count of closed gates up to date, when a snapshot is restored too. */
  countIn(closed: { gates: number }): void {
    this.tallies.push(closed);
    if (!this.isOpen) closed.gates++;
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  /** Offers this gate and its parents to Linux as clocks. Linux closes such a gate whenever no driver needs it. */
  asClock(): Reference {
    this.isClock = true;
    this.parent?.asClock();
    return reference(this.clockLabel);
  }

  counters(): Record<string, number> {
    return { ...this.counts, isOpen: Number(this.isOpen) };
  }

  persist(state: State): void {
    if (state.boolean('open', this.isOpen) !== this.isOpen) this.toggle();
    this.registers.set(GATE.open, this.isOpen);
    state.counts('counts', this.counts);
  }

  /** `wd,mbl-gpio` is the binding of Linux's generic driver for a GPIO port that is one data register. */
  deviceTree(): DeviceTreeNode {
    const clock = {
      name: `clock-${this.id}`,
      label: this.clockLabel,
      properties: {
        compatible: 'gpio-gate-clock',
        '#clock-cells': 0,
        clocks: this.parent && reference(this.parent.clockLabel),
        'enable-gpios': [reference(this.id), 0, GPIO_ACTIVE_HIGH],
      },
    };
    return {
      name: 'gpio',
      properties: { compatible: 'wd,mbl-gpio', 'reg-names': 'dat', 'gpio-controller': true, '#gpio-cells': 2 },
      siblings: this.isClock ? [clock] : [],
    };
  }

  private get clockLabel(): string {
    return `${this.id}:clock`;
  }

  private toggle(): void {
    this.isOpen = !this.isOpen;
    for (const closed of this.tallies) closed.gates += this.isOpen ? -1 : 1;
  }

  private follow(): void {
    if (this.registers.isSet(GATE.open) === this.isOpen) return;
    this.toggle();
    this.counts[this.isOpen ? 'opened' : 'closed']++;
    for (const listener of this.listeners) listener();
  }
}

export const gate: BlockType<z.output<typeof properties>> = {
  name: 'gate',
  summary: 'A clock gate, power switch or reset line, which Linux sees as a gpio-gate-clock',
  properties,
  create: (context, settings) => new Gate(context, settings),
};
