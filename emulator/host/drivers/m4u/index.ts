/** The M4U's driver. All masters translate through one domain at a time, and every mapping is readable and writable. */
import * as z from 'zod';
import { GiB, hex, pow2 } from '../../../../devices/core/bits.js';
import { integer } from '../../../../devices/core/properties.js';
import { MASTER_PAGES } from '../../../../iommu/short-descriptor/format.js';
import { HostError } from '../../errno.js';
import { parseChoices } from '../choices.js';
import type { DomainRequest, DriverContext, IommuDriver, Master, MasterHandle, PagingDomain } from '../driver.js';
import type { StaleRange } from '../gather.js';
import { PageTable } from '../page-table.js';
import { shortTableFormat } from '../short-format.js';
import { Hardware } from './hardware.js';

/** The CPU's addresses that an M4U in 4GB mode can reach. */
const REMAPPED = { first: GiB, end: 5 * GiB };

const FORMAT = z.strictObject({ region: integer(0, 3).default(0) });

class M4uDomain implements PagingDomain {
  constructor(
    private readonly driver: M4uDriver,
    readonly table: PageTable,
    /** The 4 GiB that its masters' 32-bit addresses are placed in. */
    readonly region: number,
  ) {}

  invalidate(ranges: readonly StaleRange[]): void {
    for (const { page, pages } of ranges) this.mapped(page, pages);
  }

  invalidateAll(): void {
    if (this.driver.active === this) this.driver.hardware.flushAll();
  }

  /** The prefetch TLB holds invalid descriptors too. */
  mapped(page: number, pages: number): void {
    if (this.driver.active === this) this.driver.hardware.flushRange(page, pages);
  }

  destroy(): void {
    if (this.driver.active === this) this.driver.activate(undefined);
  }
}

export class M4uDriver implements IommuDriver {
  readonly features: ReadonlySet<string>;
  readonly hardware: Hardware;
  /** The domain whose table the M4U walks. */
  active: M4uDomain | undefined;
  private readonly regions: number;
  private readonly emptyTable: number;

  constructor(private readonly context: DriverContext) {
    this.hardware = new Hardware(context);
    const { format, hasFourGigabyteMode } = this.hardware.soc;
    this.regions = pow2(format.inputBits - 32);
    this.features = new Set([
      'identity',
      'shared-table',
      ...(this.regions > 1 ? ['iova-regions'] : []),
      ...(hasFourGigabyteMode ? ['4gb-mode'] : []),
    ]);
    this.emptyTable = context.pages.allocate(4 * pow2(format.level1Bits), { below: 4 * GiB });
    this.activate(undefined);
    context.interrupts.onLine('fault', () => this.pollFaults());
  }

  probe({ streamIds: [streamId] }: Master): MasterHandle {
    return {
      attach: (target) => {
        if (target instanceof M4uDomain) this.activate(target);
        else if (target !== 'identity') throw new HostError('EOPNOTSUPP', 'an M4U cannot block one master');
        this.hardware.setPort(streamId, target === 'identity' ? undefined : target.region);
      },
      // A port that is not translated reaches all memory, so the nearest thing to blocking it is to leave it on.
      release: () => this.hardware.setPort(streamId, 0),
    };
  }

  createDomain({ format: choices, memory }: DomainRequest): PagingDomain {
    const { region } = parseChoices(FORMAT, choices, 'an M4U format');
    const { soc, fourGigabyteMode } = this.hardware;
    if (region >= this.regions) throw new HostError('EOPNOTSUPP', `${soc.name} has 32-bit IOVAs, so only region 0`);
    const format = shortTableFormat(soc.format, (physical) => this.output(physical));
    const aperture = { first: region * MASTER_PAGES, last: (region + 1) * MASTER_PAGES - 1 };
    const outputBits = soc.hasFourGigabyteMode && !fourGigabyteMode ? 32 : format.outputBits;
    return new M4uDomain(this, new PageTable({ ...format, aperture, outputBits }, memory), region);
  }

  pollFaults(): void {
    for (const report of this.hardware.takeFaults()) this.context.reportFault(report);
  }

  activate(domain: M4uDomain | undefined): void {
    this.active = domain;
    this.hardware.useTable(domain?.table.root ?? this.emptyTable);
  }

  private output(physical: number): number {
    if (this.hardware.fourGigabyteMode && (physical < REMAPPED.first || physical >= REMAPPED.end)) {
      throw new HostError('ERANGE', `in 4GB mode the M4U cannot reach physical address ${hex(physical)}`);
    }
    return this.hardware.output(physical);
  }
}
