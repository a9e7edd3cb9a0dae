/** Intel Virtualization Technology for Directed I/O, after revision 4.1 of its specification. */
import type { IommuType } from '../common/iommu.js';
import { describeInAcpi } from './firmware/dmar.js';
import { decodeLog } from './log/decoder.js';
import { driverLog } from './log/patterns.js';
import { vtdProperties, type VtdProperties } from './properties.js';
import { RemappingUnit } from './unit.js';

export const vtd: IommuType<VtdProperties> = {
  name: 'vtd',
  summary: 'Intel VT-d remapping unit, with legacy and scalable mode and interrupt remapping',
  properties: vtdProperties,
  decodeLog,
  driverLog,
  driverFiles: [
    'drivers/iommu/intel/',
    'drivers/iommu/generic_pt/iommu_pt.h',
    'drivers/iommu/generic_pt/fmt/vtdss.h',
    'drivers/iommu/generic_pt/fmt/x86_64.h',
  ],
  describeInAcpi,
  create: (context, properties) => new RemappingUnit(context, properties),
};
