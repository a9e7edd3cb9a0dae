/** The lines of Linux's omap-iommu driver. */
import type { DriverLog } from '../../common/driver-log.js';

export const driverLog: DriverLog = {
  name: /omap-iommu/,
  faultReports: [/omap-iommu.*(errs:0x|iommu fault)/],
};
