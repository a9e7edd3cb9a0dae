/** The lines of Linux's arm-smmu-v3 driver. */
import type { DriverLog } from '../../common/driver-log.js';

export const driverLog: DriverLog = {
  name: /smmu/,
  faultReports: [
    /smmu.*(event 0x[0-9a-f]+ received|event: |\t0x[0-9a-f]{16}|(un)?priv (data|inst) (read|write))/,
    /arm_smmu_evtq_thread: \d+ callbacks suppressed/,
  ],
};
