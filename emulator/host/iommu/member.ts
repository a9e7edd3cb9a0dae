/** A device's place in the IOMMU core: its driver handle, its MSIs and its page requests. */
import type { HostDevice } from '../device.js';
import type {
  Master,
  MasterHandle,
  MsiMessage,
  PageRequestReport,
  ReservedRegion,
  ResponseCode,
} from '../drivers/driver.js';
import type { PageFault, RequestedPage } from './faults.js';
import type { Group } from './group.js';
import type { IommuUnit } from './unit.js';

/** A device that never ends its groups must not use up memory. */
const MAX_PARTIAL_REQUESTS = 4096;

export class Member {
  readonly handle: MasterHandle;
  readonly reservedRegions: readonly ReservedRegion[];
  private partial: PageRequestReport[] = [];
  private readonly unanswered = new Set<PageFault>();

  constructor(
    readonly device: HostDevice,
    readonly master: Master,
    readonly unit: IommuUnit,
    public group: Group,
  ) {
    this.handle = unit.driver.probe(master);
    this.reservedRegions = [...(this.handle.reservedRegions ?? []), ...(unit.msiWindow ? [unit.msiWindow] : [])];
    unit.add(this);
  }

  /** How wide its PASIDs can be; 0 if it has none. */
  get pasidBits(): number {
    if (!this.unit.has('pasid') || !this.handle.attachPasid) return 0;
    return Math.min(this.master.pasidBits ?? 0, this.unit.driver.pasidBits ?? 20);
  }

  /** The address at which the device reaches an MSI doorbell, through its present domain. */
  doorbellAddress({ address }: MsiMessage): number {
    const { domain } = this.group;
    return typeof domain === 'string' || !this.unit.msiWindow ? address : domain.mapDoorbell(address);
  }

  requestPage(request: PageRequestReport, respond: (code: ResponseCode) => void): void {
    if (!request.last) {
      if (this.partial.length < MAX_PARTIAL_REQUESTS) this.partial.push(request);
      return;
    }
    const inGroup = ({ group, pasid }: PageRequestReport): boolean =>
      group === request.group && pasid === request.pasid;
    const pages = [...this.partial.filter(inGroup), request].map(pageOfRequest);
    this.partial = this.partial.filter((other) => !inGroup(other));

    const { cpu } = this.unit.services;
    const { unanswered } = this;
    const { streamId, pasid, iova, write } = request;
    const fault: PageFault = {
      ...pageOfRequest(request),
      device: this.device.id,
      pasid,
      group: request.group,
      pages,
      get answered() {
        return !unanswered.has(fault);
      },
      respond: (code) => {
        if (!unanswered.delete(fault)) return;
        cpu.unanswered--;
        if (code !== 'success') {
          this.unit.report(
            { fault: 'translation', reason: 'page request refused', streamId, pasid, iova, write },
            this,
          );
        }
        respond(code);
      },
    };
    unanswered.add(fault);
    cpu.unanswered++;
    cpu.defer(() => this.deliver(fault));
  }

  /** Refuses the page requests that `select` takes, before the domain that they were for goes. */
  refusePageRequests(select: (pasid: number | undefined) => boolean): void {
    this.partial = this.partial.filter(({ pasid }) => !select(pasid));
    for (const fault of this.unanswered) if (select(fault.pasid)) fault.respond('invalid');
  }

  release(): void {
    this.refusePageRequests(() => true);
    this.handle.release(this.unit.remove(this));
  }

  private deliver(fault: PageFault): void {
    if (fault.answered) return;
    const domain = this.group.handlerDomain(fault.pasid);
    const handler = typeof domain === 'string' ? undefined : domain.onPageFault;
    const fail = (error: unknown): never => {
      fault.respond('invalid');
      throw error;
    };
    try {
      const answer = handler ? handler(fault) : 'invalid';
      if (typeof answer === 'string') fault.respond(answer);
      else answer?.then(fault.respond, (error: unknown) => this.unit.services.cpu.defer(() => fail(error)));
    } catch (error) {
      fail(error);
    }
  }
}

function pageOfRequest({ iova, read, write, execute = false, privileged = false }: PageRequestReport): RequestedPage {
  return { iova, read, write, execute, privileged };
}
