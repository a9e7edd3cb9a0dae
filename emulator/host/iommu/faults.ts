/** Faults and page requests, as the users of the core see them. */
import type { FaultReport, PageRequestReport, ResponseCode } from '../drivers/driver.js';

export interface Fault extends FaultReport {
  readonly iommu: string;
  /** Undefined if no known device has the stream ID. Of several that share it, the one whose own it is. */
  readonly device: string | undefined;
}

export type RequestedPage = Pick<PageRequestReport, 'iova' | 'read' | 'write' | 'execute' | 'privileged'>;

/** A group of page requests, or one stalled access. The fields of its last page are repeated at the top. */
export interface PageFault extends RequestedPage {
  readonly device: string;
  readonly pasid: number | undefined;
  readonly group: number;
  readonly pages: readonly RequestedPage[];
  /** True also once the core has refused it, because the device was detached. */
  readonly answered: boolean;
  /** Only the first answer counts. */
  respond(code: ResponseCode): void;
}

/** It returns the answer, or nothing, to call `respond` later. `success` has the device try again. */
export type PageFaultHandler = (fault: PageFault) => ResponseCode | undefined | Promise<ResponseCode>;
