/** What a vfio-user server needs from the device that it serves, and what it offers in return. */

export interface RegionDescription {
  /** 0 for an absent region. */
  readonly size: number;
}

export interface IrqDescription {
  readonly count: number;
  /** A level-triggered interrupt masks itself when it fires, until the client unmasks it. */
  readonly level?: boolean;
}

/** A range of the client's memory. It is page-aligned, lies below 2^53 and overlaps no other. */
export interface DmaMapping {
  readonly address: number;
  readonly size: number;
  readonly readable: boolean;
  readonly writable: boolean;
  /** Present if the client sent a descriptor, and of no use after `unmap`. Else see `ClientPort`. */
  readonly shared?: SharedMemory;
}

export interface SharedMemory {
  /** Copies between the mapping at `offset` and `data` at `start`. False if the client's file has shrunk. */
  copy(write: boolean, offset: number, data: Uint8Array, start: number, length: number): boolean;
}

/** Called once, and never before the call that started the transfer has returned. */
export type DmaCallback = (succeeded: boolean) => void;

/** The connected client, as the device sees it. No call blocks. A transfer fails if its memory is unmapped meanwhile. */
export interface ClientPort {
  /** Fills `data` through DMA_READ messages. */
  dmaRead(address: number, data: Uint8Array, done: DmaCallback): void;
  /** Sends DMA_WRITE messages. `data` must stay unchanged until `done`; without `done` they ask for no reply. */
  dmaWrite(address: number, data: Uint8Array, done?: DmaCallback): void;
  mappingAt(address: number): DmaMapping | undefined;
  /** Signals the eventfd that the client gave for an interrupt, if any. */
  interrupt(index: number, vector: number): void;
}

export interface InterruptBackend {
  /** The client gave eventfds for these vectors, or took them back. */
  enable(index: number, start: number, count: number, bound: boolean): void;
  disable(index: number): void;
  setMasked(index: number, vector: number, masked: boolean): void;
}

/**
 * A device behind a socket. The server checks every index and range before it calls. A method refuses by throwing:
 * an error's `code`, such as 'EINVAL', is the errno that the client gets.
 */
export interface DeviceBackend {
  readonly bus: 'pci' | 'platform';
  /** By index. A PCI function has nine: six BARs, the ROM, configuration space and VGA. */
  readonly regions: readonly RegionDescription[];
  /** By index. A PCI function has five: INTx, MSI, MSI-X, error and request. */
  readonly irqs: readonly IrqDescription[];
  /** Without it, the client's eventfds are just kept for `ClientPort.interrupt`. */
  readonly interrupts?: InterruptBackend;

  /** A client has negotiated the version. */
  connect(client: ClientPort): void;
  /** The client is gone. `unmapAll` has been called. */
  disconnect(): void;
  /** Fills all of `data`, which is zeroed, and like that of `write` valid only during the call. */
  read(region: number, offset: number, data: Buffer): void;
  write(region: number, offset: number, data: Buffer): void;
  /** A device that keeps no record of the client's memory leaves these three out. */
  map?(mapping: DmaMapping): void;
  /** Gets the same object as `map` did. */
  unmap?(mapping: DmaMapping): void;
  unmapAll?(): void;
  reset(): void;
}
