/** The bridges that a machine file can name. */
import * as z from 'zod';
import { flag } from '../core/properties.js';
import type { DeviceType } from '../endpoints/device-type.js';
import type { PciBridge } from './endpoint.js';
import { FABRIC_DEVICE, FABRIC_VENDOR } from './ids.js';

const portProperties = z.strictObject({
  hotplug: flag().default(true).describe('Its slot has native hot-plug'),
  ari: flag().default(true).describe('It can forward to ARI functions past 7'),
});

function declare(bridge: PciBridge['bridge']): PciBridge {
  return { bridge, vendorId: FABRIC_VENDOR, deviceId: FABRIC_DEVICE[bridge] };
}

function port(name: string, summary: string, bridge: PciBridge['bridge']): DeviceType<z.infer<typeof portProperties>> {
  return {
    name,
    summary,
    properties: portProperties,
    pci: (_, { hotplug, ari }) => ({ ...declare(bridge), hotplug, ariForwarding: ari }),
  };
}

function plainBridge(name: string, summary: string, bridge: PciBridge['bridge']): DeviceType {
  return { name, summary, properties: z.strictObject({}), pci: () => declare(bridge) };
}

export const BRIDGE_TYPES: readonly DeviceType[] = [
  port('root-port', 'A PCIe root port, with a slot for one device', 'rootPort'),
  plainBridge('switch', 'The upstream port of a PCIe switch, whose bus takes switch-ports', 'upstreamPort'),
  port('switch-port', 'A downstream port of a switch, with a slot for one device', 'downstreamPort'),
  plainBridge('pci-bridge', 'A PCIe-to-PCI bridge, whose devices share one requester ID', 'expressToPci'),
];
