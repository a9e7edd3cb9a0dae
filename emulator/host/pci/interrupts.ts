/** INTx, MSI and MSI-X of one function. */
import { high32, low32 } from '../../../devices/core/bits.js';
import { HEADER, MSI, MSIX, MSIX_ENTRY } from '../../../devices/pci/registers/index.js';
import type { MsiMessage } from '../drivers/driver.js';
import type { InterruptKind } from '../endpoints/endpoint.js';
import type { InterruptController } from '../interrupts.js';
import type { ConfigBlock } from './config.js';
import type { PciFunction } from './function.js';

const INTX_LINES = 4;

export interface InterruptSource {
  setMasked(vector: number, masked: boolean): void;
  /** Programs the function anew, after a reset or a change of domain. */
  refresh(): void;
  free(): void;
}

/** One vector, with what the function must send for it at present. */
export interface RoutedMessage {
  compose(): MsiMessage;
  free(): void;
}

/** Multiple-message MSI is not used: a function with more than one vector has MSI-X. */
export function countInterrupts({ header, capabilities: { msi, msix } }: PciFunction, kind: InterruptKind): number {
  if (kind === 'wired') return Math.min(header.read(HEADER.InterruptPin), 1);
  if (kind === 'msi') return msi ? 1 : 0;
  return msix ? msix.get(MSIX.Control, 'TableSize') + 1 : 0;
}

/** The line is shared, so the function's own status says whether it is the source. */
export function enableIntx(found: PciFunction, controller: InterruptController, handler: () => void): InterruptSource {
  const { header } = found;
  const slotOf = ({ requesterId, bus }: PciFunction): number =>
    bus.bridge?.facesDownstream ? 0 : (requesterId >> 3) & 31;
  const pin = [found, ...found.upstream].reduce(
    (sum, each) => sum + slotOf(each),
    header.read(HEADER.InterruptPin) - 1,
  );
  let isMasked = false;
  const line = controller.onLine(controller.linesOf('pci')[pin % INTX_LINES], () => {
    if (!isMasked && header.get(HEADER.Status, 'InterruptStatus')) handler();
  });
  const refresh = (): void => {
    header.update(HEADER.Command, { InterruptDisable: isMasked });
    line.setMasked(isMasked);
  };
  refresh();
  return {
    refresh,
    setMasked(_, masked) {
      isMasked = masked;
      refresh();
    },
    free() {
      header.update(HEADER.Command, { InterruptDisable: true });
      line.free();
    },
  };
}

/** Few functions can mask an MSI, so it is held back here. */
export function enableMsi(
  msi: ConfigBlock,
  route: (handler: () => void) => RoutedMessage,
  defer: (job: () => void) => void,
  handler: () => void,
): InterruptSource {
  let [isMasked, pending] = [false, false];
  const deliver = (): void => {
    if (isMasked || !pending) return;
    pending = false;
    handler();
  };
  const message = route(() => {
    pending = true;
    deliver();
  });
  return {
    refresh() {
      const { address, data } = message.compose();
      msi.write(MSI.Address, low32(address));
      msi.write(MSI.UpperAddress, high32(address));
      msi.write(MSI.Data, data);
      msi.update(MSI.Control, { Enable: true });
    },
    setMasked(_, masked) {
      isMasked = masked;
      defer(deliver);
    },
    free() {
      pending = false;
      msi.update(MSI.Control, { Enable: false });
      message.free();
    },
  };
}

export function enableMsix(
  { header, bars }: PciFunction,
  msix: ConfigBlock,
  messages: readonly RoutedMessage[],
): InterruptSource {
  const { bus } = header;
  const table = (bars[msix.get(MSIX.Table, 'Bir')]?.base ?? 0) + msix.get(MSIX.Table, 'Offset');
  const masks = messages.map(() => false);
  const writeEntries = (vectors: Iterable<number>, withMessage: boolean): void => {
    const command = header.read(HEADER.Command);
    header.update(HEADER.Command, { MemorySpace: true });
    for (const vector of vectors) {
      const { address, data } = withMessage ? messages[vector].compose() : { address: 0, data: 0 };
      const entry = MSIX_ENTRY.encode({
        Address: low32(address),
        UpperAddress: high32(address),
        Data: data,
        Masked: masks[vector],
      });
      for (let word = withMessage ? 0 : entry.length - 1; word < entry.length; word++) {
        bus.write(table + vector * MSIX_ENTRY.bytes + 4 * word, 4, entry[word]);
      }
    }
    header.write(HEADER.Command, command);
  };
  return {
    refresh() {
      msix.update(MSIX.Control, { Enable: true, FunctionMask: true });
      writeEntries(messages.keys(), true);
      msix.update(MSIX.Control, { FunctionMask: false });
    },
    setMasked(vector, masked) {
      masks[vector] = masked;
      writeEntries([vector], false);
    },
    free() {
      writeEntries(masks.fill(true).keys(), false);
      msix.update(MSIX.Control, { Enable: false });
      for (const message of messages) message.free();
    },
  };
}
