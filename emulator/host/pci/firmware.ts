/** What firmware says about the root complex. */
import { IdMap, RID_COUNT } from '../../../devices/pci/id-map.js';
import type { PciFacts } from '../../machine/facts.js';
import type { Region } from '../device.js';
import type { PciBus } from './function.js';

const ALL = { rid: 0, length: RID_COUNT };

export class PciFirmware {
  readonly ecam: number;
  readonly buses: number;
  readonly windows: PciBus['windows'];
  readonly ats: boolean;
  private readonly iommuMap: IdMap<string>;
  private readonly msiMap: IdMap<number>;

  constructor(facts: PciFacts, doorbells: ReadonlyMap<string, number>) {
    const regionOf = ({ base, size }: PciFacts['window']): Region => ({ base: Number(base), size: Number(size) });
    this.ecam = Number(facts.ecam);
    this.buses = facts.buses;
    this.windows = { low: regionOf(facts.window), ...(facts.window64 && { high: regionOf(facts.window64) }) };
    this.ats = facts.ats;
    this.iommuMap = new IdMap(
      facts.iommuMap.map(({ iommu, streamId = 0, ...range }) => ({
        ...ALL,
        ...range,
        target: iommu,
        firstId: streamId,
      })),
      facts.iommuMapMask,
    );
    const msiRanges = (facts.msiMap ?? [{ controller: facts.msiParent, deviceId: 0 }]).flatMap(
      ({ controller, deviceId, ...range }) => {
        const target = doorbells.get(controller ?? '');
        return target === undefined ? [] : { ...ALL, ...range, target, firstId: deviceId };
      },
    );
    this.msiMap = new IdMap(msiRanges, facts.msiMapMask ?? ALL.length - 1);
  }

  /** @param scopes The ids of the device and of the bridges above it. */
  streamOf(requesterId: number, scopes: readonly string[]): { iommu: string; streamId: number } | undefined {
    const range = this.iommuMap.rangeOf(requesterId, (scope) => scopes.includes(scope));
    return range && { iommu: range.target, streamId: this.iommuMap.idOf(requesterId, range) };
  }

  msiTarget(requesterId: number): { doorbell: number; deviceId: number } | undefined {
    const range = this.msiMap.rangeOf(requesterId, () => false);
    return range && { doorbell: range.target, deviceId: this.msiMap.idOf(requesterId, range) };
  }
}
