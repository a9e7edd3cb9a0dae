/**
 * What the IOMMU core asks of a driver, and what it gives one. A driver refuses by throwing HostError.
 *
 * Device addresses are 4 KiB page numbers here, as on the DMA path. Physical addresses and sizes are in bytes.
 */
import type { PageResponse } from '../../../devices/core/ats.js';
import type { JsonObject } from '../../../devices/core/component.js';
import type { HostBus } from '../bus.js';
import type { FixedComponent } from '../hardware.js';
import type { PageSource, TableMemory } from '../page-allocator.js';
import type { StaleRange } from './gather.js';
import type { PageTable } from './page-table.js';

/**
 * The names that the core acts on. A driver adds any others that its scenarios need.
 *
 * - `read-only`: permissions are enforced. Without it the core refuses every mapping but a read-write one.
 * - `write-only`: the default format keeps a device from reading a write-only page.
 * - `identity`, `blocking`: `attach` takes these. Without `blocking` the core attaches an empty domain.
 * - `shared-table`: all masters translate through one domain at a time, so the core puts them in one group.
 * - `translated-msi`: an MSI is translated like any write, so the core maps the doorbell into each domain.
 * - `isolated-msi`: a device can raise only the interrupts that it was given.
 * - `pri`, `stall`: a domain may be `recoverable`.
 */
export type CoreFeature =
  | 'read-only'
  | 'write-only'
  | 'identity'
  | 'blocking'
  | 'shared-table'
  | 'translated-msi'
  | 'isolated-msi'
  | 'stage1'
  | 'stage2'
  | 'nesting'
  | 'dirty-tracking'
  | 'pasid'
  | 'ats'
  | 'pri'
  | 'stall';

export interface MsiMessage {
  readonly address: number;
  readonly data: number;
}

/** Handlers run outside all device and driver code, so they may use the bus and wait. */
export interface DriverInterrupts {
  /** Handles the wired line that this IOMMU took under that name. */
  onLine(name: string, handler: () => void): void;
  /** A message that calls the handler, for the IOMMU's own MSIs. Undefined without an MSI controller. */
  allocateMessage(handler: () => void): MsiMessage | undefined;
}

/**
 * `translation`: nothing is mapped there. `permission`: the mapping forbids the access. `access`: its access flag is
 * clear. `address-size`: an address is too wide. `walk`: a table could not be read or is malformed. `blocked`: the
 * device or its PASID has no valid configuration. `interrupt`: a remapped MSI was refused.
 */
export type FaultKind = 'translation' | 'permission' | 'access' | 'address-size' | 'walk' | 'blocked' | 'interrupt';

export interface FaultReport {
  readonly fault: FaultKind;
  /** The architecture's own name: `F_TRANSLATION`. */
  readonly reason: string;
  /** As in the device's entry of `describe`. Left out where the IOMMU has one master and does not say. */
  readonly streamId?: number;
  readonly pasid?: number;
  /** As exact as the hardware reports it. */
  readonly iova?: bigint;
  readonly write?: boolean;
  /** The rest of the record: `{ stage: 2 }`, `{ larb: 1, port: 3 }`. */
  readonly details?: Readonly<Record<string, number | bigint | string | boolean>>;
}

/** A fault that the device waits on: a PRI request, or a stalled access, which is a group of one. */
export interface PageRequestReport {
  readonly streamId?: number;
  readonly pasid?: number;
  readonly iova: bigint;
  readonly read: boolean;
  readonly write: boolean;
  readonly execute?: boolean;
  readonly privileged?: boolean;
  readonly group: number;
  readonly last: boolean;
}

export type ResponseCode = PageResponse['code'];

export interface DriverContext {
  readonly id: string;
  readonly base: number;
  readonly bus: HostBus;
  readonly pages: PageSource;
  readonly interrupts: DriverInterrupts;
  /** This IOMMU's entry in `describe`, which the driver reads with a schema of its own. */
  readonly firmware: JsonObject;
  /** The fixed parts of the chip, which an IOMMU's properties may name. */
  readonly blocks: readonly FixedComponent[];
  /** The user's choices for this driver, from `new Host(machine, { driver: { scalable: false } })`. */
  readonly options: JsonObject;
  reportFault(report: FaultReport): void;
  /** The core calls `respond` of a group's last request exactly once, now or later, and before the master's release. */
  requestPage(request: PageRequestReport, respond: (code: ResponseCode) => void): void;
}

