import type { DriverFactory } from './driver.js';
import { vtdDriver } from './vtd/index.js';

/** By the IOMMU's type in a machine file. */
export const IOMMU_DRIVERS: Readonly<Record<string, DriverFactory | undefined>> = {
  // One line for each.
  vtd: vtdDriver,
};
