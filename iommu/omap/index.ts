/** An MMU of TI's OMAP family, as DRA7 has it: a TLB that software can load, a table walker, and no permissions. */
import type { IommuType } from '../common/iommu.js';
import { decodeLog } from './log/decoder.js';
import { driverLog } from './log/patterns.js';
import { omapProperties, type OmapProperties } from './properties.js';
import { OmapUnit } from './unit.js';

export const omap: IommuType<OmapProperties> = {
  name: 'omap',
  summary: 'TI OMAP MMU as on DRA7: a table walker, and a TLB that software can load and lock',
  properties: omapProperties,
  decodeLog,
  driverLog,
  driverFiles: [
    'drivers/iommu/omap-iommu.c',
    'drivers/iommu/omap-iommu.h',
    'drivers/iommu/omap-iommu-debug.c',
    'drivers/iommu/omap-iopgtable.h',
  ],
  create: (context, properties) => new OmapUnit(context, properties),
};
