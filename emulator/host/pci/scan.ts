/** Finds functions and numbers buses, in the order that Linux does. */
import { routingId } from '../../../devices/pci/bdf.js';
import { ACS, ARI, BARS, EXPRESS, HEADER, SRIOV, TYPE1, VF_BARS } from '../../../devices/pci/registers/index.js';
import type { HostBus } from '../bus.js';
import { HostError } from '../errno.js';
import { sizeBars } from './bars.js';
import { configHeader, PciFunction, type PciBus } from './function.js';
import { vfRequesterIds } from './sriov.js';

/** What keeps requests from going round the IOMMU. */
export const ISOLATING_ACS = ACS.Control.pack({
  SourceValidation: 1,
  RequestRedirect: 1,
  CompletionRedirect: 1,
  UpstreamForwarding: 1,
});

export class Scanner {
  constructor(
    private readonly host: HostBus,
    private readonly ecam: number,
  ) {}

  /** Fills in a bus and all below it, within its bus numbers. Returns the last one that it used. */
  scan(bus: PciBus): number {
    bus.functions = this.findFunctions(bus);
    let last = Math.max(bus.number, ...bus.functions.map((each) => this.prepare(each)));
    for (const bridge of bus.functions.filter(({ isBridge }) => isBridge)) {
      if (last >= bus.last) throw new HostError('ENOSPC', `no bus number is left for the bridge at ${bridge.address}`);
      const secondary: PciBus = { number: last + 1, last: bus.last, bridge, functions: [], windows: {} };
      const route = (): void =>
        bridge.header.update(TYPE1.BusNumbers, {
          Primary: bus.number,
          Secondary: secondary.number,
          Subordinate: secondary.last,
        });
      route();
      bridge.secondary = secondary;
      last = secondary.last = this.scan(secondary);
      route();
    }
    return Math.min(last, bus.last);
  }

  private findFunctions(bus: PciBus): PciFunction[] {
    const found: PciFunction[] = [];
    for (let slot = 0; slot < (bus.bridge?.facesDownstream ? 1 : 32); slot++) {
      const first = this.probe(bus, slot * 8);
      if (!first) continue;
      const functions = [first];
      if (enableAri(first)) {
        for (let at: PciFunction | undefined = first; at;) {
          const next: number = at.capabilities.ari?.get(ARI.Capability, 'NextFunction') ?? 0;
          at = next > (at.requesterId & 0xff) ? this.probe(bus, next) : undefined;
          if (at) functions.push(at);
        }
      } else if (first.header.get(HEADER.HeaderType, 'MultiFunction')) {
        for (let number = 1; number < 8; number++) functions.push(...[this.probe(bus, slot * 8 + number) ?? []].flat());
      }
      const multiFunction = functions.length > 1 || first.header.get(HEADER.HeaderType, 'MultiFunction') === 1;
      for (const each of functions) each.multiFunction = multiFunction;
      found.push(...functions);
    }
    return found;
  }

  private probe(bus: PciBus, devfn: number): PciFunction | undefined {
    const requesterId = routingId(bus.number, devfn);
    const header = configHeader(this.host, this.ecam, requesterId);
    const vendor = header.get(HEADER.Id, 'Vendor');
    return vendor === 0xffff || vendor === 0 ? undefined : new PciFunction(header, requesterId, bus);
  }

  /** Returns the last bus number that its virtual functions may need. */
  private prepare(found: PciFunction): number {
    const { header, capabilities, isBridge, bus } = found;
    header.write(HEADER.Command, HEADER.Command.pack({ InterruptDisable: 1 }));
    found.bars = sizeBars(header, isBridge ? BARS.slice(0, 2) : BARS);
    enableAcs(found);
    const { sriov } = capabilities;
    if (!sriov) return bus.number;
    const ari =
      bus.bridge?.facesDownstream && bus.bridge.capabilities.express?.get(EXPRESS.DeviceControl2, 'AriForwarding');
    sriov.write(SRIOV.Control, SRIOV.Control.pack({ AriCapableHierarchy: ari === 1 }));
    found.totalVfs = sriov.read(SRIOV.TotalVfs);
    found.vfBars = sizeBars(sriov, VF_BARS);
    const lastVf = vfRequesterIds(found, sriov, found.totalVfs).at(-1) ?? found.requesterId;
    sriov.write(SRIOV.NumVfs, 0);
    return lastVf >> 8;
  }
}

export function enableAcs({ capabilities: { acs } }: PciFunction): void {
  acs?.write(ACS.Control, acs.read(ACS.Capability) & ISOLATING_ACS);
}

/** Sets the port above function 0 to suit it, and says whether that is with ARI. */
function enableAri({ bus: { bridge }, capabilities }: PciFunction): boolean {
  const port = bridge?.facesDownstream ? bridge.capabilities.express : undefined;
  if (!port?.get(EXPRESS.DeviceCapabilities2, 'AriForwarding')) return false;
  port.update(EXPRESS.DeviceControl2, { AriForwarding: capabilities.ari !== undefined });
  return capabilities.ari !== undefined;
}
