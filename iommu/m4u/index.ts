/** MediaTek's multimedia IOMMU: one table for all masters, and no permissions. */
import type { IommuType } from '../common/iommu.js';
import { decodeLog } from './log/decoder.js';
import { driverLog } from './log/patterns.js';
import { m4uMaster, type M4uMaster } from './masters.js';
import { m4uProperties, type M4uProperties } from './properties.js';
import { M4uUnit } from './unit.js';

export const m4u: IommuType<M4uProperties, M4uMaster> = {
  name: 'm4u',
  summary: 'MediaTek M4U: one short-descriptor table for all the masters on its local arbiters',
  properties: m4uProperties,
  master: m4uMaster,
  decodeLog,
  driverLog,
  driverFiles: ['drivers/iommu/mtk_iommu.c', 'drivers/iommu/io-pgtable-arm-v7s.c'],
  create: (context, properties) => new M4uUnit(context, properties),
};
