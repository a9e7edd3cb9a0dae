/** Native hot-plug (PCIe §6.7): the driver of one slot. */
import { EXPRESS } from '../../../devices/pci/registers/index.js';
import { pollUntil } from '../bus.js';
import type { ConfigBlock } from './config.js';
import type { PciDevice } from './device.js';

const { SlotControl, SlotStatus, SlotCapabilities, LinkStatus } = EXPRESS;
const { on, off } = SlotControl.PowerIndicator.values;
const CARD_CHANGED = SlotStatus.pack({ PresenceChanged: 1, LinkChanged: 1 });
const EVENTS = CARD_CHANGED | SlotStatus.pack({ AttentionButtonPressed: 1, PowerFault: 1 });

export interface SlotContents {
  readonly occupied: boolean;
  add(): void;
  remove(): void;
}

export class Slot {
  constructor(
    private readonly port: PciDevice,
    private readonly express: ConfigBlock,
    private readonly contents: SlotContents,
  ) {}

  start(): void {
    const { port, express } = this;
    express.write(SlotStatus, EVENTS);
    // A port may share its group with a user, whose blocking domain would swallow an MSI.
    port.requestInterrupts({ kind: port.interruptCount('wired') > 0 ? 'wired' : undefined }, () => this.handleEvents());
    this.command({
      AttentionButtonEnable: 1,
      PresenceChangedEnable: 1,
      LinkChangedEnable: 1,
      HotPlugInterruptEnable: 1,
    });
  }

  /** The button acts at once: there is nobody to press it again within five seconds. */
  private handleEvents(): void {
    const status = this.express.read(SlotStatus);
    if (status === 0xffff || !(status & EVENTS)) return;
    this.express.write(SlotStatus, status & EVENTS);
    const wasOccupied = this.contents.occupied;
    if (wasOccupied) {
      this.contents.remove();
      this.setPower(false);
    }
    const isWanted = !wasOccupied || !SlotStatus.AttentionButtonPressed.of(status);
    if (!isWanted || !this.express.get(SlotStatus, 'Present')) return;
    this.setPower(true);
    pollUntil(this.express.bus, `the link of ${this.port.id}`, () => this.express.get(LinkStatus, 'LinkActive') === 1);
    this.express.write(SlotStatus, CARD_CHANGED);
    this.contents.add();
  }

  private setPower(powered: boolean): void {
    this.command({ PowerOff: Number(!powered), PowerIndicator: powered ? on : off });
    this.express.write(SlotStatus, CARD_CHANGED);
  }

  private command(values: Partial<Record<keyof typeof SlotControl.fields, number>>): void {
    const { express } = this;
    express.update(SlotControl, values);
    if (express.get(SlotCapabilities, 'NoCommandCompleted')) return;
    pollUntil(express.bus, `the slot of ${this.port.id}`, () => express.get(SlotStatus, 'CommandCompleted') === 1);
    express.write(SlotStatus, SlotStatus.pack({ CommandCompleted: 1 }));
  }
}
