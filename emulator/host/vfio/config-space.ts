/** Configuration space as its assigned owner sees it. What would move the function, or reach past it, is virtual. */
import { allOnes, high32, low32 } from '../../../devices/core/bits.js';
import { forEachAccess } from '../../../devices/core/mmio.js';
import type { AnyRegister, RegisterField } from '../../../devices/core/register.js';
import {
  AER,
  BAR,
  BARS,
  CONFIG_SIZE,
  EXPRESS,
  EXTENDED_CONFIG_SIZE,
  EXTENDED_HEADER,
  HEADER,
  MSI,
  MSIX,
  PM,
  SRIOV,
  TYPE0,
} from '../../../devices/pci/registers/index.js';
import type { ConfigBlock } from '../pci/config.js';
import type { PciFunction } from '../pci/function.js';

/**
 * `direct`: the owner's writes reach the function. `virtual`: they stay in a copy. `fixed`: it reads from that copy,
 * and cannot be written. Every other bit is read from the function and ignores writes.
 */
type Rule = 'direct' | 'virtual' | 'fixed';

const { Command } = HEADER;

export function configSizeOf({ capabilities }: PciFunction): number {
  return capabilities.express ? EXTENDED_CONFIG_SIZE : CONFIG_SIZE;
}

/** The function's own bytes, with no rules. */
export function readConfig({ header }: PciFunction, offset: number, data: Buffer): void {
  forEachAccess(offset, data.length, 4, (at, size) => {
    data.writeUIntLE((header.bus.read(header.base + offset + at, size) & allOnes(size)) >>> 0, at, size);
  });
}

export function writeConfig({ header }: PciFunction, offset: number, data: Buffer): void {
  forEachAccess(offset, data.length, 4, (at, size) =>
    header.bus.write(header.base + offset + at, size, data.readUIntLE(at, size)),
  );
}

export class VirtualConfig {
  private readonly copy: Buffer;
  /** Bit masks over the whole space. */
  private readonly fromCopy: Buffer;
  private readonly writable: Buffer;

  constructor(private readonly pci: PciFunction) {
    const size = configSizeOf(pci);
    [this.copy, this.fromCopy, this.writable] = [Buffer.alloc(size), Buffer.alloc(size), Buffer.alloc(size)];
    readConfig(pci, 0, this.copy);
    this.declareHeader();
    this.declareCapabilities();
    this.hide(pci.capabilities.pasid);
  }

  read(offset: number, data: Buffer): void {
    const { copy, fromCopy } = this;
    readConfig(this.pci, offset, data);
    data.forEach((byte, i) => (data[i] = (byte & ~fromCopy[offset + i]) | (copy[offset + i] & fromCopy[offset + i])));
  }

  write(offset: number, data: Buffer): void {
    forEachAccess(offset, data.length, 4, (at, size) => this.writeOne(offset + at, data.subarray(at, at + size)));
  }

  /** A field as the owner would read it. */
  get(block: ConfigBlock, register: AnyRegister, field: RegisterField): number {
    const data = Buffer.alloc(register.bytes);
    this.read(block.offset + register.offset, data);
    return field.of(data.readUIntLE(0, data.length));
  }

  /** Changes the copy of a virtual field. */
  set(block: ConfigBlock, register: AnyRegister, field: RegisterField, value: number | boolean): void {
    const offset = block.offset + register.offset;
    const words = [this.copy.readUIntLE(offset, register.bytes)];
    field.set(words, value);
    this.copy.writeUIntLE(words[0], offset, register.bytes);
  }

  private writeOne(offset: number, bytes: Buffer): void {
    const direct = bytes.map((_, i) => this.writable[offset + i] & ~this.fromCopy[offset + i]);
    bytes.forEach((byte, i) => {
      const mask = this.writable[offset + i] & this.fromCopy[offset + i];
      this.copy[offset + i] = (this.copy[offset + i] & ~mask) | (byte & mask);
    });
    // Only the bytes with direct bits go out, so that a status register beside them does not get its bits written back.
    const first = direct.findIndex(Boolean);
    if (first < 0) return;
    const merged = Buffer.alloc(direct.findLastIndex(Boolean) + 1 - first);
    readConfig(this.pci, offset + first, merged);
    merged.forEach((byte, i) => (merged[i] = (byte & ~direct[first + i]) | (bytes[first + i] & direct[first + i])));
    writeConfig(this.pci, offset + first, merged);
  }

