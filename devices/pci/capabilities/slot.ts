/** The slot of a root port or downstream port, with native hot-plug (§6.7). */
import type { RegisterFile } from '../../core/register-file.js';
import { EXPRESS } from '../registers/index.js';
import { freeze } from './express.js';

const { SlotCapabilities, SlotControl, SlotStatus, LinkStatus } = EXPRESS;
const INDICATOR = SlotControl.PowerIndicator.values;

const EVENTS = [
  [SlotStatus.AttentionButtonPressed, SlotControl.AttentionButtonEnable],
  [SlotStatus.PresenceChanged, SlotControl.PresenceChangedEnable],
  [SlotStatus.CommandCompleted, SlotControl.CommandCompletedEnable],
  [SlotStatus.LinkChanged, SlotControl.LinkChangedEnable],
] as const;

/** A slot has power after a reset, so a machine works with no hot-plug driver. */
export class Slot {
  constructor(
    private readonly file: RegisterFile,
    readonly number: number,
    readonly hotplug: boolean,
  ) {
    file.preset(EXPRESS.Capabilities.SlotImplemented, true);
    file.preset(SlotCapabilities.PhysicalSlot, number);
    file.preset(SlotControl.AttentionIndicator, INDICATOR.off);
    if (!hotplug) {
      freeze(file, SlotControl);
      return;
    }
    const { AttentionButton, PowerController, AttentionIndicator, PowerIndicator } = SlotCapabilities;
    for (const field of [AttentionButton, PowerController, AttentionIndicator, PowerIndicator])
      file.preset(field, true);
    file.preset(SlotCapabilities.HotPlugSurprise, true);
    file.preset(SlotCapabilities.HotPlugCapable, true);
    file.onWrite(SlotControl, () => file.set(SlotStatus.CommandCompleted, true));
  }

  get powered(): boolean {
    return !this.file.isSet(SlotControl.PowerOff);
  }

  /** Software has finished with the slot, and shows it. */
  get idle(): boolean {
    return !this.powered && this.file.get(SlotControl.PowerIndicator) === INDICATOR.off;
  }

  get wantsInterrupt(): boolean {
    const { file } = this;
    if (!file.isSet(SlotControl.HotPlugInterruptEnable)) return false;
    return EVENTS.some(([event, enable]) => file.isSet(event) && file.isSet(enable));
  }

  /** §6.7.3.4: every enabled event but a completed command wakes a port, whether or not it may interrupt. */
  get wantsWake(): boolean {
    const { file } = this;
    return EVENTS.some(
      ([event, enable]) => event !== SlotStatus.CommandCompleted && file.isSet(event) && file.isSet(enable),
    );
  }

  pressButton(): void {
    this.file.set(SlotStatus.AttentionButtonPressed, true);
  }

  /** What is in the slot at a reset is no news to software. */
  start(): void {
    const { file } = this;
    for (const [event] of EVENTS) file.set(event, false);
    file.set(SlotControl.PowerIndicator, file.isSet(SlotStatus.Present) ? INDICATOR.on : INDICATOR.off);
  }

  show(present: boolean, linkActive: boolean): void {
    const { file } = this;
    if (present !== file.isSet(SlotStatus.Present)) file.set(SlotStatus.PresenceChanged, true);
    if (linkActive !== file.isSet(LinkStatus.LinkActive)) file.set(SlotStatus.LinkChanged, true);
    file.set(SlotStatus.Present, present);
    file.set(LinkStatus.LinkActive, linkActive);
  }
}
