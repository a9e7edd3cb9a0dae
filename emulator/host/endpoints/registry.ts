import { dmaEngineTester } from './dma-engine.js';
import { eduTester } from './edu.js';
import type { EndpointDriver } from './endpoint.js';
import { iommuTestdevTester } from './iommu-testdev.js';
import { nvmeDriver } from './nvme.js';

/** By the device's type in a machine file. */
export const ENDPOINT_DRIVERS: Readonly<Record<string, EndpointDriver | undefined>> = {
  'dma-engine': { tester: dmaEngineTester },
  edu: { tester: eduTester },
  'iommu-testdev': { tester: iommuTestdevTester },
  nvme: nvmeDriver,
};
