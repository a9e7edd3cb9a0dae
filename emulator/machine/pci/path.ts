/** Where a function's untranslated DMA would go. It follows `dma`, `sendUp` and `forward`, and changes nothing. */
import type { CachedTranslation } from '../../../devices/core/ats.js';
import { addressOf, hex } from '../../../devices/core/bits.js';
import { NO_PASID, type DmaFault } from '../../../devices/core/dma.js';
import type { RegisterFile } from '../../../devices/core/register-file.js';
import type { AnyRegister } from '../../../devices/core/register.js';
import { formatBdf } from '../../../devices/pci/bdf.js';
import type { Bridge } from '../../../devices/pci/bridge.js';
import { redirects } from '../../../devices/pci/capabilities/acs.js';
import { prefixObstacle } from '../../../devices/pci/capabilities/pasid.js';
import { EndpointFunction } from '../../../devices/pci/endpoint-function.js';
import type { PciFunction } from '../../../devices/pci/function.js';
import type { IdMap } from '../../../devices/pci/id-map.js';
import { ACS, HEADER, PASID, PM } from '../../../devices/pci/registers/index.js';
import type { Outcome, Probe, Step } from '../../../iommu/common/explanation.js';
import { registerStep } from '../../../iommu/common/steps.js';

export type DmaProbe = Omit<Probe, 'streamId'>;

export interface Arrival {
  /** As the root complex sees it, after quirks and bridges that take ownership. */
  readonly requesterId: number;
  /** Absent if no range of the map holds that ID. */
  readonly iommu?: { readonly id: string; readonly streamId: number };
}

/** The arrival is there even if the request does not get that far. */
export interface DmaPath extends Arrival {
  /** One for each function that it passes, and one for the root complex. */
  readonly steps: Step[];
  /** Absent if the request reaches its IOMMU. A fault is named as a `DmaFault`. */
  readonly outcome?: Outcome;
  readonly atsEnabled: boolean;
  /** The entries of the function's own ATS cache for the page and the PASID. */
  readonly translations: CachedTranslation[];
}

export function arrivalOf(source: PciFunction, map: IdMap<string>): Arrival {
  let requesterId = source.dmaRequesterId;
  for (let { bridge } = source.bus; bridge; bridge = bridge.bus.bridge) requesterId = bridge.requesterFor(requesterId);
  const range = map.rangeOf(requesterId, source.bus.root.inScope);
  return { requesterId, ...(range && { iommu: { id: range.target, streamId: map.idOf(requesterId, range) } }) };
}

export function dmaPathOf(source: PciFunction, probe: DmaProbe, map: IdMap<string>): DmaPath {
  const arrival = arrivalOf(source, map);
  const tracer = new Tracer(source, probe);
  const outcome = tracer.leave() ?? tracer.climb() ?? tracer.arrive(arrival);
  const endpoint = source instanceof EndpointFunction ? source : undefined;
  const translations = endpoint?.model.cachedTranslations?.(probe.page) ?? [];
  return {
    ...arrival,
    steps: tracer.steps,
    ...(outcome && { outcome }),
    atsEnabled: endpoint?.atsEnabled ?? false,
    translations: translations.filter(({ pasid }) => pasid === probe.pasid),
  };
}

/** Each of its stages gives the outcome if the request's way ends there. */
class Tracer {
  readonly steps: Step[] = [];
  private requester: number;

  constructor(
    private readonly source: PciFunction,
    private readonly probe: DmaProbe,
  ) {
    this.requester = source.dmaRequesterId;
  }

  leave(): Outcome | undefined {
    const { source } = this;
    const stopped = source.busMaster ? undefined : this.cannotMaster(source);
    if (!stopped) this.show(source, 'Command', source.header, HEADER.Command);
    const remarks = [
      `requester ID ${formatBdf(this.requester)}`,
      !source.numbered && 'software has not numbered its bus yet',
      this.requester !== source.requesterId && "a quirk gives it another function's",
      !stopped && !source.header.isSet(HEADER.Command.BusMaster) && 'it ignores BusMaster',
    ];
    this.steps[0].note = remarks.filter(Boolean).join('; ');
    return stopped ?? (this.probe.pasid === NO_PASID ? undefined : this.checkPrefix());
  }

  climb(): Outcome | undefined {
    let redirected = false;
    for (let sender = this.source; ;) {
      const { bridge } = sender.bus;
      const peer = sender.bus.peerAt(this.probe, sender);
      if (peer && !redirects(sender.acs, false)) return this.reachPeer(sender, peer);
      if (peer && sender.acs)
        this.show(sender, 'ACS Control', sender.acs, ACS.Control).note = `turned away from ${peer.id}`;
      if (!bridge) return undefined;
      const outcome = this.cross(bridge, redirected);
      if (outcome) return outcome;
      redirected ||= bridge.inWindow(this.probe) || redirects(bridge.acs, false);
      sender = bridge;
    }
  }

