/** What the machine asks of every IOMMU model. */
import type { z } from 'zod';
import type { AddressSpace } from '../../devices/core/address-space.js';
import type { TranslationAgent } from '../../devices/core/ats.js';
import type { ComponentType, JsonObject, PlatformComponent, PlatformContext } from '../../devices/core/component.js';
import type { DeviceTreeProperties } from '../../devices/core/device-tree.js';
import { NO_PASID, type DmaRequest, type DmaRoute } from '../../devices/core/dma.js';
import type { CacheMode } from './cache.js';
import type { DriverLog } from './driver-log.js';
import type { Inspector, LogDecoder } from './explanation.js';
import type { AcpiContext, AcpiDescription, PlacedUnit } from './firmware.js';
import type { Injector, FaultKind } from './injector.js';
import type { Sanitizer } from './sanitizer.js';

export interface IommuContext extends PlatformContext {
  readonly base: number;
  readonly memory: AddressSpace;
  readonly cacheMode: CacheMode;
  readonly sanitizer: Sanitizer;
  /** Absent where a model is built on its own. */
  readonly injector?: Injector;
}

/** A platform device's connection to an IOMMU. */
export interface MasterPort {
  /** The machine puts it into each request before it calls `route`. */
  readonly streamId: number;
  readonly route: DmaRoute;
  /** For the device's node: `iommus`, and what goes with it. */
  readonly deviceTree: DeviceTreeProperties;
  /** Further fields for the device's entry in `describe`. */
  readonly describe?: JsonObject;
}

/** `dma` translates by `request.streamId`, rewrites `request.page` and passes the request on to memory. */
export interface Iommu<Master = unknown> extends PlatformComponent, TranslationAgent {
  inspect(): Inspector;
  /** The kinds of fault for which it asks the injector. */
  readonly injectable?: readonly FaultKind[];
  /** It is meant for one master and has one, so a device that names no IOMMU goes to the next if there is any. */
  readonly isOccupied?: boolean;
  /** Throws InputError if a property names a device wrongly. `types` also has the default devices that are left out. */
  checkDevices?(types: ReadonlyMap<string, string>): void;
  /** Connects a platform device, choosing for it whatever its entry leaves open. It throws InputError on a clash. */
  connectMaster?(id: string, master: Master): MasterPort;
}

export interface IommuType<Properties = unknown, Master = unknown> extends ComponentType<Properties> {
  /** The keys that a platform device's entry may have behind this IOMMU, such as `streamId`, or `larb` and `port`. */
  readonly master?: z.ZodObject & z.ZodType<Master>;
  readonly decodeLog: LogDecoder;
  readonly driverLog: DriverLog;
  /** The files of its driver in Linux's tree, or folders with a closing slash. `--coverage` sums up each. */
  readonly driverFiles: readonly string[];
  /** The ACPI tables for all of a machine's units of this type. It throws InputError for what they cannot express. */
  describeInAcpi?(units: readonly PlacedUnit<Iommu>[], context: AcpiContext): AcpiDescription;
  create(context: IommuContext, properties: Properties): Iommu<Master>;
}

/** Reports a request that was refused or held, under the architecture's name for the fault. */
export function traceFault(
  { id, trace }: IommuContext,
  name: string,
  request: Pick<DmaRequest, 'device' | 'streamId' | 'pasid' | 'address' | 'write'>,
  message?: { data?: number; length: number },
): void {
  if (!trace.fault.active) return;
  const { device, streamId, pasid, address, write } = request;
  trace.fault.emit(id, { name, device, streamId, address, write, ...(pasid !== NO_PASID && { pasid }), ...message });
}
