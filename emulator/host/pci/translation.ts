/** ATS, PRI and PASID, as switches for the IOMMU's driver. A virtual function shares its physical function's last two. */
import { PAGE_SHIFT } from '../../../devices/core/bits.js';
import { ATS, EXPRESS, PASID, PRI } from '../../../devices/pci/registers/index.js';
import type { Master } from '../drivers/driver.js';
import type { ConfigBlock } from './config.js';
import type { PciFunction } from './function.js';
import { isPathIsolated } from './isolation.js';

/** The functions that need each page request interface to be on. */
const priUsers = new WeakMap<ConfigBlock, Set<PciFunction>>();

export function translationServices(
  found: PciFunction,
  { allowAts }: { readonly allowAts: boolean },
): Pick<Master, 'ats' | 'pri' | 'pasidBits' | 'pasidAttributes'> {
  const behindExpress = found.upstream.every(({ portType }) => portType !== undefined && portType !== 'expressToPci');
  if (!behindExpress) return {};
  const ats = allowAts ? atsOf(found) : undefined;
  return { ats, pri: ats && priOf(found), ...enablePasid(found) };
}

function atsOf({ capabilities: { ats }, physical }: PciFunction): Master['ats'] {
  if (!ats) return undefined;
  const shared = physical?.capabilities.ats ?? ats;
  return {
    queueDepth: shared.get(ATS.Capability, 'InvalidateQueueDepth') || 32,
    enable(pageShift) {
      if (!shared.get(ATS.Control, 'Enable'))
        shared.update(ATS.Control, { SmallestTranslationUnit: pageShift - PAGE_SHIFT });
      ats.update(ATS.Control, { Enable: true });
    },
    disable: () => ats.update(ATS.Control, { Enable: false }),
  };
}

function priOf(found: PciFunction): Master['pri'] {
  const { pri } = (found.physical ?? found).capabilities;
  if (!pri) return undefined;
  const users = priUsers.get(pri) ?? new Set();
  priUsers.set(pri, users);
  return {
    responseNeedsPasid: pri.get(PRI.Status, 'ResponsePasidRequired') === 1,
    enable(outstandingRequests) {
      if (users.size === 0) {
        pri.write(PRI.Control, PRI.Control.pack({ Reset: 1 }));
        pri.write(PRI.Allocation, Math.min(outstandingRequests, pri.read(PRI.Capacity)));
        pri.write(PRI.Control, PRI.Control.pack({ Enable: 1 }));
      }
      users.add(found);
    },
    disable() {
      if (users.delete(found) && users.size === 0) pri.write(PRI.Control, 0);
    },
  };
}

/** A switch routes by address and ignores the PASID, so every request must be sure to reach the IOMMU. */
function enablePasid(found: PciFunction): Pick<Master, 'pasidBits' | 'pasidAttributes'> {
  const { pasid } = (found.physical ?? found).capabilities;
  const passesPrefixes = found.upstream.every(({ capabilities }) =>
    capabilities.express?.get(EXPRESS.DeviceCapabilities2, 'EndEndPrefix'),
  );
  if (!pasid || !passesPrefixes || !isPathIsolated(found)) return {};
  const execute = pasid.get(PASID.Capability, 'Execute') === 1;
  const privileged = pasid.get(PASID.Capability, 'Privileged') === 1;
  if (!found.physical)
    pasid.write(PASID.Control, PASID.Control.pack({ Enable: 1, Execute: execute, Privileged: privileged }));
  return { pasidBits: pasid.get(PASID.Capability, 'MaxWidth'), pasidAttributes: { execute, privileged } };
}
