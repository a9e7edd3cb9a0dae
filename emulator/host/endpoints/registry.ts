import { dmaEngineDriver } from './dma-engine.js';
import { eduDriver } from './edu.js';
import type { EndpointDriver } from './endpoint.js';
import { iommuTestdevDriver } from './iommu-testdev.js';
import { nvmeDriver } from './nvme.js';

/** By the device's type in a machine file. */
export const ENDPOINT_DRIVERS: Readonly<Record<string, EndpointDriver | undefined>> = {
  'dma-engine': dmaEngineDriver,
  edu: eduDriver,
  'iommu-testdev': iommuTestdevDriver,
  nvme: nvmeDriver,
};
