/** Switching a physical function's virtual functions on and off (PCIe §9.2.1). */
import { SRIOV } from '../../../devices/pci/registers/index.js';
import { HostError } from '../errno.js';
import type { ConfigBlock } from './config.js';
import { configHeader, PciFunction } from './function.js';

/** It sets NumVFs, on which the offset and the stride may depend. */
export function vfRequesterIds({ requesterId }: PciFunction, sriov: ConfigBlock, count: number): number[] {
  sriov.write(SRIOV.NumVfs, count);
  const [offset, stride] = [sriov.read(SRIOV.FirstVfOffset), sriov.read(SRIOV.VfStride)];
  return Array.from({ length: count }, (_, index) => requesterId + offset + index * stride);
}

export function enableVfs(physical: PciFunction, sriov: ConfigBlock, ecam: number, count: number): PciFunction[] {
  const requesterIds = vfRequesterIds(physical, sriov, count);
  if (requesterIds[count - 1] >> 8 > physical.bus.last) {
    sriov.write(SRIOV.NumVfs, 0);
    throw new HostError('ENOMEM', `${physical.address} has too few bus numbers for ${count} virtual functions`);
  }
  sriov.update(SRIOV.Control, { VfEnable: true, VfMemorySpace: true });
  const functions = requesterIds.map((requesterId, index) => {
    const found = new PciFunction(configHeader(sriov.bus, ecam, requesterId), requesterId, physical.bus, physical);
    found.bars = physical.vfBars.map(
      (bar) =>
        bar && { size: bar.size, is64: bar.is64, prefetchable: bar.prefetchable, base: bar.base + index * bar.size },
    );
    return found;
  });
  const silent = functions.find(({ capabilities }) => !capabilities.express);
  if (!silent) return functions;
  disableVfs(sriov);
  throw new HostError('EIO', `the virtual function at ${silent.address} does not answer; its port may lack ARI`);
}

export function disableVfs(sriov: ConfigBlock): void {
  sriov.update(SRIOV.Control, { VfEnable: false, VfMemorySpace: false });
  sriov.write(SRIOV.NumVfs, 0);
}