  arrive({ requesterId, iommu }: Arrival): Outcome | undefined {
    const requester = formatBdf(requesterId);
    const step: Step = { name: 'root complex', fields: { requester, iommuMap: iommu?.id ?? 'none' } };
    this.steps.push(step);
    if (iommu) return void (step.note = `arrives at ${iommu.id} as ${hex(iommu.streamId)}`);
    step.decisive = 'iommuMap';
    return this.bypass(`No range of iommuMap holds ${requester}, so no IOMMU sees the request.`);
  }

  private checkPrefix(): Outcome | undefined {
    const { source } = this;
    const { pasid, privileged, execute } = this.probe;
    const file = source instanceof EndpointFunction ? source.pasid : undefined;
    if (!file) {
      this.steps.push({ name: `${source.id} capabilities`, fields: { PASID: 'absent' }, decisive: 'PASID' });
      return this.stop('blocked', `${source.id} has no PASID capability, so it sends no request with one.`, '7.8.8');
    }
    const field = prefixObstacle(file, pasid, privileged, execute);
    const owner = source.physical;
    if (field === 'MaxWidth') {
      this.show(owner, 'PASID Capability', file, PASID.Capability).decisive = field;
      const width = file.get(PASID.Capability.MaxWidth);
      return this.stop(
        'blocked',
        `MaxWidth is ${width} in ${owner.id}, so PASID ${hex(pasid)} is too wide.`,
        '7.8.8.2',
      );
    }
    const step = this.show(owner, 'PASID Control', file, PASID.Control);
    if (!field) return undefined;
    step.decisive = field;
    const reason = `${field} is 0 in the PASID Control of ${owner.id}, so the function sends no such request.`;
    return this.stop('blocked', reason, '7.8.8.3');
  }

  private cross(bridge: Bridge, redirected: boolean): Outcome | undefined {
    const { id, acs } = bridge;
    const requester = (this.requester = bridge.requesterFor(this.requester));
    if (acs && bridge.isSpoofed(requester)) {
      this.show(bridge, 'ACS Control', acs, ACS.Control).decisive = 'SourceValidation';
      const reason = `SourceValidation is 1 in ${id}, and ${formatBdf(requester)} is not on a bus behind it.`;
      return this.stop('blocked', reason, '6.12.1.1');
    }
    if (!bridge.masters) return this.cannotMaster(bridge);
    const step = this.show(bridge, 'Command', bridge.header, HEADER.Command);
    if (bridge.type === 'expressToPci') step.note = `takes ownership, as ${formatBdf(requester)}`;
    if (!bridge.inWindow(this.probe) || bridge.passesOwnWindow(redirected)) return undefined;
    step.decisive = 'MemorySpace';
    const reason = `MemorySpace is 1 in ${id} and the address lies in its window, so it does not pass the request up.`;
    return this.stop('no-target', reason, '7.5.1.3.8');
  }

  private reachPeer(sender: PciFunction, peer: PciFunction): Outcome {
    const claims = `${peer.id} claims the address`;
    if (sender.acs) {
      this.show(sender, 'ACS Control', sender.acs, ACS.Control).decisive = 'RequestRedirect';
      return this.bypass(`RequestRedirect is 0 in ${sender.id} and ${claims}, so no IOMMU sees the request.`, '6.12.1');
    }
    this.show(peer, 'Command', peer.header, HEADER.Command).decisive = 'MemorySpace';
    const reason = `MemorySpace is 1, so ${claims}, and ${sender.id} has no ACS to send the request to the IOMMU.`;
    return this.bypass(reason, '6.12.1');
  }

  private cannotMaster(sender: PciFunction): Outcome {
    const owner = sender.physical;
    if (!owner.awake && owner.power) {
      this.show(owner, 'PM Control', owner.power, PM.Control).decisive = 'PowerState';
      return this.stop('bus-master', `PowerState is D3hot in ${owner.id}, so no request leaves it.`, '5.3.1.4');
    }
    this.show(sender, 'Command', sender.header, HEADER.Command).decisive = 'BusMaster';
    return this.stop('bus-master', `BusMaster is 0 in ${sender.id}, so no request leaves it.`, '7.5.1.1.3');
  }

  private show(owner: PciFunction, name: string, file: RegisterFile, register: AnyRegister): Step {
    const step = registerStep(`${owner.id} ${name}`, file, register);
    this.steps.push(step);
    return step;
  }

  private stop(fault: DmaFault, reason: string, section: string): Outcome {
    return { result: 'faulted', fault, reason, section: `PCIe §${section}` };
  }

  private bypass(reason: string, section?: string): Outcome {
    const physical = hex(addressOf(this.probe.page, this.probe.offset));
    return { result: 'bypassed', physical, reason, ...(section && { section: `PCIe §${section}` }) };
  }
}
