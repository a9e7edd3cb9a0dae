/** The components of a machine, by their ids. */
import type { Component, PlatformComponent } from '../../devices/core/component.js';
import { InputError } from '../../devices/core/errors.js';
import { quote } from '../../devices/core/properties.js';
import { suggest } from '../../devices/core/suggest.js';
import type { PlacedUnit } from '../../iommu/common/firmware.js';
import type { Iommu, IommuType, MasterPort } from '../../iommu/common/iommu.js';

/** A platform device's place behind an IOMMU. */
export interface Master {
  readonly iommu: string;
  readonly port: MasterPort;
}

/** A component as it stands in a machine. */
export interface Part {
  readonly id: string;
  readonly type: string;
  readonly role: 'block' | 'iommu' | 'device';
  readonly component: Component;
  /** As checked, with their defaults. A device's include `keepState`. */
  readonly properties: Readonly<Record<string, unknown>>;
  /** Absent for a PCI device. */
  readonly platform?: { readonly component: PlatformComponent; readonly base: number; readonly master?: Master };
}

export interface IommuPart extends PlacedUnit<Iommu> {
  readonly type: IommuType;
}

/** In the order in which they were built: blocks, IOMMUs, devices. */
export class Parts extends Map<string, Part> {
  readonly iommus: IommuPart[] = [];

  named(id: string): Part {
    const part = this.get(id);
    if (part) return part;
    throw new InputError(`the machine has no ${quote(id)}; ${suggest(id, [...this.keys()])}`);
  }

  iommu(id: string): IommuPart {
    const found = this.iommus.find((each) => each.id === id);
    if (found) return found;
    const ids = this.iommus.map((each) => each.id);
    throw new InputError(`there is no IOMMU ${quote(id)}; ${suggest(id, ids)}`);
  }
}
