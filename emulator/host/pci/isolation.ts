/** Under which names a function's DMA arrives, and from which other functions it cannot be kept apart. */
import { routingId } from '../../../devices/pci/bdf.js';
import { DMA_ALIAS_QUIRKS } from '../../../devices/pci/quirks.js';
import { ACS, HEADER } from '../../../devices/pci/registers/index.js';
import type { PciFunction } from './function.js';
import { ISOLATING_ACS } from './scan.js';

/** Its own requester ID, and then every other that its requests may carry. */
export function requesterIdsOf(found: PciFunction): number[] {
  const id = found.header.read(HEADER.Id);
  const quirks = Object.values(DMA_ALIAS_QUIRKS).filter(
    ({ vendorId, deviceId }) => id === HEADER.Id.pack({ Vendor: vendorId, Device: deviceId }),
  );
  const byBridges = found.upstream.flatMap(({ portType, requesterId, secondary }) => {
    if (portType === 'expressToPci') return routingId(secondary?.number ?? 0, 0);
    return portType === undefined || portType === 'pciToExpress' ? requesterId : [];
  });
  return [
    ...new Set([found.requesterId, ...quirks.map((quirk) => (found.requesterId & ~7) | quirk.function), ...byBridges]),
  ];
}

/** Whether all its requests must go up to the root complex, and none sideways to a peer. */
export function isPathIsolated(found: PciFunction): boolean {
  return [found, ...found.upstream].every(isIsolating);
}

/** It goes with the highest bridge below which a peer could be reached, and with that one's sibling functions. */
export function isolationKeysOf(found: PciFunction): string[] {
  const top = found.upstream.findLast((bridge) => !isPathIsolated(bridge)) ?? found;
  const sharesSlot = top.multiFunction && !isIsolating(top);
  return [`function ${top.requesterId}`, ...(sharesSlot ? [`slot ${top.requesterId >> 3}`] : [])];
}

/** PCIe §6.12.1: a function may leave out a control for what it cannot do. */
function isIsolating({ portType, facesDownstream, multiFunction, capabilities: { acs } }: PciFunction): boolean {
  if (portType === undefined || portType === 'expressToPci' || portType === 'pciToExpress') return false;
  if (!facesDownstream && !multiFunction) return true;
  if (!acs) return false;
  const needed = acs.read(ACS.Capability) & ISOLATING_ACS;
  return (acs.read(ACS.Control) & needed) === needed;
}
