/** The public API. Whatever is exported here keeps working in every later release. */
/// <reference types="node" preserve="true" />

// Machines and scenarios: docs/machines.md, docs/scenarios.md.
export { InputError } from '../devices/core/errors.js';
export type { Finding } from '../iommu/common/sanitizer.js';
export { createMachine, type MachineOptions } from './machine/create.js';
export { loadMachine } from './snapshot/load.js';
export type { Machine } from './machine/machine.js';
export { scenario, type Scenario, type ScenarioContext, type ScenarioOptions } from './scenarios/scenario.js';

// Traces: docs/traces.md.
export type { TraceEvent, TraceKind } from '../devices/core/trace.js';
export { StoredFileError } from './util/framing.js';
export { eventFilter, type TraceFilter } from './trace/filter.js';
export { readTrace } from './trace/reader.js';
export { isEvent, type RecordedEvent, type TraceRecord } from './trace/records.js';
export { TraceWriter, type TraceWriterOptions } from './trace/writer.js';

// Explanations and snapshots: docs/explain.md, docs/snapshots.md.
export type { LoggedFault } from '../iommu/common/explanation.js';
export type { Access, Explanation } from './machine/access.js';
export { decodeKernelLog } from './explain/kernel-log.js';
export { formatExplanation } from './explain/text.js';
export { saveSnapshot } from './snapshot/file.js';

// Devices of your own: docs/devices.md.
export { offsetOf, pageOf } from '../devices/core/bits.js';
export { address, bit, bits, layout } from '../devices/core/layout.js';
export { register } from '../devices/core/register.js';
export { RegisterFile } from '../devices/core/register-file.js';
export { defineDevice, property } from '../devices/endpoints/define-device.js';

// The host stack: docs/host.md.
export type { DeviceDriver, DeviceRef, HostDevice } from './host/device.js';
export { DmaError, type TestDevice } from './host/endpoints/test-device.js';
export { HostError } from './host/errno.js';
export { Host, type HostOptions } from './host/host.js';
export type { Domain, DomainOptions } from './host/iommu/domain.js';
export type { Fault, PageFault } from './host/iommu/faults.js';
export type { Group } from './host/iommu/group.js';
export type { Mapping } from './host/iommu/mapping.js';
export type { BoundDevice } from './host/iommufd/bound-device.js';
export type { Iommufd } from './host/iommufd/context.js';
export type { Hwpt } from './host/iommufd/hwpt.js';
export type { Ioas } from './host/iommufd/ioas.js';
export type { PciDevice } from './host/pci/device.js';
export type { VfioDevice } from './host/vfio/device.js';
export type { RawDevice } from './host/vfio/raw.js';
export { VfioUserClient } from './vfio-user/client.js';
export type { VfioUserInterrupt } from './vfio-user/client-interrupt.js';
export type { VfioUserRegion } from './vfio-user/client-region.js';
export { VfioUserError } from './vfio-user/wire.js';

// The test device: docs/dma-engine.md.
export { DmaEngine } from './host/endpoints/dma-engine.js';
export type { EngineChannel } from './host/endpoints/dma-engine-channel.js';
export type { EngineDescriptor, EngineResult } from './host/endpoints/dma-engine-descriptor.js';
