/** An Arm SMMUv3.2 in Non-secure state. Sections are those of its specification, Arm IHI 0070. */
import type { IommuType } from '../common/iommu.js';
import { decodeLog } from './log/decoder.js';
import { driverLog } from './log/patterns.js';
import { smmuMaster, type SmmuMaster } from './masters.js';
import { smmuProperties, type SmmuProperties } from './properties.js';
import { SmmuUnit } from './unit.js';

export const smmuv3: IommuType<SmmuProperties, SmmuMaster> = {
  name: 'smmuv3',
  summary: 'Arm SMMUv3.2: both stages, substreams, ATS, PRI, stalls and hardware flag updates',
  properties: smmuProperties,
  master: smmuMaster,
  decodeLog,
  driverLog,
  driverFiles: ['drivers/iommu/arm/arm-smmu-v3/', 'drivers/iommu/io-pgtable-arm.c'],
  create: (context, properties) => new SmmuUnit(context, properties),
};
