/** What the engine needs from the bus that it sits on: a part of what a PCI function offers. */
import type { DmaChannel } from '../../core/dma-channel.js';
import { NO_PASID } from '../../core/dma.js';
import type { PciFunctionHandle } from '../../pci/endpoint.js';

export type EnginePort = Pick<
  PciFunctionHandle,
  'id' | 'trace' | 'vfIndex' | 'dmaChannel' | 'timer' | 'allowsPrefix' | 'setIntx' | 'sendMessage'
>;

export interface Features {
  readonly pasidBits: number;
  /** The rest is for the PCI form. */
  readonly pci?: PciFunctionHandle;
  readonly ats?: boolean;
  readonly atcEntries?: number;
  readonly pri?: boolean;
}

export interface Attributes {
  readonly pasid: number;
  readonly privileged: boolean;
  /** Applies to reads alone. */
  readonly execute: boolean;
}

export const PLAIN: Attributes = { pasid: NO_PASID, privileged: false, execute: false };

export function setAttributes(dma: DmaChannel, { pasid, privileged, execute }: Attributes): void {
  dma.pasid = pasid;
  dma.privileged = privileged;
  dma.execute = execute;
}
