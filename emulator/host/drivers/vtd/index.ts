/** The driver for Intel VT-d, in legacy and scalable mode. */
import { PAGE_SIZE } from '../../../../devices/core/bits.js';
import { INTERRUPT_RANGE } from '../../../../iommu/vtd/layouts/interrupts.js';
import { CAP, ECAP, GSTS, RTADDR } from '../../../../iommu/vtd/layouts/registers.js';
import { HostError } from '../../errno.js';
import { IdPool } from '../../id-pool.js';
import type { Attachment, DriverContext, DriverFactory, Master, MasterHandle } from '../driver.js';
import { createDomain, createUserDomain, hardwareInfo, hasStage, spaceOf } from './domains.js';
import { FaultReader } from './faults.js';
import { Hardware } from './hardware.js';
import { InterruptRemapping } from './interrupts.js';
import { QueuedInvalidator, RegisterInvalidator } from './invalidator.js';
import { PageRequestReader } from './page-requests.js';
import { contextCache, iotlb, pasidCache } from './requests.js';
import { Space } from './space.js';
import { Stream } from './stream.js';
import { RootTable } from './tables.js';

export const vtdDriver: DriverFactory = (context) => {
  const hardware = new Hardware(context);
  const { uses, registers } = hardware;
  const streams = new Map<number, Stream>();
  for (const region of hardware.firmware.rmrrs) keepClear(context, region);
  const status = registers.read(GSTS);
  if (GSTS.TES.of(status)) hardware.command('TE', false);
  if (GSTS.IRES.of(status)) hardware.command('IRE', false);
  if (GSTS.QIES.of(status)) hardware.command('QIE', false);

  const root = new RootTable(context, uses.scalable);
  registers.write(RTADDR, RTADDR.pack64({ RTA: root.address, TTM: uses.scalable ? 'scalable' : 'legacy' }));
  hardware.command('SRTP');
  const distrust = (streamId: number): void => {
    streams.get(streamId)?.distrust();
    context.reportFault({ fault: 'blocked', reason: 'ITE', streamId });
  };
  const invalidator = uses.queuedInvalidation
    ? new QueuedInvalidator(hardware, distrust)
    : new RegisterInvalidator(hardware);
  if (!hardware.has(CAP.ESRTPS))
    invalidator.submit([contextCache(), ...(uses.scalable ? [pasidCache()] : []), iotlb()]);

  // Caching mode reserves domain ID 0.
  const domainIds = new IdPool('domain IDs', 1, 2 ** (4 + 2 * hardware.get(CAP.ND)) - 1);
  const unit = { hardware, invalidator, domainIds };
  const identity = new Space(unit);
  const faults = new FaultReader(hardware, streams);
  const pageRequests = uses.pri ? new PageRequestReader(unit, streams) : undefined;
  const remapping = uses.interruptRemapping ? new InterruptRemapping(unit) : undefined;
  hardware.command('TE');

  function probe(master: Master): MasterHandle {
    const { streamIds } = master;
    const owner = streamIds.length === 1 ? master : undefined;
    const own = streamIds.map((sid) => {
      const stream = streams.get(sid) ?? new Stream(unit, sid, root.entryOf(sid), owner, () => pageRequests?.poll());
      streams.set(sid, stream);
      return stream;
    });
    const attach = (pasid: number | undefined, target: Attachment): void => {
      const space = target === 'blocking' ? undefined : target === 'identity' ? identity : spaceOf(target);
      for (const stream of own) stream.attach(pasid, space);
    };
    const direct = hardware.firmware.rmrrs.filter(({ devices }) => devices.includes(master.id));
    return {
      reservedRegions: [
        ...direct.map(({ base, size }) => ({ kind: 'direct' as const, base, size })),
        { kind: 'msi', ...INTERRUPT_RANGE },
      ],
      attach: (target) => attach(undefined, target),
      ...(own[0].master === master && { attachPasid: attach }),
      ...(remapping && { remapMsi: (target) => remapping.remap(target, streamIds) }),
      release(unused) {
        for (const sid of unused) {
          streams.get(sid)?.release();
          streams.delete(sid);
        }
      },
    };
  }

  return {
    features: featuresOf(hardware),
    pasidBits: hardware.get(ECAP.PSS) + 1,
    probe,
    createDomain: (request) => createDomain(unit, request),
    createUserDomain: (parent, data, { recoverable }) => createUserDomain(unit, parent, data, recoverable),
    hardwareInfo: () => hardwareInfo(hardware),
    pollFaults() {
      faults.poll();
      pageRequests?.poll();
    },
  };
};

/** Takes an RMRR from the allocator before any table can land in it. One that is not in free RAM needs no taking. */
function keepClear({ pages }: DriverContext, { base, size }: { base: number; size: number }): void {
  try {
    pages.allocate(size, { from: base, below: base + size, align: PAGE_SIZE });
  } catch (error) {
    if (!(error instanceof HostError)) throw error;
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
