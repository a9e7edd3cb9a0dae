/** What a machine file can choose about a remapping unit, and the features that follow from it. */
import * as z from 'zod';
import { PAGE_SIZE } from '../../devices/core/bits.js';
import { MILLISECOND, SECOND } from '../../devices/core/clock.js';
import { choice, flag, identifier, integer, list, physicalAddress } from '../../devices/core/properties.js';

const on = (description: string): z.ZodDefault<z.ZodType<boolean>> => flag().default(true).describe(description);
const off = (description: string): z.ZodDefault<z.ZodType<boolean>> => flag().default(false).describe(description);

const reservedRegion = z.strictObject({
  base: physicalAddress(PAGE_SIZE),
  size: integer(PAGE_SIZE, 2 ** 32, { multipleOf: PAGE_SIZE }),
  devices: list(identifier()),
});

export const vtdProperties = z.strictObject({
  version: integer(1, 15).default(5).describe('major version; from 6 on there is no register-based invalidation'),
  addressBits: choice(39, 48, 57).default(48).describe('widest second-stage input: 3, 4 or 5 levels (MGAW, SAGAW)'),
  physicalBits: integer(32, 52).default(48).describe('host address width'),
  domainIds: choice(16, 64, 256, 1024, 4096, 16384, 65536).default(65536).describe('number of domain IDs (ND)'),
  faultRecords: integer(1, 128).default(8).describe('number of fault recording registers (NFR)'),
  cachingMode: off('not-present and faulty entries are cached too (CM)'),
  coherent: on('table walks snoop the CPU caches (C, SMPWCS)'),
  snoopControl: on('the SNP and PGSNP bits (SC)'),
  pages2M: on('2 MiB pages in the second stage (SSLPS)'),
  pages1G: on('1 GiB pages in both stages (SSLPS, FS1GP)'),
  passThrough: on('pass-through translation (PT)'),
  pageInvalidation: on('page-selective IOTLB invalidation (PSI)'),
  maxAddressMask: integer(0, 52).optional().describe('widest such invalidation (MAMV); all addresses by default'),
  queuedInvalidation: on('the invalidation queue (QI)'),
  enhancedRootPointers: on('setting a table pointer invalidates the caches (ESRTPS, ESIRTPS)'),
  abortDma: on('abort-DMA mode (ADMS)'),
  scalable: on('scalable mode (SMTS)'),
  firstStage: on('first-stage translation (FSTS)'),
  secondStage: on('second-stage translation in scalable mode (SSTS)'),
  nested: on('nested translation (NEST)'),
  fiveLevelFirstStage: on('first-stage tables of 5 levels (FS5LP)'),
  dirtyTracking: on('accessed and dirty flags in the second stage (SSADS)'),
  extendedAccessed: on('the extended-accessed flag (EAFS)'),
  pasidBits: integer(0, 20).default(20).describe('width of a PASID, or 0 for no requests with one (PASID, PSS)'),
  ridPasid: on('RID_PASID and RID_PRIV (RPS, RPRIVS)'),
  supervisor: on('supervisor requests (SRS)'),
  ats: on('device TLBs (DT, DIT, NWFS)'),
  pri: on('page requests, and draining them (PRS, PDS)'),
  invalidationTimeout: integer(1, 90 * SECOND)
    .default(10 * MILLISECOND)
    .describe('nanoseconds until a device-TLB invalidation times out'),
  absentDevicesTimeOut: off('a device-TLB invalidation for a function that is gone, or has no ATS, times out'),
  interruptRemapping: on('interrupt remapping (IR)'),
  x2apic: on('32-bit APIC IDs (EIM)'),
  postedInterrupts: on('interrupt posting (PI)'),
  rmrrs: list(reservedRegion).default([]).describe('reserved memory regions: base, size and devices'),
  atsRootPorts: list(identifier()).optional().describe('the root ports that the ATSR lists; all by default'),
});

export type VtdProperties = z.output<typeof vtdProperties>;

export interface Features extends VtdProperties {
  readonly maxAddressMask: number;
  /** The first address, and the first page, past the host address width. */
  readonly addressLimit: number;
  readonly pageLimit: number;
}

/** Turns off whatever depends on a feature that is off, so that one property is enough to drop a whole family. */
export function resolveFeatures(properties: VtdProperties): Features {
  const { queuedInvalidation: queue } = properties;
  const scalable = properties.scalable && queue && (properties.firstStage || properties.secondStage);
  const firstStage = properties.firstStage && scalable;
  const secondStage = properties.secondStage && scalable;
  const ats = properties.ats && queue;
  const interruptRemapping = properties.interruptRemapping && queue;
  return {
    ...properties,
    scalable,
    firstStage,
    secondStage,
    ats,
    interruptRemapping,
    pages1G: properties.pages1G && properties.pages2M,
    nested: properties.nested && firstStage && secondStage,
    fiveLevelFirstStage: properties.fiveLevelFirstStage && firstStage,
    extendedAccessed: properties.extendedAccessed && firstStage,
    dirtyTracking: properties.dirtyTracking && secondStage,
    pasidBits: scalable ? properties.pasidBits : 0,
    ridPasid: properties.ridPasid && scalable,
    supervisor: properties.supervisor && scalable,
    pri: properties.pri && ats && scalable,
    x2apic: properties.x2apic && interruptRemapping,
    postedInterrupts: properties.postedInterrupts && interruptRemapping,
    maxAddressMask: properties.pageInvalidation ? (properties.maxAddressMask ?? properties.addressBits - 12) : 0,
    addressLimit: 2 ** properties.physicalBits,
    pageLimit: 2 ** properties.physicalBits / PAGE_SIZE,
  };
}

/** CAP.SAGAW: a bit for each value of AW that the unit takes. */
export function supportedWidths({ addressBits }: Features): number {
  return { 39: 0b0010, 48: 0b0110, 57: 0b1110 }[addressBits];
}
