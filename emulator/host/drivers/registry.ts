import type { DriverFactory } from './driver.js';
import { M4uDriver } from './m4u/index.js';
import { OmapDriver } from './omap/index.js';
import { smmuv3Driver } from './smmuv3/index.js';
import { vtdDriver } from './vtd/index.js';

/** By the IOMMU's type in a machine file. */
export const IOMMU_DRIVERS: Readonly<Record<string, DriverFactory | undefined>> = {
  vtd: vtdDriver,
  smmuv3: smmuv3Driver,
  m4u: (context) => new M4uDriver(context),
  omap: (context) => new OmapDriver(context),
};
