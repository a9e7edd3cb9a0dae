/** Shipped devices that put another function's number in their requests. Linux knows them by these IDs. */

export interface DmaAliasQuirk {
  readonly vendorId: number;
  readonly deviceId: number;
  /** The function of the same device whose requester ID all DMA carries. */
  readonly function: number;
}

export const DMA_ALIAS_QUIRKS = {
  /** A Ricoh card reader and FireWire controller. */
  'dma-function-0': { vendorId: 0x1180, deviceId: 0xe832, function: 0 },
  /** A Marvell SATA controller. Function 1 need not exist. */
  'dma-function-1': { vendorId: 0x1b4b, deviceId: 0x9120, function: 1 },
} as const satisfies Record<string, DmaAliasQuirk>;