/** A device, as its IOMMU's driver sees it. A capability is absent if the device, or the way to it, lacks it. */
export interface Master {
  readonly id: string;
  /** Its own first, then its DMA aliases. Masters of one group may have IDs in common. */
  readonly streamIds: readonly number[];
  /** Its entry in `describe`. No driver reads it, but it is public. */
  readonly firmware: JsonObject;
  readonly pci?: {
    readonly requesterId: number;
    /** For a virtual function, the requester ID of its physical function. */
    readonly physicalFunction?: number;
  };
  readonly ats?: {
    readonly queueDepth: number;
    enable(pageShift: number): void;
    disable(): void;
  };
  readonly pri?: {
    /** Whether responses must carry the PASID of their request. */
    readonly responseNeedsPasid: boolean;
    enable(outstandingRequests: number): void;
    disable(): void;
  };
  /** The core enables the capability before `probe`. */
  readonly pasidBits?: number;
  readonly pasidAttributes?: { readonly execute: boolean; readonly privileged: boolean };
}

/**
 * `direct`: must stay mapped one to one. `relaxable`: the same, until a user takes the device. `msi`: hardware takes
 * it for interrupts. `software-msi`: the core maps the doorbell there. `reserved`: the device cannot use it.
 */
export type ReservedKind = 'direct' | 'relaxable' | 'msi' | 'software-msi' | 'reserved';

export interface ReservedRegion {
  readonly kind: ReservedKind;
  readonly base: number;
  readonly size: number;
}

export interface DomainRequest {
  /** By default the driver's choice. */
  readonly stage?: 1 | 2;
  /** Nested domains will stand on this one. */
  readonly nestParent?: boolean;
  /** A first stage on top of this domain. Its output addresses, and those of `memory`, are the parent's input. */
  readonly parent?: PagingDomain;
  /** Where the page table goes. */
  readonly memory: TableMemory;
  readonly dirtyTracking?: boolean;
  /** Faults are to go to `requestPage`: the driver turns on PRI or stalls for the masters that it attaches. */
  readonly recoverable?: boolean;
  /** The driver's own choices, such as `{ granule: 65536 }`. It refuses a key that it does not know with EINVAL. */
  readonly format?: JsonObject;
}

/** The core maps and unmaps in `table`, and calls the rest when that is due. */
export interface PagingDomain {
  readonly table: PageTable;
  /** Drops these ranges from every TLB, walk cache and device TLB, and waits until that is complete. */
  invalidate(ranges: readonly StaleRange[]): void;
  invalidateAll(): void;
  /** For hardware that caches invalid entries: called after each map. */
  mapped?(page: number, pages: number): void;
  /** For hardware with a switch for dirty tracking. */
  setDirtyTracking?(enabled: boolean): void;
  /** Nothing is attached any more. Gives back its ID, with nothing cached under it. The core then frees `table`. */
  destroy(): void;
}

/** Data in one of the structures of Linux's iommufd.h, with the number of its type there. */
export interface TypedData {
  readonly type: number;
  readonly bytes: Uint8Array;
}

/** A first stage whose tables belong to the user. */
export interface UserDomain {
  /** One entry of IOMMU_HWPT_INVALIDATE, complete on return. With no bytes, it only checks the type. */
  invalidate(request: TypedData): void;
  destroy(): void;
}

export type Attachment = PagingDomain | UserDomain | 'identity' | 'blocking';

/** A master that its driver has taken on. */
export interface MasterHandle {
  readonly reservedRegions?: readonly ReservedRegion[];
  /**
   * Replaces what translates requests without a PASID, and leaves nothing of the old one cached for this master, in
   * its own ATS cache either. If it throws, the old one still holds. A driver enables ATS here where it can.
   */
  attach(target: Attachment): void;
  /** The same for one PASID, from 1 up. `blocking` detaches it. */
  attachPasid?(pasid: number, target: Attachment): void;
  /** Interrupt remapping: the message that this master must send for the CPU to get `target`. */
  remapMsi?(target: MsiMessage): MsiMessage & { release(): void };
  /**
   * Detaches and forgets the master, which may be gone already.
   * @param unused Those of its stream IDs that no other master has. They must be left blocked.
   */
  release(unused: readonly number[]): void;
}

export interface IommuDriver {
  readonly features: ReadonlySet<CoreFeature | (string & {})>;
  /** With the feature `pasid`. */
  readonly pasidBits?: number;
  /** An `attach` follows at once. */
  probe(master: Master): MasterHandle;
  /** It throws EOPNOTSUPP for what the hardware cannot do. The core attaches a domain to this IOMMU's masters only. */
  createDomain(request: DomainRequest): PagingDomain;
  /** IOMMU_HWPT_ALLOC with driver data, to which `copyDriverData` applies. */
  createUserDomain?(parent: PagingDomain, data: TypedData, options: { readonly recoverable: boolean }): UserDomain;
  /** For IOMMU_GET_HW_INFO. */
  hardwareInfo?(): TypedData;
  /** Reports what the hardware has recorded, without waiting for an interrupt. */
  pollFaults(): void;
}

/** Resets and enables the IOMMU. Masters that have not been probed are blocked, where the hardware can do that. */
export type DriverFactory = (context: DriverContext) => IommuDriver;
