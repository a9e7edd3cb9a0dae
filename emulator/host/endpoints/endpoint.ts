/** What an endpoint driver is given, and what it offers. */
import type { JsonObject } from '../../../devices/core/component.js';
import type { HostBus, RegisterWindow } from '../bus.js';

export type InterruptKind = 'wired' | 'msi' | 'msix';

/** A device's interrupts while they are requested. `wired` is INTx, or a platform device's lines. */
export interface DeviceInterrupts {
  readonly kind: InterruptKind;
  readonly count: number;
  /** What comes while a vector is masked is delivered when it is unmasked; a level, if it is still raised. */
  setMasked(vector: number, masked: boolean): void;
  free(): void;
}

/** Memory that both a driver and its device reach. */
export interface DmaBuffer {
  readonly iova: bigint;
  /** The memory itself, not a copy. */
  readonly bytes: Uint8Array;
  free(): void;
}

/** A PCI function or a platform device, as its driver sees it. */
export interface EndpointDevice {
  /** As in the machine file; `pf.vf0` for a virtual function. */
  readonly id: string;
  /** `edu`, `nvme`, ...; a virtual function has that of its physical function. */
  readonly type: string;
  /** Its entry in `describe`. */
  readonly firmware: JsonObject;
  readonly bus: HostBus;
  readonly isPci: boolean;
  /** Its IOMMU refuses all its DMA that has no PASID. */
  readonly isBlocked: boolean;
  readonly physicalFunction: EndpointDevice | undefined;
  /** A memory BAR, or a platform device's registers at index 0. */
  registers(index?: number): RegisterWindow;
  /** Turns on memory decoding and bus mastering. */
  enable(): void;
  /**
   * The best kind that the device has, unless one is named. The handler runs outside all device and driver code: in
   * `wait` and `until`, or else from a microtask.
   */
  requestInterrupts(
    request: { readonly count?: number; readonly kind?: InterruptKind },
    handler: (vector: number) => void,
  ): DeviceInterrupts;
  /** Maps new memory, `below` 4 GiB unless given, in the domain that the device is attached to now, for this PASID if given. */
  allocateDma(size: number, pasid?: number, below?: number): DmaBuffer;
  /** Lets virtual time pass and handles interrupts until `done` holds. It throws HardwareTimeout. */
  wait(what: string, done: () => boolean, timeout?: number): void;
  /** The same, while the caller's other code goes on: it may have a page request to answer. */
  until(what: string, done: () => boolean, timeout?: number): Promise<void>;
}

export interface DmaOptions {
  readonly pasid?: number;
  readonly privileged?: boolean;
  readonly execute?: boolean;
}

/**
 * A test device's own part. Each call resolves when the device is done, to false if the device saw the transfer fail.
 * TestDevice adds the IOMMU's fault report, and runs one call at a time.
 */
export interface DmaTester {
  fill?(iova: bigint, byte: number, length: number, options: DmaOptions): Promise<boolean>;
  copy?(source: bigint, destination: bigint, length: number, options: DmaOptions): Promise<boolean>;
  checksum?(iova: bigint, length: number, options: DmaOptions): Promise<number | false>;
  writePattern?(iova: bigint, length: number, physical: bigint): Promise<boolean>;
  /** Makes the device raise vector 0 of whatever interrupts are requested; `acknowledge` lowers it again. */
  raiseInterrupt?(): void;
  acknowledge?(): void;
}

export interface EndpointDriver {
  /** For `host.testDevice()`. It is called once for a device, after `enable`. `hasFaulted` asks the IOMMU. */
  tester?(device: EndpointDevice, hasFaulted: () => boolean): DmaTester;
  /** Called on a physical function once the `numvfs` virtual functions of its entry are enabled and attached. */
  bringOnline?(device: EndpointDevice, virtualFunctions: readonly EndpointDevice[]): void;
}
