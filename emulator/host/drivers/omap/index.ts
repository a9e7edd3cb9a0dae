/** The OMAP MMU's driver. An MMU cannot tell its masters apart, and every mapping is readable and writable. */
import * as z from 'zod';
import { pageOf } from '../../../../devices/core/bits.js';
import { flag } from '../../../../devices/core/properties.js';
import { TLB_SLOTS, type FaultName } from '../../../../iommu/omap/layouts/registers.js';
import { ARM_FORMAT } from '../../../../iommu/short-descriptor/format.js';
import { HostError } from '../../errno.js';
import { parseChoices } from '../choices.js';
import type {
  Attachment,
  DomainRequest,
  DriverContext,
  FaultKind,
  IommuDriver,
  MasterHandle,
  PagingDomain,
} from '../driver.js';
import type { StaleRange } from '../gather.js';
import { PageTable } from '../page-table.js';
import { shortTableFormat } from '../short-format.js';
import { Hardware, type Mode, type RecordedFault } from './hardware.js';

const TABLE_FORMAT = shortTableFormat(ARM_FORMAT);
const FORMAT = z.strictObject({ walker: flag().default(true) });
/** With the walker off and an empty TLB, every access ends in a bus error. */
const BLOCKING: Mode = { root: 0, walker: false, stalls: false };

const KINDS: Record<FaultName, FaultKind> = {
  TLBMISS: 'translation',
  TRANSLATIONFAULT: 'translation',
  TABLEWALKFAULT: 'walk',
  MULTIHITFAULT: 'walk',
};

class OmapDomain implements PagingDomain {
  readonly mode: Mode;

  constructor(
    private readonly driver: OmapDriver,
    readonly table: PageTable,
    readonly recoverable: boolean,
    walker: boolean,
  ) {
    this.mode = { root: table.root, walker, stalls: recoverable || !walker };
  }

  invalidate(ranges: readonly StaleRange[]): void {
    if (this.driver.active !== this) return;
    if (ranges.reduce((sum, { pages }) => sum + pages, 0) > TLB_SLOTS) return this.invalidateAll();
    for (const { page, pages } of ranges) {
      for (let done = 0; done < pages; done++) this.driver.hardware.flushPage(page + done);
    }
  }

  invalidateAll(): void {
    if (this.driver.active === this) this.driver.hardware.flushAll();
  }

  destroy(): void {
    if (this.driver.active === this) this.driver.attach('blocking');
  }
}

export class OmapDriver implements IommuDriver {
  readonly features = new Set(['identity', 'blocking', 'stall', 'software-tlb']);
  readonly hardware: Hardware;
  active: OmapDomain | undefined;
  /** The core has a fault, and has not answered yet. */
  private asking = false;

  constructor(private readonly context: DriverContext) {
    this.hardware = new Hardware(context);
    this.hardware.reset();
    this.attach('blocking');
    context.interrupts.onLine('fault', () => this.pollFaults());
  }

  probe(): MasterHandle {
    return {
      attach: (target) => this.attach(target),
      release: (unused) => unused.length > 0 && this.attach('blocking'),
    };
  }

  createDomain({ format, memory, recoverable = false }: DomainRequest): PagingDomain {
    const { walker } = parseChoices(FORMAT, format, 'an OMAP format');
    return new OmapDomain(this, new PageTable(TABLE_FORMAT, memory), recoverable, walker);
  }

  pollFaults(): void {
    const fault = this.asking ? undefined : this.hardware.recordedFault();
    if (!fault) return;
    const domain = this.active;
    const { name, address, write } = fault;
    if (domain && name === 'TLBMISS' && this.refill(domain, fault)) return;
    if (domain?.recoverable && KINDS[name] === 'translation') return this.ask(domain, fault);
    const kind = domain ? KINDS[name] : 'blocked';
    this.context.reportFault({ fault: kind, reason: name, streamId: 0, iova: BigInt(address), write });
    if (domain?.mode.stalls) this.hardware.endStalls(domain.mode);
    else this.hardware.acknowledge();
  }

  attach(target: Attachment): void {
    if (typeof target !== 'string' && !(target instanceof OmapDomain)) {
      throw new HostError('EINVAL', 'the domain is not of an OMAP MMU');
    }
    if (this.active?.mode.stalls) this.hardware.endStalls(this.active.mode);
    this.active = typeof target === 'string' ? undefined : target;
    if (target === 'identity') this.hardware.reset();
    else this.hardware.translate(this.active?.mode ?? BLOCKING);
  }

  private refill(domain: OmapDomain, { address }: RecordedFault): boolean {
    const leaf = domain.table.lookup(pageOf(address));
    if (!leaf) return false;
    // In this order, since the access goes on at the load and may miss again at once.
    this.hardware.acknowledge();
    this.hardware.load(leaf);
    return true;
  }

  /** The interrupt is a level, and an acknowledgement would have the access fault again, so it is masked meanwhile. */
  private ask(domain: OmapDomain, fault: RecordedFault): void {
    const { name, address, write } = fault;
    this.asking = true;
    this.hardware.setInterrupts(false);
    const request = { streamId: 0, iova: BigInt(address), read: !write, write, group: 0, last: true };
    this.context.requestPage(request, (code) => {
      this.asking = false;
      if (code === 'success' && name !== 'TLBMISS') this.hardware.acknowledge();
      else if (code !== 'success' || !this.refill(domain, fault)) this.hardware.endStalls(domain.mode);
      this.hardware.setInterrupts(true);
    });
  }
}
