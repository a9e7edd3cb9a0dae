/** What firmware says about the root complex. */
import type { IdMap } from '../../../devices/pci/id-map.js';
import type { PciAssembly } from '../../machine/pci/assembly.js';
import type { PciBus } from './function.js';

export class PciFirmware {
  readonly ecam: number;
  readonly buses: number;
  readonly windows: PciBus['windows'];
  readonly ats: boolean;
  private readonly iommuMap: IdMap<string>;
  private readonly msiMap: IdMap<string>;

  constructor(
    { section, maps }: Pick<PciAssembly, 'section' | 'maps'>,
    private readonly doorbells: ReadonlyMap<string, number>,
  ) {
    this.ecam = section.ecam;
    this.buses = section.buses;
    this.windows = { low: section.window, ...(section.window64 && { high: section.window64 }) };
    this.ats = section.ats;
    this.iommuMap = maps.iommu;
    this.msiMap = maps.msi;
  }

  /** @param scopes The ids of the device and of the bridges above it. */
  streamOf(requesterId: number, scopes: readonly string[]): { iommu: string; streamId: number } | undefined {
    const range = this.iommuMap.rangeOf(requesterId, (scope) => scopes.includes(scope));
    return range && { iommu: range.target, streamId: this.iommuMap.idOf(requesterId, range) };
  }

  msiTarget(requesterId: number): { doorbell: number; deviceId: number } | undefined {
    const range = this.msiMap.rangeOf(requesterId, () => false);
    const doorbell = range && this.doorbells.get(range.target);
    return range && doorbell !== undefined ? { doorbell, deviceId: this.msiMap.idOf(requesterId, range) } : undefined;
  }
}
