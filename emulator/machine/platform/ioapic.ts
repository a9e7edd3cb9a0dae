/**
 * An IOAPIC (Intel 82093AA, with the EOI register of version 0x20) for our INTx lines. The messages of QEMU's own
 * cannot pass through our remapping unit.
 */
import { PAGE_SIZE, pageOf } from '../../../devices/core/bits.js';
import type { Board } from '../../../devices/core/board.js';
import { DmaChannel } from '../../../devices/core/dma-channel.js';
import type { DmaRoute } from '../../../devices/core/dma.js';
import type { InterruptLine } from '../../../devices/core/interrupts.js';
import { address, bit, bits, bytesOf, layout } from '../../../devices/core/layout.js';
import type { MmioHandler } from '../../../devices/core/mmio.js';

/** Where the local APICs take messages. */
export const MSI_BASE = 0xfee00000;
export const OUR_IOAPIC = { id: 1, sourceId: 0xf0f8, size: PAGE_SIZE, firstGsi: 24 } as const;

const OFFSET = { select: 0x00, window: 0x10, eoi: 0x40 };
const INDEX = { id: 0, version: 1, firstEntry: 0x10 };
const VERSION = 0x20;
const PINS = 24;

/** `Upper` goes into the message as it is: a destination, or a remapping index and its format bit (VT-d §5.1.5.1). */
const ENTRY = layout({
  Vector: bits(7, 0),
  DeliveryMode: bits(10, 8),
  DestinationMode: address(11, 11, 2),
  Polarity: bit(13),
  RemoteIrr: bit(14),
  Level: bit(15),
  Mask: bit(16),
  Upper: address(63, 48, 4),
});

export class IoApic implements MmioHandler {
  private select = 0;
  private readonly entries = Array.from({ length: PINS }, () => ENTRY.encode({ Mask: true }));
  private readonly levels = new Array<boolean>(PINS).fill(false);
  private readonly channel: DmaChannel;

  constructor({ memory, pending, trace }: Board, base: number, route: DmaRoute) {
    this.channel = new DmaChannel({ id: 'ioapic', pending, trace }, route, () => undefined);
    this.channel.request.streamId = OUR_IOAPIC.sourceId;
    memory.mapMmio('ioapic', base, OUR_IOAPIC.size, this);
  }

  setLine({ number, level }: InterruptLine): void {
    const pin = number - OUR_IOAPIC.firstGsi;
    if (pin < 0 || pin >= PINS) return;
    this.levels[pin] = level;
    this.deliver(pin);
  }

  read(offset: number): number {
    const { select } = this;
    if (offset !== OFFSET.window) return offset === OFFSET.select ? select : 0;
    if (select === INDEX.id) return OUR_IOAPIC.id << 24;
    if (select === INDEX.version) return ((PINS - 1) << 16) | VERSION;
    return this.entries[(select - INDEX.firstEntry) >> 1]?.[select & 1] ?? 0;
  }

  write(offset: number, _size: number, value: number): void {
    if (offset === OFFSET.select) this.select = value & 0xff;
    else if (offset === OFFSET.window) this.writeEntry((this.select - INDEX.firstEntry) >> 1, value);
    else if (offset === OFFSET.eoi) {
      this.entries.forEach((entry, pin) => {
        if (ENTRY.Vector.get(entry) !== (value & 0xff)) return;
        ENTRY.RemoteIrr.set(entry, 0);
        this.deliver(pin);
      });
    }
  }

  private writeEntry(pin: number, value: number): void {
    if (pin < 0 || pin >= PINS) return;
    const entry = this.entries[pin];
    const inService = ENTRY.RemoteIrr.isSet(entry);
    entry[this.select & 1] = value;
    ENTRY.RemoteIrr.set(entry, inService && ENTRY.Level.isSet(entry));
    if (ENTRY.Level.isSet(entry)) this.deliver(pin);
  }

  /** A CPU's EOI broadcast cannot reach us, so every message is an edge. Linux then writes the EOI register. */
  private deliver(pin: number): void {
    const entry = this.entries[pin];
    if (!this.levels[pin] || ENTRY.Mask.isSet(entry) || ENTRY.RemoteIrr.isSet(entry)) return;
    ENTRY.RemoteIrr.set(entry, ENTRY.Level.isSet(entry));
    const data = Uint32Array.of(ENTRY.Vector.get(entry) | (ENTRY.DeliveryMode.get(entry) << 8));
    const offset = ENTRY.Upper.get(entry) + ENTRY.DestinationMode.get(entry);
    this.channel.write(pageOf(MSI_BASE), offset, bytesOf(data));
  }
}
