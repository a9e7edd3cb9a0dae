/** The host's driver for an Arm SMMUv3, ours or another that follows the specification. */
import { bytesOf } from '../../../../devices/core/layout.js';
import { AIDR, IDR0, IDR1, IDR3, IDR5, IIDR } from '../../../../iommu/smmuv3/layouts/registers.js';
import { HostError } from '../../errno.js';
import type { DriverFactory } from '../driver.js';
import type { Capabilities } from './capabilities.js';
import { usableSubstreamBits } from './context-table.js';
import { SmmuDomain } from './domain.js';
import { Hardware } from './hardware.js';
import { SmmuMaster } from './master.js';
import { Reports } from './reports.js';
import type { Stream } from './stream.js';
import { SmmuUserDomain } from './user-domain.js';

const IOMMU_HW_INFO_TYPE_ARM_SMMUV3 = 2;

function featuresOf(capabilities: Capabilities): Set<string> {
  const { stage1, stage2, granules } = capabilities;
  const optional = {
    stage1,
    stage2,
    nesting: stage1 && stage2,
    // Stage 1 has no write-only permission.
    'write-only': !stage1,
    'dirty-tracking': capabilities.dirtyState,
    'access-flag': capabilities.accessFlag,
    pasid: capabilities.ssidBits > 0,
    ats: capabilities.ats,
    pri: capabilities.pri,
    stall: capabilities.stall !== 'never',
    el2: capabilities.hyp,
    razwi: capabilities.razwi,
    'range-invalidation': capabilities.rangeInvalidation,
  };
  const present = Object.entries(optional).flatMap(([name, has]) => (has ? [name] : []));
  const sizes = granules.map((granule) => `granule-${granule.toLowerCase()}`);
  return new Set(['read-only', 'identity', 'blocking', 'translated-msi', ...present, ...sizes]);
}

export const smmuv3Driver: DriverFactory = (context) => {
  const hardware = new Hardware(context);
  const streams = new Map<number, Stream>();
  const reports = new Reports(hardware, streams);
  hardware.enableInterrupts({
    eventq: () => reports.takeEvents(),
    priq: () => reports.takePageRequests(),
    gerror: () => reports.takeGlobalErrors(),
  });
  return {
    features: featuresOf(hardware.capabilities),
    pasidBits: usableSubstreamBits(hardware.capabilities),
    probe: (master) => new SmmuMaster(hardware, streams, master),
    createDomain: (request) => new SmmuDomain(hardware, request),
    createUserDomain(parent, data, { recoverable }) {
      if (!(parent instanceof SmmuDomain)) throw new HostError('EINVAL', 'the parent belongs to another kind of IOMMU');
      return new SmmuUserDomain(hardware, parent, data, recoverable);
    },
    hardwareInfo() {
      // struct iommu_hw_info_arm_smmuv3: flags, a reserved word, IDR0 to IDR5, IIDR and AIDR.
      const fields = [undefined, undefined, IDR0, IDR1, undefined, IDR3, undefined, IDR5, IIDR, AIDR];
      const words = Uint32Array.from(fields, (register) => (register ? hardware.registers.read(register) : 0));
      return { type: IOMMU_HW_INFO_TYPE_ARM_SMMUV3, bytes: bytesOf(words) };
    },
    pollFaults() {
      reports.takeEvents();
      reports.takePageRequests();
    },
  };
};
