/** The lines of Linux's mtk_iommu and mtk-smi drivers. */
import type { DriverLog } from '../../common/driver-log.js';

export const driverLog: DriverLog = {
  name: /mtk-(iommu|smi)/,
  faultReports: [/mtk-iommu.*fault type=/, /mtk_iommu_isr: \d+ callbacks suppressed/],
  // With 32-bit IOVAs, mtk_iommu leaves the layer and the direction in the two low bits of what it prints.
  addressSpellings: (iova) => [1n, 2n, 3n].map((flags) => `iova=0x${(iova | flags).toString(16)} pa=`),
};
