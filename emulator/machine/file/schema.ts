/** The schema of a machine file. The type of each component checks its own properties. */
import * as z from 'zod';
import { MiB, PAGE_SIZE } from '../../../devices/core/bits.js';
import {
  choice,
  flag,
  identifier,
  integer,
  list,
  physicalAddress,
  quote,
  text,
} from '../../../devices/core/properties.js';
import { CACHE_MODES } from '../../../iommu/common/cache.js';
import { CPUS } from '../platform/platform.js';
import { PLATFORM_TYPES } from '../platform/registry.js';
import { pciSection } from './pci-schema.js';

export const FORMAT_VERSION = 1;
export const MAX_DEVICES = 4096;

/** Checked before all else, since a newer file may differ anywhere. */
export function versionSchemaOf(current: number): z.ZodType<Record<string, unknown>> {
  return z.looseObject({
    version: z.unknown().superRefine((version, context) => {
      if (['bigint', 'number', 'string'].includes(typeof version) && Number(version) === current) return;
      const message =
        version === undefined
          ? `is missing; write "version: ${current}"`
          : `this release reads version ${current}, not ${quote(version)}`;
      context.addIssue({ code: 'custom', message });
    }),
  });
}

export const versionSchema = versionSchemaOf(FORMAT_VERSION);

const range = z.strictObject({
  base: physicalAddress(PAGE_SIZE),
  size: integer(PAGE_SIZE, 2 ** 20 * MiB, { multipleOf: PAGE_SIZE }),
});

const entries = (max: number): z.ZodDefault<z.ZodType<Record<string, unknown>[]>> =>
  z.array(z.looseObject({})).max(max).default([]);

/** One boot of `iommulab linux --thorough`. */
const variant = z.strictObject({
  name: text(80),
  set: z.record(z.string(), z.unknown()).default({}),
  append: text().default(''),
  caches: choice(...CACHE_MODES).optional(),
  cpus: integer(1, 8).optional(),
  el2: flag().default(false).describe('An arm64 kernel starts at EL2, as on servers, and so uses the EL2 regime'),
  /** Bundled guest tests that it leaves out, by the start of their paths. No board has any. */
  without: list(text(256)).default([]),
});

const linux = z.strictObject({
  modules: list(text(256)).default([]).describe('Kernel modules to load'),
  append: text().default('').describe('Kernel arguments'),
  qemuCpu: text(256).optional().describe("QEMU's name for the CPU"),
  extraDevices: entries(MAX_DEVICES).describe('Devices that join the default ones while guest tests run'),
  testDevices: entries(MAX_DEVICES).describe('The older name of extraDevices'),
  variants: z.array(variant).max(64).default([]).describe('One boot each with --thorough'),
});

export const machineSchema = z.strictObject({
  $schema: text().optional().describe('Where an editor finds this schema'),
  version: z.unknown().describe('The version of the format'),
  name: identifier().describe('A name for reports'),
  summary: text(200).default('').describe('One line for iommulab describe'),
  cpu: choice(...CPUS).describe('The architecture, which also decides the platform unless platform.type names one'),
  modules: list(text(), 64).default([]).describe("Files with device types of your own, from this file's folder"),
  ram: z.array(range).min(1, 'needs at least one range').max(16).describe('Ranges of memory'),
  msiControllers: z
    .array(z.strictObject({ id: identifier(), base: physicalAddress(PAGE_SIZE) }))
    .max(8)
    .optional()
    .describe("Unless given there is one, msi0, at the CPU's usual place"),
  blocks: entries(256).describe('The parts of a chip around an IOMMU, which are built first and in order'),
  iommus: entries(64).describe('The IOMMUs'),
  pci: pciSection.optional().describe('The root complex; without it the machine has no PCIe'),
  platform: z
    .strictObject({
      type: choice(...PLATFORM_TYPES)
        .optional()
        .describe("Its firmware, interrupts and memory map; the CPU's default unless given"),
      window: range.optional().describe('The space for platform devices that name no base'),
    })
    .optional()
    .describe('What surrounds the CPU, and the bus of the devices that are not on PCI'),
  devices: entries(MAX_DEVICES).describe('Endpoints and bridges, each after the bridge that it sits behind'),
  defaultDevices: entries(MAX_DEVICES).describe('More devices, which any --device leaves out'),
  linux: linux.prefault({}).describe('For iommulab linux'),
});

export type MachineFile = z.output<typeof machineSchema>;
export type Range = z.output<typeof range>;

/** The keys that the machine reads from an entry. The rest are the type's properties. */
export const ENTRY_KEYS = {
  any: z.object({ id: identifier().describe('Unless given, the type and a number'), type: text(64) }),
  fixed: z.object({ base: physicalAddress(4).describe('The address of its registers') }),
  device: z.object({ keepState: flag().default(false).describe('It is not reset when a vfio-user client leaves') }),
  platformDevice: z.object({
    bus: choice('platform').optional(),
    base: physicalAddress(PAGE_SIZE).optional().describe('The address of its registers'),
    iommu: identifier().optional().describe('The IOMMU of a platform device, or none'),
  }),
};
