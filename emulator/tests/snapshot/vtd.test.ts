import { expect, test } from 'vitest';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { boot } from '../../host/testing/boot.js';
import { differences, restoredCopy } from '../../snapshot/testing/copies.js';

const IOVA = 0x100_0000;

test.each(CACHE_MODES.flatMap((caches) => [true, false].map((scalable) => ({ caches, scalable }))))(
  'a snapshot holds all of a VT-d unit with $caches caches, scalable $scalable',
  async ({ caches, scalable }) => {
    const host = boot(['dma-engine'], {
      board: 'vtd',
      caches,
      set: { 'vtd0.cachingMode': true },
      driver: { scalable },
    });
    const device = host.testDevice();
    const parent = scalable ? host.createDomain(device, { nestParent: true }) : undefined;
    const domain = host.attachNewDomain(device, { parent });
    domain.map({ iova: IOVA, size: 0x2000 });
    await device.fill(IOVA, 1, 0x2000);
    await expect(device.fill(2 * IOVA, 1, 4)).rejects.toThrow('fault');
    device.onInterrupt(() => undefined);
    device.raiseInterrupt();
    expect(differences(host.machine, restoredCopy(host.machine))).toEqual([]);
  },
);
