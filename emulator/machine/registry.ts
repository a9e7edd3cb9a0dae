/** Every type that a machine file can name. A new model is a folder and a line here. */
import type { BlockType } from '../../devices/core/component.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import { dmaEngine } from '../../devices/endpoints/dma-engine/index.js';
import { edu } from '../../devices/endpoints/edu/edu.js';
import { iommuTestdev } from '../../devices/endpoints/iommu-testdev/iommu-testdev.js';
import { nvme } from '../../devices/endpoints/nvme/index.js';
import { virtioBlk } from '../../devices/endpoints/virtio-blk/index.js';
import { BRIDGE_TYPES } from '../../devices/pci/bridge-types.js';
import { gate } from '../../devices/soc/gate.js';
import type { IommuType } from '../../iommu/common/iommu.js';
import { infracfg } from '../../iommu/m4u/blocks/infracfg.js';
import { smiCommon, smiLarb } from '../../iommu/m4u/blocks/smi.js';
import { m4u } from '../../iommu/m4u/index.js';
import { dspSystem } from '../../iommu/omap/blocks/dsp-system.js';
import { omap } from '../../iommu/omap/index.js';
import { smmuv3 } from '../../iommu/smmuv3/index.js';
import { vtd } from '../../iommu/vtd/index.js';

export const IOMMU_TYPES: readonly IommuType[] = [smmuv3, vtd, m4u, omap];

export const BLOCK_TYPES: readonly BlockType[] = [gate, smiCommon, smiLarb, infracfg, dspSystem];

export const DEVICE_TYPES: readonly DeviceType<unknown>[] = [
  edu,
  iommuTestdev,
  dmaEngine,
  nvme,
  virtioBlk,
  ...BRIDGE_TYPES,
];