  private declareHeader(): void {
    const { header, bars, physical } = this.pci;
    this.declare(header, Command, 'direct');
    this.declare(header, Command, 'virtual', Command.InterruptDisable);
    this.set(header, Command, Command.InterruptDisable, false);
    this.declare(header, HEADER.CacheLineSize, 'direct');
    this.declare(header, HEADER.InterruptLine, 'virtual');

    BARS.forEach((register, index) => {
      const [bar, below] = [bars.at(index), bars[index - 1]];
      if (bar) {
        const value = BAR.encode({
          Type: bar.is64 ? 'bits64' : 'bits32',
          Prefetchable: bar.prefetchable,
          Address: low32(bar.base),
        });
        this.declareBar(register, value[0], low32(-bar.size));
      } else {
        this.declareBar(register, below?.is64 ? high32(below.base) : 0, below?.is64 ? low32(high32(-below.size)) : 0);
      }
    });
    this.declareBar(TYPE0.ExpansionRom, 0, 0);

    const sriov = physical?.capabilities.sriov;
    if (!physical || !sriov) return;
    // A VF leaves these to its PF, which its owner cannot ask (PCIe §9.3.4.1).
    this.declare(header, HEADER.Id, 'fixed');
    this.set(header, HEADER.Id, HEADER.Id.Vendor, physical.header.get(HEADER.Id, 'Vendor'));
    this.set(header, HEADER.Id, HEADER.Id.Device, sriov.read(SRIOV.VfDeviceId));
    this.declare(header, Command, 'virtual', Command.MemorySpace);
    this.set(header, Command, Command.MemorySpace, true);
  }

  private declareCapabilities(): void {
    const { pm, msi, msix, express, aer } = this.pci.capabilities;
    // Waking a function may reset it, and only the host can put its BARs back.
    this.declare(pm, PM.Control, 'virtual', PM.Control.PowerState);

    this.declare(msi, MSI.Control, 'virtual', MSI.Control.Enable, MSI.Control.MultipleMessageEnable);
    for (const register of [MSI.Address, MSI.UpperAddress, MSI.Data]) this.declare(msi, register, 'virtual');
    if (msi) this.copy.fill(0, msi.offset + MSI.Address.offset, msi.offset + MSI.Data.offset + MSI.Data.bytes);
    if (msi?.get(MSI.Control, 'PerVectorMasking')) this.declare(msi, MSI.Mask, 'direct');
    this.declare(msix, MSIX.Control, 'virtual', MSIX.Control.Enable);
    this.declare(msix, MSIX.Control, 'direct', MSIX.Control.FunctionMask);

    const { DeviceControl } = EXPRESS;
    this.declare(express, DeviceControl, 'direct');
    this.declare(express, DeviceControl, 'virtual', DeviceControl.InitiateFlr, DeviceControl.MaxPayload);
    for (const name of ['Status', 'Mask', 'Severity'] as const)
      this.declare(aer, AER[`Uncorrectable${name}`], 'direct');
    for (const name of ['Status', 'Mask'] as const) this.declare(aer, AER[`Correctable${name}`], 'direct');
  }

  /** Takes an extended capability out of the list. As in Linux 6.12, that is PASID: its owner cannot attach one. */
  private hide(block: ConfigBlock | undefined): void {
    if (!block) return;
    const next = block.get(EXTENDED_HEADER, 'Next');
    const before = Object.values(this.pci.capabilities).find(
      (other) => other.offset >= CONFIG_SIZE && other.get(EXTENDED_HEADER, 'Next') === block.offset,
    );
    this.declare(block, EXTENDED_HEADER, 'fixed');
    this.copy.writeUInt32LE(EXTENDED_HEADER.pack({ Next: next }), block.offset);
    this.declare(before, EXTENDED_HEADER, 'fixed');
    if (before) this.set(before, EXTENDED_HEADER, EXTENDED_HEADER.Next, next);
  }

  private declareBar({ offset }: AnyRegister, value: number, addressMask: number): void {
    this.copy.writeUInt32LE(value, offset);
    this.fromCopy.writeUInt32LE(allOnes(4), offset);
    this.writable.writeUInt32LE(addressMask, offset);
  }

  /** For some fields, or for all that the register has. A later rule replaces an earlier one. */
  private declare(block: ConfigBlock | undefined, register: AnyRegister, rule: Rule, ...fields: RegisterField[]): void {
    if (!block) return;
    const offset = block.offset + register.offset;
    const mark = (mask: Buffer, on: boolean): void => {
      const words = [mask.readUIntLE(offset, register.bytes)];
      for (const field of fields.length > 0 ? fields : Object.values(register.fields)) field.set(words, on ? -1n : 0);
      mask.writeUIntLE(words[0], offset, register.bytes);
    };
    mark(this.fromCopy, rule !== 'direct');
    mark(this.writable, rule !== 'fixed');
  }
}
