import { dmaEngineDriver } from './dma-engine.js';
import type { EndpointDriver } from './endpoint.js';
import { nvmeDriver } from './nvme.js';

/** By the device's type in a machine file. */
export const ENDPOINT_DRIVERS: Readonly<Record<string, EndpointDriver | undefined>> = {
  'dma-engine': dmaEngineDriver,
  nvme: nvmeDriver,
};
