/** The ways to reset a function (PCIe §6.6), and what must be put back afterwards. */
import type { AnyRegister } from '../../../devices/core/register.js';
import {
  ACS,
  ATS,
  BARS,
  EXPRESS,
  HEADER,
  PASID,
  PM,
  PRI,
  SRIOV,
  TYPE1,
  VF_BARS,
} from '../../../devices/pci/registers/index.js';
import { pollUntil } from '../bus.js';
import type { CapabilityName } from './config.js';
import type { PciFunction } from './function.js';

/** `firmware` is the platform's own reset line to one function, for those that have no other way. */
export type ResetMethod = 'flr' | 'pm' | 'bus' | 'firmware';

const BRIDGE_HEADER = [
  TYPE1.Bar0,
  TYPE1.Bar1,
  TYPE1.BusNumbers,
  TYPE1.Memory,
  TYPE1.Prefetchable,
  TYPE1.PrefetchableBaseUpper,
  TYPE1.PrefetchableLimitUpper,
  TYPE1.BridgeControl,
];

/** In the order of restoring: each enable bit after what it depends on. Interrupts are programmed anew. */
const CAPABILITIES: readonly (readonly [CapabilityName, ...AnyRegister[]])[] = [
  [
    'express',
    EXPRESS.DeviceControl,
    EXPRESS.LinkControl,
    EXPRESS.SlotControl,
    EXPRESS.RootControl,
    EXPRESS.DeviceControl2,
  ],
  ['acs', ACS.Control],
  ['pasid', PASID.Control],
  ['pri', PRI.Allocation, PRI.Control],
  ['ats', ATS.Control],
  ['sriov', SRIOV.SystemPageSize, ...VF_BARS, SRIOV.NumVfs, SRIOV.Control],
];

/** The best first. */
export function resetMethodsOf({ capabilities: { express, pm }, bus, physical, isBridge }: PciFunction): ResetMethod[] {
  const methods: ResetMethod[] = [];
  if (express?.get(EXPRESS.DeviceCapabilities, 'FunctionLevelReset')) methods.push('flr');
  if (pm && !pm.get(PM.Control, 'NoSoftReset')) methods.push('pm');
  if (bus.bridge && !physical) methods.push('bus');
  if (!isBridge && !physical) methods.push('firmware');
  return methods;
}

/** Returns what puts the function's configuration back as it is now. */
export function saveConfiguration({ header, capabilities, isBridge, address }: PciFunction): () => void {
  const registers = [
    ...CAPABILITIES.flatMap(([name, ...list]) => {
      const block = capabilities[name];
      return block ? list.map((register) => ({ block, register })) : [];
    }),
    ...[...(isBridge ? BRIDGE_HEADER : BARS), HEADER.CacheLineSize, HEADER.InterruptLine, HEADER.Command].map(
      (register) => ({ block: header, register }),
    ),
  ];
  const values = registers.map(({ block, register }) => block.read(register));
  const ariHierarchy = capabilities.sriov?.get(SRIOV.Control, 'AriCapableHierarchy');
  return () => {
    // Polling, and no fixed 100 ms: under a client, virtual time must not run ahead of the wall.
    pollUntil(header.bus, `${address} to come out of reset`, () => header.read(HEADER.Command) !== 0xffff);
    // It decides where the VFs are, so it cannot be set in the write that enables them.
    capabilities.sriov?.update(SRIOV.Control, { AriCapableHierarchy: ariHierarchy });
    registers.forEach(({ block, register }, index) => block.write(register, values[index]));
  };
}

export function triggerReset(
  { capabilities: { express, pm }, bus: { bridge } }: PciFunction,
  method: Exclude<ResetMethod, 'firmware'>,
): void {
  if (method === 'flr') express?.update(EXPRESS.DeviceControl, { InitiateFlr: true });
  else if (method === 'pm') {
    const { D0, D3hot } = PM.Control.PowerState.values;
    for (const state of [D3hot, D0]) pm?.update(PM.Control, { PowerState: state });
  } else {
    for (const held of [true, false]) bridge?.header.update(TYPE1.BridgeControl, { SecondaryBusReset: held });
  }
}

/** A bus reset takes links down and up, which their slots must not take for a new card. */
export function forgetLinkChange(port: PciFunction | undefined): void {
  if (port?.hasHotPlugSlot)
    port.capabilities.express?.write(EXPRESS.SlotStatus, EXPRESS.SlotStatus.pack({ LinkChanged: 1 }));
}
