/** How an IOMMU's Linux driver shows in the kernel's log, so that a run can be judged without knowing the IOMMU. */

export interface DriverLog {
  /** Matches, in any case, every line of the driver and of its companions. A warning among them fails a test. */
  readonly name: RegExp;
  /** Each line, at any level, that belongs to a report of a DMA that the IOMMU refused. */
  readonly faultReports: readonly RegExp[];
  /** What a report holds for a fault at this address, where that is not the address itself in hexadecimal. */
  addressSpellings?(iova: bigint): string[];
}
