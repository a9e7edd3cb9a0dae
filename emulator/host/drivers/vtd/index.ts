/** The driver for Intel VT-d, in legacy and scalable mode. */
import { PAGE_SIZE } from '../../../../devices/core/bits.js';
import { INTERRUPT_RANGE } from '../../../../iommu/vtd/layouts/interrupts.js';
import { CAP, ECAP, GSTS, RTADDR } from '../../../../iommu/vtd/layouts/registers.js';
import { HostError } from '../../errno.js';
import { IdPool } from '../../id-pool.js';
import type {
  Attachment,
  DomainRequest,
  DriverContext,
  DriverFactory,
  IommuDriver,
  Master,
  MasterHandle,
  PagingDomain,
  TypedData,
  UserDomain,
} from '../driver.js';
import { createDomain, createUserDomain, hardwareInfo, hasStage, spaceOf } from './domains.js';
import { FaultReader } from './faults.js';
import { Hardware } from './hardware.js';
import { InterruptRemapping } from './interrupts.js';
import { QueuedInvalidator, RegisterInvalidator } from './invalidator.js';
import { PageRequestReader } from './page-requests.js';
import { contextCache, iotlb, pasidCache } from './requests.js';
import { Space, type Unit } from './space.js';
import { Stream } from './stream.js';
import { RootTable } from './tables.js';

export const vtdDriver: DriverFactory = (context) => new VtdDriver(context);

class VtdDriver implements IommuDriver {
  readonly features: ReadonlySet<string>;
  readonly pasidBits: number;
  private readonly unit: Unit;
  private readonly root: RootTable;
  private readonly identity: Space;
  private readonly streams = new Map<number, Stream>();
  private readonly faults: FaultReader;
  private readonly pageRequests: PageRequestReader | undefined;
  private readonly remapping: InterruptRemapping | undefined;

  constructor(private readonly context: DriverContext) {
    const hardware = new Hardware(context);
    const { uses, registers } = hardware;
    this.features = featuresOf(hardware);
    this.pasidBits = hardware.get(ECAP.PSS) + 1;
    for (const region of hardware.firmware.rmrrs) this.keepClear(region);
    const status = registers.read(GSTS);
    if (GSTS.TES.of(status)) hardware.command('TE', false);
    if (GSTS.IRES.of(status)) hardware.command('IRE', false);
    if (GSTS.QIES.of(status)) hardware.command('QIE', false);

    this.root = new RootTable(context, uses.scalable);
    registers.write(RTADDR, RTADDR.pack64({ RTA: this.root.address, TTM: uses.scalable ? 'scalable' : 'legacy' }));
    hardware.command('SRTP');
    const invalidator = uses.queuedInvalidation
      ? new QueuedInvalidator(hardware, (sid) => this.distrust(sid))
      : new RegisterInvalidator(hardware);
    if (!hardware.has(CAP.ESRTPS))
      invalidator.submit([contextCache(), ...(uses.scalable ? [pasidCache()] : []), iotlb()]);

    // Caching mode reserves domain ID 0.
    const domainIds = new IdPool('domain IDs', 1, 2 ** (4 + 2 * hardware.get(CAP.ND)) - 1);
    this.unit = { hardware, invalidator, domainIds };
    this.identity = new Space(this.unit);
    this.faults = new FaultReader(hardware, this.streams);
    this.pageRequests = uses.pri ? new PageRequestReader(this.unit, this.streams) : undefined;
    this.remapping = uses.interruptRemapping ? new InterruptRemapping(this.unit) : undefined;
    hardware.command('TE');
  }

  probe(master: Master): MasterHandle {
    const { remapping } = this;
    const { streamIds } = master;
    const streams = streamIds.map((sid) => this.streamOf(sid, streamIds.length === 1 ? master : undefined));
    const attach = (pasid: number | undefined, target: Attachment): void => {
      const space = target === 'blocking' ? undefined : target === 'identity' ? this.identity : spaceOf(target);
      for (const stream of streams) stream.attach(pasid, space);
    };
    const direct = this.unit.hardware.firmware.rmrrs.filter(({ devices }) => devices.includes(master.id));
    return {
      reservedRegions: [
        ...direct.map(({ base, size }) => ({ kind: 'direct' as const, base, size })),
        { kind: 'msi', ...INTERRUPT_RANGE },
      ],
      attach: (target) => attach(undefined, target),
      ...(streams[0].master === master && { attachPasid: attach }),
      ...(remapping && { remapMsi: (target) => remapping.remap(target, streamIds) }),
      release: (unused) => {
        for (const sid of unused) {
          this.streams.get(sid)?.release();
          this.streams.delete(sid);
        }
      },
    };
  }

  createDomain(request: DomainRequest): PagingDomain {
    return createDomain(this.unit, request);
  }

  createUserDomain(parent: PagingDomain, data: TypedData, { recoverable }: { recoverable: boolean }): UserDomain {
    return createUserDomain(this.unit, parent, data, recoverable);
  }

  hardwareInfo(): TypedData {
    return hardwareInfo(this.unit.hardware);
  }

  pollFaults(): void {
    this.faults.poll();
    this.pageRequests?.poll();
  }

  private streamOf(sid: number, master: Master | undefined): Stream {
    const stream =
      this.streams.get(sid) ??
      new Stream(this.unit, sid, this.root.entryOf(sid), master, () => this.pageRequests?.poll());
    this.streams.set(sid, stream);
    return stream;
  }

  private distrust(streamId: number): void {
    this.streams.get(streamId)?.distrust();
    this.context.reportFault({ fault: 'blocked', reason: 'ITE', streamId });
  }

  /** Takes an RMRR from the allocator before any table can land in it. One that is not in free RAM needs no taking. */
  private keepClear({ base, size }: { base: number; size: number }): void {
    try {
      this.context.pages.allocate(size, { from: base, below: base + size, align: PAGE_SIZE });
    } catch (error) {
      if (!(error instanceof HostError)) throw error;
    }
  }
}

function featuresOf(hardware: Hardware): Set<string> {
  const { scalable, ats, pri, interruptRemapping, postedInterrupts } = hardware.uses;
  const features = {
    'read-only': true,
    'write-only': hasStage(hardware, 2),
    identity: hardware.has(ECAP.PT),
    blocking: true,
    'isolated-msi': interruptRemapping,
    stage1: hasStage(hardware, 1),
    stage2: hasStage(hardware, 2),
    nesting: scalable && hardware.has(ECAP.NEST),
    'dirty-tracking': scalable && hardware.has(ECAP.SSADS) && hardware.has(ECAP.SMPWCS),
    pasid: scalable && hardware.has(ECAP.PASID),
    ats,
    pri,
    scalable,
    'posted-interrupts': postedInterrupts,
  };
  return new Set(Object.entries(features).flatMap(([name, present]) => (present ? [name] : [])));
}
