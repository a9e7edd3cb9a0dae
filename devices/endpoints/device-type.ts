/** A kind of device that a machine file or `--device` can name. */
import type { ComponentType, Context, PlatformComponent, PlatformEndpointContext } from '../core/component.js';
import type { PciDevice } from '../pci/endpoint.js';

/** It has one form or both. */
export interface DeviceType<Properties = unknown> extends ComponentType<Properties> {
  pci?(context: Context, properties: Properties): PciDevice;
  platform?(context: PlatformEndpointContext, properties: Properties): PlatformComponent;
}
