import type { Component, PlatformComponent } from '../../devices/core/component.js';
import type { MasterPort } from '../../iommu/common/iommu.js';

/** A component as it stands in a machine. */
export interface Part {
  readonly id: string;
  readonly type: string;
  readonly role: 'block' | 'iommu' | 'device';
  readonly component: Component;
  /** As checked, with their defaults. A device's include `keepState`. */
  readonly properties: Readonly<Record<string, unknown>>;
  /** Absent for a PCI device. */
  readonly platform?: {
    readonly component: PlatformComponent;
    readonly base: number;
    /** Absent unless it is a device behind an IOMMU. */
    readonly master?: { readonly iommu: string; readonly port: MasterPort };
  };
}
