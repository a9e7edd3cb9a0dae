/** The lines of Linux's VT-d driver. */
import type { DriverLog } from '../../common/driver-log.js';

export const driverLog: DriverLog = {
  name: /DMAR/,
  faultReports: [
    /DMAR: (DRHD: handling fault status|\[DMA (Read|Write)|Dump dmar\d+ table|(scalable mode )?(root|context) entry)/,
    /DMAR: (pasid (dir|table) entry|pte level|PTE not present)/,
    /dmar_fault: \d+ callbacks suppressed/,
  ],
};
