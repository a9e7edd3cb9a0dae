/** The functions of a fabric as they are now, as plain data. */
import { formatBdf } from '../../../devices/pci/bdf.js';
import { Bridge } from '../../../devices/pci/bridge.js';
import { EndpointFunction } from '../../../devices/pci/endpoint-function.js';
import type { PciFunction } from '../../../devices/pci/function.js';
import type { IdMap } from '../../../devices/pci/id-map.js';
import { arrivalOf, type Arrival } from './path.js';

export interface LiveFunction extends Arrival {
  readonly id: string;
  /** Its device type. A VF has its PF's. */
  readonly type: string;
  readonly kind: 'endpoint' | 'vf' | 'bridge';
  /** From the live bus numbers, or until it is `numbered`, the one that enumeration will give it. */
  readonly bdf: string;
  /** Software has given bus numbers to the bridges above it. */
  readonly numbered: boolean;
  readonly busMaster: boolean;
  /** The id of the bridge that it sits behind. */
  readonly bus?: string;
  /** The id of a VF's physical function. */
  readonly pf?: string;
  readonly vfs?: { readonly total: number; readonly enabled: number };
  readonly slot?: { readonly number: number; readonly hotplug: boolean; readonly powered: boolean; card?: string };
}

/** A function, and then its VFs. */
export function withVfs(physical: PciFunction): PciFunction[] {
  return physical instanceof EndpointFunction && physical.sriov ? [physical, ...physical.sriov.vfs] : [physical];
}

export function liveFunction(each: PciFunction, type: string, rid: number, map: IdMap<string>): LiveFunction {
  const { id, bus, physical, busMaster } = each;
  const sriov = each instanceof EndpointFunction ? each.sriov : undefined;
  const slot = each instanceof Bridge ? each.slot : undefined;
  const card = each instanceof Bridge ? each.secondary.functions.get(0)?.id : undefined;
  return {
    id,
    type,
    kind: each instanceof Bridge ? 'bridge' : physical === each ? 'endpoint' : 'vf',
    bdf: formatBdf(rid),
    numbered: each.numbered,
    busMaster,
    ...arrivalOf(each, map),
    ...(bus.bridge && { bus: bus.bridge.id }),
    ...(physical !== each && { pf: physical.id }),
    ...(sriov && { vfs: { total: sriov.totalVfs, enabled: sriov.vfs.length } }),
    ...(slot && { slot: { number: slot.number, hotplug: slot.hotplug, powered: slot.powered, ...(card && { card }) } }),
  };
}
