/** Runs an IOMMU driver with no Host around it: against QEMU over qtest, or beside a model in a unit test. */
import type { JsonObject } from '../../../../devices/core/component.js';
import type { HostBus } from '../../bus.js';
import { PageAllocator } from '../../page-allocator.js';
import type { DriverContext, FaultReport, PageRequestReport, ResponseCode } from '../driver.js';

export interface StandaloneContext extends DriverContext {
  readonly pages: PageAllocator;
  /** What the driver's `pollFaults` has reported: there are no interrupts. */
  readonly faults: FaultReport[];
  readonly pageRequests: { request: PageRequestReport; respond: (code: ResponseCode) => void }[];
}

export function standaloneContext(
  bus: HostBus,
  base: number,
  ram: { readonly base: number; readonly size: number },
  facts: { options?: JsonObject } = {},
): StandaloneContext {
  const context: StandaloneContext = {
    id: 'iommu',
    base,
    bus,
    pages: new PageAllocator(bus, [ram]),
    interrupts: { onLine: () => undefined, allocateMessage: () => undefined },
    firmware: {},
    blocks: [],
    options: {},
    ...facts,
    faults: [],
    pageRequests: [],
    reportFault: (report) => context.faults.push(report),
    requestPage: (request, respond) => context.pageRequests.push({ request, respond }),
  };
  return context;
}
